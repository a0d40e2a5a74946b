// SPDX-License-Identifier: GPL-2.0

//! Both hooks with `wipe=yes`.

use super::{domain, has, proxmox::Node, refuses, Syslog, CHIP, HOOK};
use anyhow::{ensure, Result};
use vm::{wait_for, Gpu, Guest};

fn plug(guest: &Guest) -> Result<Gpu> {
    let mut config = crate::wipe::config(guest, CHIP)?;
    config.audio = true;
    guest.defer("rm -rf /etc/modprobe.d /etc/modules-load.d /run/gspctl /var/lib/gspctl");
    guest.plug_with(config)
}

fn is_dirty(guest: &Guest) -> Result<bool> {
    Ok(!guest.run("ls /var/lib/gspctl/dirty")?.stdout.is_empty())
}

pub fn libvirt(guest: &Guest) -> Result<()> {
    let gpu = plug(guest)?;
    let (address, log) = (&gpu.address, Syslog::start(guest)?);
    guest.insmod("")?;
    let lenient = HOOK.replace("=refuse", "=warn");
    guest.put("/tmp/wiping", lenient.replace("wipe=no", "wipe=yes"))?;
    guest.put("/tmp/plain", lenient)?;
    guest.put("/tmp/xml", domain(&gpu, "one", "yes"))?;
    let line = |hook: &str, phase: &str| format!("sh /tmp/{hook} one {phase} - - </tmp/xml");
    let leaves = |hook, phase, dirty, resets| {
        gpu.model.reset_report();
        guest.sh(line(hook, phase))?;
        let found = (is_dirty(guest)?, gpu.model.report().resets);
        ensure!(found == (dirty, resets), "{hook} {phase}: {found:?}");
        Ok(())
    };

    leaves("plain", "prepare", false, 0)?;
    leaves("wiping", "prepare", true, 0)?;
    leaves("wiping", "release", false, 1)?;
    log.expect(&["after guest one", address, ": cleared"])?;
    // A stop that was never seen.
    leaves("wiping", "prepare", true, 0)?;
    leaves("wiping", "prepare", true, 1)?;

    // A wipe that ends after a start has begun does not take the new mark off.
    guest.sh(line("wiping", "release"))?;
    gpu.model.reset_report();
    let wipe = guest.spawn("gspctl wipe")?;
    wait_for("the reset", || Ok(gpu.model.report().resets > 0))?;
    guest.sh(line("wiping", "prepare"))?;
    ensure!(wipe.wait()?.status == 0 && is_dirty(guest)?);

    gpu.model.inject("clear-part".parse()?);
    leaves("wiping", "release", true, 1)?;
    log.expect(&["daemon.err", address, "not-cleared"])?;
    has(&guest.sh("gspctl check")?, &["warn", "dirty"])?;
    refuses(guest, &line("plain", "prepare"), 1, &[address, "survived"])?;
    // Nor does it help that the card has left nvgsp, or that gspctl is broken.
    guest.sh(format!("gspctl unbind {address}"))?;
    refuses(guest, &line("plain", "prepare"), 1, &["another guest's"])?;
    guest.put("/tmp/gspctl", "#!/bin/sh\nexit 126\n")?;
    let broken = format!(
        "chmod +x /tmp/gspctl; PATH=/tmp:$PATH {}",
        line("plain", "prepare")
    );
    refuses(guest, &broken, 1, &["status 126"])?;

    guest.sh(format!("gspctl wipe --forget --gpu {address}"))?;
    log.expect(&["daemon.warn", address, "not wiped"])?;
    guest.sh(format!("gspctl bind {address}"))?;
    leaves("plain", "prepare", false, 0)?;

    guest.sh("rm -r /var/lib/gspctl/dirty && touch /var/lib/gspctl/dirty")?;
    refuses(guest, &line("wiping", "prepare"), 1, &["cannot write"])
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
    node.create(&HOOK.replace("wipe=no", "wipe=yes"), 100, address)?;
    guest.sh(format!(
        "gspctl bind --permanent {address} && modprobe vfio-pci"
    ))?;
    for dirty in [false, true] {
        node.start_and_stop(100, address)?;
        guest.wait_until("! ps | grep -q '[g]spctl'")?;
        assert_eq!(is_dirty(guest)?, dirty);
        gpu.model.inject("clear-lies".parse()?);
    }
    let refusal = node.hook(100, "pre-start")?;
    ensure!(refusal.status == 1, "{refusal}");
    has(&refusal.stdout, &["refused", address, "not-cleared"])?;

    // Proxmox may yet choose it from a pool, or get it from a guest that is stopping.
    let (first, name) = (plug(guest)?, guest.sh("hostname")?);
    guest.sh(format!("gspctl bind {}", first.address))?;
    let map = |address| format!("\tmap node={name},path={address}\n");
    let pool = format!("pool\n{}{}", map(&first.address), map(address));
    guest.sh("mkdir /etc/pve/mapping")?;
    guest.put("/etc/pve/mapping/pci.cfg", pool)?;
    node.create(&HOOK.replace("wipe=no", "wipe=yes"), 101, "mapping=pool")?;
    has(&node.hook(101, "pre-start")?.stdout, &["refused", address])?;
    let reservation = format!("{address} 7 time:99999999999\n");
    guest.put("/run/qemu-server/pci-id-reservations", reservation)?;
    has(&node.hook(100, "pre-start")?.stdout, &["another guest has"])?;
    ensure!(node.hook(101, "pre-start")?.status == 0);
    Ok(())
}
