// SPDX-License-Identifier: GPL-2.0

//! `vm-deb ROOT DISK`: the part of `make check-deb` that runs in a test guest.
//!
//! ROOT is a Debian system with our packages installed, and DISK is an ext4 image of ROOT. The
//! modules, firmware and programs under test all come from that disk.

use anyhow::{bail, ensure, Context, Result};
use gpu_model::Config;
use serde_json::json;
use std::process::Command;
use std::{env, path::Path};
use vm::{parts, Driver, Gpu, Guest, Kernel, Machine, Parts};

const MANUAL: &str = include_str!("../../../../Documentation/passthrough.rst");

/// Returns a shell command that runs `line` inside the installed Debian system.
fn inside(line: &str) -> String {
    format!(
        "chroot /mnt /usr/bin/env -i PATH=/usr/sbin:/usr/bin SYSTEMD_IN_CHROOT=0 sh -ec '{line}'"
    )
}

/// Runs `line` in the installed Debian system, and prints it with its output.
fn show(guest: &Guest, line: &str) -> Result<String> {
    let output = guest.sh(inside(line))?;
    println!("# {line}\n{output}");
    Ok(output)
}

/// Attaches `disk` to the guest and mounts it at `/mnt`. The virtio and ext4 modules that this
/// needs are taken from the directory `root`.
fn mount(guest: &Guest, root: &str, disk: &str) -> Result<()> {
    let chroot = |arguments: &[&str]| {
        let output = Command::new("chroot").arg(root).args(arguments).output()?;
        ensure!(output.status.success(), "{arguments:?} failed in {root}");
        anyhow::Ok(output.stdout)
    };
    let release = &guest.parts.release;
    let plan = chroot(&[
        "/usr/sbin/modprobe",
        "-S",
        release,
        "--show-depends",
        "-a",
        "virtio_blk",
        "ext4",
    ])?;
    for file in String::from_utf8(plan)?
        .lines()
        .filter_map(|line| line.strip_prefix("insmod "))
    {
        guest.put("/tmp/module.ko", chroot(&["/usr/bin/xzcat", file.trim()])?)?;
        // Ignore a failure, since modprobe lists some modules twice. If a module is really missing,
        // the mount below fails.
        guest.run("insmod /tmp/module.ko")?;
    }
    let file = json!({ "driver": "file", "filename": disk });
    guest.qmp(
        "blockdev-add",
        json!({ "driver": "raw", "node-name": "disk", "file": file }),
    )?;
    guest.qmp(
        "device_add",
        json!({ "driver": "virtio-blk-pci", "drive": "disk", "bus": "slot1" }),
    )?;
    guest.wait_until("[ -e /dev/vda ]")?;
    guest.sh("mkdir -p /mnt && mount -t ext4 /dev/vda /mnt &&
         for d in dev proc sys; do mount -o rbind /$d /mnt/$d || exit; done")?;
    Ok(())
}

/// Makes udev process the GPU as it does when a system boots.
fn coldplug(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let sysfs = &gpu.sysfs;
    guest.sh(inside(&format!(
        "/usr/lib/systemd/systemd-udevd --daemon; udevadm trigger --action=add {sysfs}; udevadm settle; udevadm control --exit"
    )))?;
    Ok(())
}

fn expect(guest: &Guest, gpu: &Gpu, driver: Option<Driver>, when: &str) -> Result<()> {
    let found = guest.driver_of(gpu)?;
    ensure!(
        found == driver,
        "{when}, the GPU's driver is {found:?} and not {driver:?}"
    );
    Ok(())
}

fn try_system(guest: &Guest) -> Result<()> {
    let gpu = &guest.gpus()[0];
    let address = &gpu.address;

    // nvgsp must not load by itself, even if the GPU is free and every other driver for it is
    // blacklisted.
    guest.put(
        "/mnt/etc/modprobe.d/others.conf",
        "blacklist nouveau\nblacklist nova_core\n",
    )?;
    let matching = show(
        guest,
        &format!(
            "modprobe --config /dev/null --resolve-alias $(cat {}/modalias)",
            gpu.sysfs
        ),
    )?;
    ensure!(matching.contains("nvgsp"), "nvgsp has no alias for the GPU");
    coldplug(guest, gpu)?;
    guest.fails("[ -e /sys/module/nvgsp ]")?;
    guest.sh(inside("modprobe nvgsp"))?;
    expect(guest, gpu, None, "after a plain modprobe")?;
    guest.sh(inside("modprobe -r nvgsp"))?;

    // Check that udev loads nouveau. That shows that udev works here, and that it left nvgsp out on
    // purpose above.
    let options = Driver::Nouveau.load_line().replace("modprobe", "options");
    guest.put("/mnt/etc/modprobe.d/others.conf", options + "\n")?;
    coldplug(guest, gpu)?;
    expect(guest, gpu, Some(Driver::Nouveau), "with nouveau loaded")?;
    show(guest, "gspctl doctor")?;
    show(guest, &format!("gspctl bind {address}"))?;
    ensure!(
        show(guest, "gspctl info")?.contains("570.144"),
        "info lacks the firmware's version"
    );
    show(guest, "gspctl doctor")?;
    show(guest, &format!("gspctl unbind {address}"))?;
    expect(guest, gpu, Some(Driver::Nouveau), "after unbind")?;
    guest.sh(inside("rmmod nouveau nvgsp"))?;

    let rule = MANUAL
        .lines()
        .find(|line| line.contains("ACTION=="))
        .context("the manual has no udev rule")?;
    guest.put("/mnt/etc/udev/rules.d/70-nvgsp.rules", format!("{rule}\n"))?;
    coldplug(guest, gpu)?;
    expect(
        guest,
        gpu,
        Some(Driver::Nvgsp),
        "with the manual's udev rule",
    )?;
    show(guest, "gspctl list")?;
    guest.sh(inside("rmmod nvgsp"))?;
    guest.check_log()?;
    guest.check_models()
}

fn main() -> Result<()> {
    let arguments: Vec<String> = env::args().skip(1).collect();
    let [root, disk] = &arguments[..] else {
        bail!("usage: vm-deb ROOT DISK");
    };
    let parts = Parts::build(&Machine {
        nvgsp: false,
        slots: 2,
        firmware: Some(Vec::new()),
        arguments: vec!["firmware_class.path=/mnt/usr/lib/firmware".into()],
        ..Machine::new(Kernel::Stock)
    })?;
    // Use a GH100, which has no display. A VGA-class GPU would become this guest's boot display,
    // and `gspctl bind` refuses the boot display.
    let config = Config::new("gh100".parse()?, parts::firmware_dir(Path::new(root)));
    let guest = Guest::boot(
        &parts,
        &[config],
        &parts::checkout().join("build/check-deb/console.log"),
    )?;
    let outcome = mount(&guest, root, disk).and_then(|()| try_system(&guest));
    outcome.inspect_err(|_| {
        let _ = guest.mark();
        eprintln!("{}", guest.take_transcript());
    })
}
