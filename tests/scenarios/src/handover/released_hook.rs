// SPDX-License-Identifier: GPL-2.0

//! A copy of the hook from the release a83fe17, with `wipe=yes`.

use super::{domain, has, proxmox::Node, refuses, Syslog, CHIP, RELEASED_HOOK};
use crate::gate::make_unwipeable;
use anyhow::{ensure, Result};
use serde_json::Value;
use vm::{wait_for, Gpu, Guest};

fn plug(guest: &Guest) -> Result<Gpu> {
    let mut config = crate::wipe::config(guest, CHIP)?;
    config.audio = true;
    guest.defer("rm -rf /etc/modprobe.d /etc/modules-load.d /run/gspctl /var/lib/gspctl");
    guest.plug_with(config)
}

fn state(guest: &Guest) -> Result<Value> {
    Ok(guest.json("gspctl --json list")?[0]["gate"]["state"].take())
}

pub fn libvirt(guest: &Guest) -> Result<()> {
    let gpu = plug(guest)?;
    let (address, log) = (&gpu.address, Syslog::start(guest)?);
    guest.insmod("")?;
    let lenient = RELEASED_HOOK.replace("=refuse", "=warn");
    guest.put("/tmp/wiping", lenient.replace("wipe=no", "wipe=yes"))?;
    guest.put("/tmp/plain", lenient)?;
    guest.put("/tmp/xml", domain(&gpu, "one", "yes"))?;
    let line = |hook: &str, phase: &str| format!("sh /tmp/{hook} one {phase} - - </tmp/xml");
    let leaves = |hook, phase, expected: &str, resets| {
        gpu.model.reset_report();
        guest.sh(line(hook, phase))?;
        guest.wait_until("! ps | grep -q '[g]spctl'")?;
        let found = (state(guest)?, gpu.model.report().resets);
        ensure!(
            found == (expected.into(), resets),
            "{hook} {phase}: {found:?}"
        );
        Ok(())
    };

    leaves("plain", "prepare", "in_use", 0)?;
    leaves("plain", "release", "ready", 0)?;
    // There is no record of a wipe since the GPU's last VM, so this start must wipe it.
    leaves("wiping", "prepare", "in_use", 1)?;
    leaves("wiping", "release", "ready", 1)?;
    log.expect(&["after guest one", address, ": cleared"])?;
    leaves("wiping", "prepare", "in_use", 0)?;
    // The previous VM's stop was never reported, so the GPU must be wiped, even by a hook without
    // `wipe=yes`.
    leaves("plain", "prepare", "in_use", 1)?;

    // A start waits for a wipe that is under way.
    guest.sh(line("plain", "release"))?;
    gpu.model.reset_report();
    let wipe = guest.spawn("gspctl wipe")?;
    wait_for("the reset", || Ok(gpu.model.report().resets > 0))?;
    guest.sh(line("wiping", "prepare"))?;
    ensure!(wipe.wait()?.status == 0 && state(guest)? == "in_use");

    make_unwipeable(&gpu)?;
    guest.sh(line("wiping", "release"))?;
    guest.wait_until("! ps | grep -q '[g]spctl'")?;
    log.expect(&["daemon.err", address, "not-cleared"])?;
    has(&guest.sh("gspctl check")?, &["warn", "dirty"])?;
    // The VM must still be refused if the GPU is no longer bound to nvgsp, or if gspctl is broken.
    guest.sh(format!("gspctl unbind {address}"))?;
    refuses(
        guest,
        &line("plain", "prepare"),
        1,
        &[address, "another VM's data"],
    )?;
    guest.put("/tmp/gspctl", "#!/bin/sh\nexit 126\n")?;
    let broken = format!(
        "chmod +x /tmp/gspctl; PATH=/tmp:$PATH {}",
        line("wiping", "prepare")
    );
    refuses(guest, &broken, 1, &["status 126"])?;

    guest.sh(format!("gspctl wipe --forget --gpu {address}"))?;
    log.expect(&["daemon.warn", address, "not wiped"])?;
    leaves("wiping", "prepare", "in_use", 0)
}

pub fn proxmox(guest: &Guest) -> Result<()> {
    let gpu = plug(guest)?;
    let address = &gpu.address;
    guest.defer("rm -rf /etc/pve /run/qemu-server; rmmod vfio_pci");
    let node = Node {
        guest,
        root: "",
        enter: String::new(),
    };
    node.create(&RELEASED_HOOK.replace("wipe=no", "wipe=yes"), 100, address)?;
    guest.sh(format!(
        "gspctl bind --permanent {address} && modprobe vfio-pci"
    ))?;
    for expected in ["ready", "quarantined"] {
        node.start_and_stop(100, address)?;
        guest.wait_until("! ps | grep -q '[g]spctl'")?;
        assert_eq!(state(guest)?, expected);
        make_unwipeable(&gpu)?;
    }
    let refusal = node.hook(100, "pre-start")?;
    ensure!(refusal.status == 1, "{refusal}");
    has(&refusal.stdout, &["refused", address, "not-cleared"])?;

    // A VM that uses a pool of GPUs must get another one, and the quarantined GPU must stay
    // reserved.
    let (first, name) = (plug(guest)?, guest.sh("hostname")?);
    guest.sh(format!("gspctl bind {}", first.address))?;
    let map = |address| format!("\tmap node={name},path={address}\n");
    let pool = format!("pool\n{}{}", map(address), map(&first.address));
    guest.sh("mkdir /etc/pve/mapping")?;
    guest.put("/etc/pve/mapping/pci.cfg", pool)?;
    node.create(
        &RELEASED_HOOK.replace("wipe=no", "wipe=yes"),
        101,
        "mapping=pool",
    )?;
    has(&node.passes(101, "pre-start")?, &[&first.address, ": ok"])?;
    let reservations = guest.read("/run/qemu-server/pci-id-reservations")?;
    has(
        &reservations,
        &[
            &format!("{address} 999999999 "),
            &format!("{} 101 ", first.address),
        ],
    )
}
