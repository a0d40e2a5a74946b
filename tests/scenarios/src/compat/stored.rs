// SPDX-License-Identifier: GPL-2.0

//! Checks that today's programs still use the files that a release stored on a host.

use super::facts::Facts;
use super::gspctl::observe;
use super::release::{self, observed, read, stored};
use crate::card::Card;
use crate::gspctl::{find, has, json, json_with_code};
use crate::handover::{self, domain, plug_card};
use anyhow::{ensure, Context, Result};
use serde_json::{json, Value};
use vm::Guest;

const OPTIONS: &str = "/etc/modprobe.d/00-nvgsp-permanent.conf";
const LOAD: &str = "/etc/modules-load.d/00-nvgsp-permanent.conf";

fn whole(guest: &Guest, path: &str) -> Result<String> {
    Ok(String::from_utf8(guest.get(path)?)?)
}

/// Checks that a release's record of a board is still compared with the GPU. The record has two
/// snapshots of the board's values: one for `gspctl check`, and a later one for the hook.
pub fn record(guest: &Guest) -> Result<()> {
    const HOOK: &str = "libvirt-hook one release </tmp/xml";

    release::install(guest)?;
    let card = Card::new(guest, plug_card(guest, "gh100")?)?;
    guest.insmod("")?;
    guest.put("/tmp/xml", domain(&card.gpu, "one", "yes"))?;
    let path = format!("/var/lib/gspctl/{}.json", card.read("uuid")?);
    let old = stored("record.json", || {
        for look in ["check", HOOK] {
            card.inject("remapped-rows=3,lifetime-corrected=700")?;
            guest.sh(format!("gspctl {look} && sleep 1"))?;
        }
        card.inject("remapped-rows")?;
        whole(guest, &path)
    })?;
    let changes = |look: &str, record: &str| {
        guest.sh("rm -rf /var/lib/gspctl && mkdir -p /var/lib/gspctl")?;
        guest.put(&path, record)?;
        let result = json(guest, look)?;
        let changes = find(&result["gpus"][0]["checks"], "name", "changes")?;
        ensure!(changes["result"] == "warn", "{look}: {changes}");
        anyhow::Ok(changes["value"].clone())
    };

    for (look, snapshot) in [("check", "reported"), (HOOK, "seen")] {
        let mut record: Value = serde_json::from_str(&old)?;
        let (found, then) = (changes(look, &old)?, &mut record[snapshot]);
        assert_eq!(found["since"], then["time"], "{look}");
        let rows = &found["changed"]["remapped_rows"]["from"];
        assert_eq!(rows, &then["values"]["remapped_rows"], "{look}");

        // gspctl reports a stored value only if it differs from the GPU's, so change every stored
        // value.
        let values = then["values"].as_object_mut().context("no values")?;
        for value in values.values_mut() {
            *value = match value.as_u64() {
                Some(count) => json!(count + 1_000_000),
                None => json!(if value == "on" { "off" } else { "on" }),
            };
        }
        let values = values.clone();
        let found = changes(look, &record.to_string())?;
        for (key, value) in &values {
            assert_eq!(&found["changed"][key]["from"], value, "{look}: {key}");
        }
    }
    Ok(())
}

/// Checks the files that a release's `bind --permanent` wrote for two GPUs, of which the second has
/// since been removed from the machine.
pub fn permanent(guest: &Guest) -> Result<()> {
    const ABSENT: &str = "0000:02:00.0";

    release::install(guest)?;
    let gpu = plug_card(guest, "gh100")?;
    let address = &gpu.address;
    let options = stored("modprobe.conf", || {
        let second = guest.plug("gh100")?;
        guest.sh(format!("gspctl -g {address},{ABSENT} bind --permanent"))?;
        guest.rmmod()?;
        guest.unplug(&second)?;
        guest.sh(format!("echo >{}/driver_override", gpu.sysfs))?;
        guest.sh("rm -r /run/gspctl")?;
        whole(guest, OPTIONS)
    })?;
    let load = stored("modules-load.conf", || whole(guest, LOAD))?;
    guest.sh("mkdir -p /etc/modprobe.d /etc/modules-load.d")?;
    guest.put(OPTIONS, options)?;
    guest.put(LOAD, load)?;

    guest.sh("modprobe nvgsp")?;
    let check = json_with_code(guest, "check", 7)?;
    assert_eq!(find(&check["gpus"], "address", address)?["verdict"], "ok");
    let absent = find(&check["gpus"], "address", ABSENT)?;
    assert_eq!(absent["verdict"], "unknown");
    has(&guest.run("gspctl doctor")?.stdout, &["nvgsp comes first"])?;

    guest.sh(format!("gspctl unbind --permanent {ABSENT}"))?;
    let left = guest.read(OPTIONS)?;
    ensure!(left.contains(address) && !left.contains(ABSENT), "{left}");

    let mut facts = Facts::default();
    for (name, arguments) in [
        ("bind-permanent", "bind --permanent"),
        ("lend", "unbind --to vfio-pci"),
        ("lent-check", "check -g"),
        ("take-back", "bind"),
        ("unbind-permanent", "unbind --permanent"),
    ] {
        let line = format!("gspctl --json {arguments} {address}");
        observe(guest, &mut facts, name, &line)?;
    }
    guest.sh(format!("[ ! -e {OPTIONS} ] && [ ! -e {LOAD} ]"))?;
    facts.settle("handover.txt")
}

/// Checks that a release's libvirt hook still works. An operator's copy of it stays in place when
/// the package is upgraded.
pub fn hook(guest: &Guest) -> Result<()> {
    release::install(guest)?;
    let shipped = observed().join("packaging/libvirt-hook");
    handover::hook::phases(guest, &stored("libvirt-hook", || read(&shipped))?)
}
