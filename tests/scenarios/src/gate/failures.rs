// SPDX-License-Identifier: GPL-2.0

//! The gate keeps a GPU from VMs although the GPU moves, the ledger breaks or gspctl is killed.

use super::{board, configure, make_unwipeable, start, state};
use crate::gspctl::{has, json, json_with_code, prints};
use crate::handover::{domain, refuses, HOOK, RELEASED_HOOK};
use anyhow::{ensure, Result};
use vm::{wait_for, Guest};

const PREPARE: &str = "sh /tmp/hook one prepare - - </tmp/xml";

pub fn swapped_gpus(guest: &Guest) -> Result<()> {
    guest.defer("rm -rf /run/gspctl");
    let (dirty, clean) = (
        guest.plug_with(board(guest, 1)?)?,
        guest.plug_with(board(guest, 2)?)?,
    );
    guest.insmod("")?;
    make_unwipeable(&dirty)?;
    json_with_code(guest, &format!("wipe --gpu {}", dirty.address), 11)?;
    guest.sh(format!("gspctl release {}", clean.address))?;
    guest.rmmod()?;
    guest.unplug_all()?;

    let (_clean, dirty) = (
        guest.plug_with(board(guest, 2)?)?,
        guest.plug_with(board(guest, 1)?)?,
    );
    make_unwipeable(&dirty)?;
    guest.put("/tmp/hook", RELEASED_HOOK.replace("=refuse", "=warn"))?;
    guest.put("/tmp/xml", domain(&dirty, "one", "yes"))?;
    // No driver is loaded now, so gspctl cannot tell which GPU is in which slot.
    refuses(guest, PREPARE, 1, &[&dirty.address])?;
    guest.unload_all()?;
    let loading = guest.spawn("insmod /modules/nvgsp.ko || modprobe nvgsp")?;
    guest.wait_until(format!("[ -e {}/driver ]", dirty.sysfs))?;
    refuses(guest, PREPARE, 1, &[&dirty.address, "another VM's data"])?;
    loading.wait().map(drop)
}

pub fn replace_stays(guest: &Guest) -> Result<()> {
    let card = start(guest, "unknown = \"warn\"")?;
    let address = &card.gpu.address;
    guest.put("/tmp/hook", HOOK)?;
    guest.put("/tmp/xml", domain(&card.gpu, "one", "yes"))?;
    let is_condemned = || {
        refuses(guest, PREPARE, 1, &[address, ": replace"])?;
        assert_eq!(json_with_code(guest, "check", 10)?["verdict"], "replace");
        prints(
            guest,
            "metrics",
            &["nvgsp_host_verdict{verdict=\"replace\"} 1"],
        )
    };
    card.inject("row-remap-failed")?;
    is_condemned()?;
    card.gpu.model.clear_faults();
    guest.rmmod()?;
    guest.insmod("auto_recover=0")?;
    card.inject("halt")?;
    card.becomes("failed")?;
    is_condemned()?;

    guest.sh("date -s @$(($(date +%s) + 400 * 86400))")?;
    guest.defer("date -s @$(($(date +%s) - 400 * 86400))");
    guest.rmmod()?;
    guest.insmod("auto_bind=0")?;
    guest.sh("rm -r /etc/gspctl")?;
    is_condemned()?;
    guest.sh(format!(
        "gspctl bind {address} && gspctl unbind --to vfio-pci {address}"
    ))?;
    guest.rmmod()?;
    is_condemned()?;
    prints(guest, "list", &["quarantined replace,"])?;

    guest.sh(format!("gspctl lend {address} --guest one && {PREPARE}"))?;
    json_with_code(guest, &format!("acquire {address} --guest two"), 12)?;
    guest.insmod("auto_bind=0")?;
    json_with_code(guest, &format!("release {address}"), 10)?;
    // The crash of the firmware still calls for a reset.
    guest.sh(format!("gspctl enable {address} && gspctl check --repair"))?;
    json(guest, &format!("acquire {address} --guest two")).map(drop)
}

pub fn damaged_ledger(guest: &Guest) -> Result<()> {
    let card = start(guest, "unknown = \"warn\"")?;
    let acquire = format!("acquire {} --guest one", card.gpu.address);
    guest.sh("mkdir -p /var/lib/gspctl && mount -t tmpfs -o size=256k small /var/lib/gspctl")?;
    guest.defer("umount /var/lib/gspctl");
    guest.sh("gspctl check")?;

    guest.fails("cat /dev/zero >/var/lib/gspctl/filler")?;
    card.inject("lifetime-corrected=1")?;
    has(
        &json_with_code(guest, "check", 7)?.to_string(),
        &["disk is full", "free space"],
    )?;
    ensure!(guest.run(format!("gspctl {acquire}"))?.status != 0);
    guest.sh("rm /var/lib/gspctl/filler && gspctl check")?;

    guest.sh(
        "truncate -s 5000 /var/lib/gspctl/ledger.db && cp /var/lib/gspctl/ledger.db /tmp/cut",
    )?;
    let parts = ["/var/lib/gspctl/ledger.damaged", "check --accept"];
    has(&json_with_code(guest, "check", 7)?.to_string(), &parts)?;
    json_with_code(guest, &acquire, 7)?;
    guest.sh("cmp /tmp/cut /var/lib/gspctl/ledger.damaged && gspctl check --accept")?;
    json(guest, &acquire).map(drop)
}

pub fn killed_release(guest: &Guest) -> Result<()> {
    let card = start(guest, "")?;
    let address = &card.gpu.address;
    let test = "touch /tmp/testing; [ ! -e /tmp/slow ] || exec sleep 9999";
    configure(guest, &format!("wipe = true\ntest = \"{test}\""))?;
    let (acquire, release) = (
        format!("gspctl acquire {address} --guest one --to vfio-pci"),
        format!("exec gspctl release {address}"),
    );
    let is_there = |path: &str| Ok(guest.run(format!("[ -e {path} ]"))?.status == 0);
    let stages: [(&str, &dyn Fn() -> Result<bool>); 4] = [
        ("the test", &|| is_there("/tmp/testing")),
        ("the probe", &|| Ok(card.report().boots > 0)),
        ("the wipe's reset", &|| {
            Ok(card.report().boots > 0 && card.report().unloads > 0)
        }),
        ("the boot after that reset", &|| Ok(card.report().boots > 1)),
    ];
    guest.sh(&acquire)?;
    for (index, (stage, has_begun)) in stages.into_iter().enumerate() {
        guest.sh(if index == 0 {
            "touch /tmp/slow; rm /tmp/testing"
        } else {
            ":"
        })?;
        card.inject("tenant-data,clear-late=1500")?;
        card.begin()?;
        let job = guest.spawn(&release)?;
        wait_for(stage, has_begun)?;
        if index == 0 {
            // Another caller does not wait for ever behind a gspctl that is stopped.
            job.signal(19)?;
            let refusal = guest.fails(&acquire)?;
            has(
                &refusal.to_string(),
                &["waiting for another run", "which is stopped"],
            )?;
            ensure!(refusal.status == 12, "{refusal}");
        }
        job.signal(9)?;
        job.wait()?;
        guest.wait_until("! ps | grep -q '[s]leep 9999'")?;
        ensure!(state(guest)? == "dirty", "after a kill during {stage}");
        card.gpu.model.clear_faults();
        guest.sh(format!("rm -f /tmp/slow; {acquire}"))?;
        assert_eq!(card.report().tenant_bytes, 0, "{stage}");
    }
    Ok(())
}
