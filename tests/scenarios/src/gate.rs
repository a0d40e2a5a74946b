// SPDX-License-Identifier: GPL-2.0

//! The gate's commands, with the real module and the real helper VM.

mod failures;
mod helper_vm;

use crate::card::{Card, PATIENT};
use crate::gspctl::{has, json, json_with_code, prints};
use crate::handover::{self, domain, refuses, Syslog, HOOK};
use anyhow::{ensure, Result};
use gpu_model::Config;
use serde_json::Value;
use vm::{Gpu, Guest, Suite};

pub fn register(suite: &mut Suite) {
    let host = handover::machine;
    suite.on(host(), "round_trip", round_trip);
    suite.on(host(), "libvirt", libvirt);
    suite.on(host(), "repairs", repairs);
    suite.on(host(), "swapped_gpus", failures::swapped_gpus);
    suite.on(host(), "replace_stays", failures::replace_stays);
    suite.on(host(), "damaged_ledger", failures::damaged_ledger);
    suite.on(host(), "killed_release", failures::killed_release);
    suite.stock("helper_vm", helper_vm::round_trip);
}

/// Writes the gate's settings file.
pub fn configure(guest: &Guest, settings: &str) -> Result<()> {
    guest.sh("mkdir -p /etc/gspctl")?;
    guest.put("/etc/gspctl/config.toml", settings)
}

/// Makes a GPU keep its data through any reset and any overwrite.
pub fn make_unwipeable(gpu: &Gpu) -> Result<()> {
    for fault in ["clear-lies", "fill-lies", "bar1-blind"] {
        gpu.model.inject(fault.parse()?);
    }
    Ok(())
}

pub fn board(guest: &Guest, serial: u64) -> Result<Config> {
    Ok(Config {
        serial,
        ..crate::wipe::config(guest, "gh100")?
    })
}

/// Returns a GPU that the module holds, on a host with these `settings`.
fn start<'a>(guest: &'a Guest, settings: &str) -> Result<Card<'a>> {
    guest.defer("rm -rf /run/gspctl");
    configure(guest, settings)?;
    Card::new(guest, guest.plug_with(board(guest, 1)?)?)?.load(PATIENT)
}

fn state(guest: &Guest) -> Result<Value> {
    Ok(json(guest, "list")?[0]["gate"]["state"].take())
}

/// Returns the kinds of the history's events, separated by spaces.
fn events(guest: &Guest) -> Result<String> {
    let history = json(guest, "history")?;
    let events = history["events"].as_array().into_iter().flatten();
    Ok(events
        .filter_map(|event| event["kind"].as_str())
        .collect::<Vec<_>>()
        .join(" "))
}

fn round_trip(guest: &Guest) -> Result<()> {
    let card = start(guest, "\u{feff}wipe = true\r\n")?;
    let address = &card.gpu.address;
    let costs = |arguments: &str, resets| {
        card.begin()?;
        let answer = json(guest, arguments)?;
        let report = card.report();
        ensure!(
            (report.resets, report.boots) == (resets, resets),
            "{arguments}: {report:?}"
        );
        anyhow::Ok(answer)
    };
    assert_eq!(state(guest)?, "dirty");
    assert_eq!(costs(&format!("release {address}"), 1)?["ready"], true);
    costs(&format!("release {address}"), 0)?;
    let granted = costs(&format!("acquire {address} --guest one --to vfio-pci"), 0)?;
    assert_eq!(granted["gpus"][0]["guest"], "one");
    assert_eq!(json(guest, "list")?[0]["driver"], "vfio-pci");
    let refused = json_with_code(guest, &format!("acquire {address} --guest two"), 12)?;
    has(&refused["refusal"].to_string(), &["the VM one has it"])?;
    json_with_code(guest, &format!("release {address} --guest two"), 12)?;

    card.inject("tenant-data")?;
    prints(guest, &format!("release {address}"), &["is ready: ok"])?;
    assert_eq!(card.report().tenant_bytes, 0);
    prints(guest, "list", &["ready ok,", "s ago"])?;
    prints(
        guest,
        "metrics",
        &["state=\"ready\"} 1", "last_verdict_age_seconds"],
    )?;
    has(&events(guest)?, &["wipe", "clean acquire refuse release"])?;

    // A VM that the gate never saw.
    guest.sh(format!("gspctl unbind --to vfio-pci {address}"))?;
    card.inject("tenant-data")?;
    guest.sh(format!("gspctl bind {address} && gspctl check"))?;
    assert_eq!(state(guest)?, "dirty");
    costs(&format!("acquire {address} --guest two"), 1)?;
    assert_eq!(card.report().tenant_bytes, 0);

    // A failed wipe holds the GPU back even if the settings ask for no wipe.
    configure(guest, "")?;
    guest.sh(format!("gspctl release {address}"))?;
    make_unwipeable(&card.gpu)?;
    json_with_code(guest, "wipe", 11)?;
    ensure!(
        guest
            .run(format!("gspctl acquire {address} --guest three"))?
            .status
            != 0
    );
    card.gpu.model.clear_faults();
    guest.sh(format!(
        "gspctl wipe && gspctl acquire {address} --guest three"
    ))?;

    guest.sh(format!("gspctl release {address}"))?;
    let evidence = json(guest, &format!("history {address} --evidence -"))?;
    assert_eq!(evidence["serial"], json(guest, "inventory")?["serial"]);
    ensure!(evidence["serial"].is_string() && evidence["events"][0].is_object());
    Ok(())
}

/// Two VMs of libvirt want one GPU, and a third names it in raw arguments for QEMU.
fn libvirt(guest: &Guest) -> Result<()> {
    let card = start(guest, "wipe = true")?;
    let (address, log) = (&card.gpu.address, Syslog::start(guest)?);
    guest.put("/tmp/hook", HOOK)?;
    guest.put("/tmp/xml", domain(&card.gpu, "any", "yes"))?;
    guest.put("/tmp/raw", handover::raw_domain(&card.gpu, "c"))?;
    let hook = |guest: &str, phase: &str, xml: &str| {
        format!("sh /tmp/hook {guest} {phase} - - </tmp/{xml}")
    };
    guest.sh(hook("a", "prepare", "xml"))?;
    card.begin()?;
    refuses(guest, &hook("b", "prepare", "xml"), 1, &["the VM a has it"])?;
    guest.sh(hook("b", "release", "xml"))?;
    refuses(guest, &hook("c", "prepare", "raw"), 1, &["the VM a has it"])?;
    ensure!(card.report().resets == 0 && state(guest)? == "in_use");

    // The next start completes a cleaning that a signal has cut short.
    card.inject("clear-late=2000")?;
    let release = guest.spawn(hook("a", "release", "xml"))?;
    vm::wait_for("the reset", || Ok(card.report().resets > 0))?;
    guest.sh("kill $(ps | awk '/[c]lean-after/ { print $1 }')")?;
    release.wait()?;
    card.gpu.model.clear_faults();
    card.unbind()?;
    assert_eq!(state(guest)?, "dirty");
    guest.sh(hook("c", "prepare", "raw"))?;
    guest.sh(hook("c", "release", "raw"))?;

    guest.sh(format!("gspctl disable {address} --reason 'fan; $(noise)'"))?;
    refuses(guest, &hook("a", "prepare", "xml"), 1, &["fan; $(noise)"])?;
    configure(guest, "log_only = true")?;
    guest.sh(hook("a", "prepare", "xml"))?;
    log.expect(&["daemon.warn", "before guest a: would have refused", "fan"])?;
    configure(guest, "gpus = ['all']")?;
    refuses(
        guest,
        &hook("a", "prepare", "xml"),
        1,
        &["line 1 (gpus = ['all'])"],
    )
}

fn repairs(guest: &Guest) -> Result<()> {
    let card = start(guest, "repair = true")?;
    let address = &card.gpu.address;
    guest.sh("gspctl check --accept")?;
    for round in 1..=6 {
        guest.sh(format!("gspctl acquire {address} --guest vm{round}"))?;
        card.inject("xid-of=95")?;
        vm::wait_for("the Xid", || {
            Ok(card.read("xid_count")?.parse::<u32>()? >= round)
        })?;
        guest.sh(format!("gspctl release {address}"))?;
    }
    let history = guest.sh("gspctl history")?;
    let kinds = events(guest)?;
    for kind in ["acquire", "xid", "repair", "release"] {
        ensure!(
            kinds.split(' ').filter(|own| *own == kind).count() == 6,
            "{kind}: {history}"
        );
    }
    let strict = json_with_code(guest, "check --strict", 7)?;
    has(&strict.to_string(), &["has needed a reset 6 times"])?;

    // A tenant turns ECC off.
    guest.sh(format!("gspctl acquire {address} --guest vm7"))?;
    card.inject("ecc-pending")?;
    guest.sh(card.recover_line())?;
    assert_eq!(json(guest, "ecc")?["active"], false);
    guest.sh(format!("gspctl release {address}"))?;
    assert_eq!(json(guest, "ecc")?["active"], true);
    Ok(())
}
