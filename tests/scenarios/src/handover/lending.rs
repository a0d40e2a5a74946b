// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl bind --permanent` and `gspctl unbind --to vfio-pci` against a real kernel's PCI
//! core.

use super::{expect_drivers, expect_unloaded, has, offer, plug_card, refuses, CHIP, VFIO};
use crate::card::QUICK;
use anyhow::{ensure, Result};
use serde_json::json;
use vm::{Driver, Guest};

/// A driver that stands in for those of the GPU's other PCI functions. Like them, it prevents a VM
/// from using the IOMMU group.
const STUB: &str = "pci-pf-stub";

/// Moves a GPU to vfio-pci and back `count` times. Every fourth time, the GPU returns with its
/// firmware still running, as it does when a VM is killed.
pub fn round_trips(guest: &Guest, count: u64) -> Result<()> {
    let gpu = plug_card(guest, QUICK)?;
    let (address, audio) = (&gpu.address, &gpu.function_address(1));
    guest.sh(format!("gspctl bind --permanent {address}"))?;
    for trip in 0..count {
        // Only the first trip uses gspctl, which doubles a trip's time. The others write to sysfs,
        // as libvirt does.
        let (by_gspctl, killed) = (trip == 0, trip % 4 == 1);
        gpu.model.reset_report();
        if by_gspctl {
            guest.sh(format!("gspctl unbind --to vfio-pci {address}"))?;
        } else {
            offer(guest, address, VFIO)?;
            offer(guest, audio, VFIO)?;
        }
        expect_drivers(guest, &gpu, [VFIO, VFIO])?;
        expect_unloaded(&gpu)?;

        if killed {
            gpu.model.inject("wpr2-up".parse()?);
        }
        if by_gspctl {
            guest.sh(format!("gspctl bind {address}"))?;
        } else {
            offer(guest, address, "")?;
            offer(guest, audio, "")?;
        }
        expect_drivers(guest, &gpu, ["nvgsp", ""])?;
        let report = gpu.model.report();
        let seen = (report.unloads, report.resets, report.boots);
        ensure!(
            seen == (1, killed.into(), 1),
            "trip {trip} had {seen:?} unloads, resets and boots"
        );
        if trip == 0 || trip + 1 == count {
            ensure!(
                guest.json("gspctl --json check")?["verdict"] == "ok",
                "trip {trip}"
            );
        }
    }

    guest.sh(format!("gspctl unbind --permanent {address}"))?;
    offer(guest, address, "")?;
    expect_drivers(guest, &gpu, ["", ""])
}

pub fn whole_card(guest: &Guest) -> Result<()> {
    // Add a PCI function from another vendor. It does not belong to the GPU, but shares its IOMMU
    // group.
    let stranger =
        json!({ "driver": "pci-testdev", "bus": "slot0", "addr": "00.2", "multifunction": true });
    guest.qmp("device_add", stranger)?;
    let gpu = plug_card(guest, CHIP)?;
    let [address, audio, stranger] = [0, 1, 2].map(|number| gpu.function_address(number));
    let bind = format!("gspctl bind {address}");
    let lend = format!("gspctl unbind --to vfio-pci {address}");
    guest.sh(format!("modprobe {STUB} && {bind}"))?;
    guest.defer(format!("rmmod {STUB}"));
    offer(guest, &audio, STUB)?;
    offer(guest, &stranger, STUB)?;

    refuses(guest, &lend, 8, &[&format!("group: {stranger} ({STUB})\n")])?;
    expect_drivers(guest, &gpu, ["nvgsp", STUB])?;
    offer(guest, &stranger, "")?;

    // Make the hand-over's last step fail. The audio function must then return to its own driver.
    let last_step = format!("{}/driver_override", gpu.sysfs);
    guest.sh(format!(
        "mount -o bind {last_step} {last_step} && mount -o remount,bind,ro {last_step} {last_step}"
    ))?;
    refuses(guest, &lend, 1, &[&last_step])?;
    guest.sh(format!("umount {last_step}"))?;
    expect_drivers(guest, &gpu, ["nvgsp", STUB])?;
    ensure!(gpu.model.report().boots == 1);

    guest.sh(&lend)?;
    expect_drivers(guest, &gpu, [VFIO, VFIO])?;
    expect_unloaded(&gpu)?;

    let node = format!(
        "/dev/vfio/$(basename $(readlink {}/iommu_group))",
        gpu.sysfs
    );
    let holder = guest.spawn(format!("echo $$ >/tmp/pid; exec /bin/sleep 1000 3<{node}"))?;
    guest.wait_until("grep -qsx sleep /proc/$(cat /tmp/pid)/comm")?;
    let name = format!("sleep (pid {})", guest.read("/tmp/pid")?);
    refuses(guest, &bind, 1, &["is in use", &name])?;
    let apart = format!("unshare -pf --mount-proc {bind}");
    refuses(guest, &apart, 1, &["is in use", "hidden from gspctl"])?;
    expect_drivers(guest, &gpu, [VFIO, VFIO])?;
    holder.kill()?;
    holder.wait()?;

    has(&guest.sh(&bind)?, &[&format!("{audio} is bound to {STUB}")])?;
    expect_drivers(guest, &gpu, ["nvgsp", STUB])
}

/// Checks that `gspctl bind` and `doctor` correctly predict which driver the kernel gives the GPU
/// to.
pub fn load_order(guest: &Guest) -> Result<()> {
    guest.sh(Driver::Nouveau.load_line())?;
    guest.sh("echo 0 >/sys/bus/pci/drivers_autoprobe")?;
    guest.defer("echo 1 >/sys/bus/pci/drivers_autoprobe");
    let gpu = plug_card(guest, CHIP)?;
    guest.sh("echo 1 >/sys/bus/pci/drivers_autoprobe")?;
    let bind = format!("gspctl bind --permanent {}", gpu.address);
    let warning = "nouveau was loaded before nvgsp";
    has(&guest.sh(&bind)?, &[warning])?;
    offer(guest, &gpu.address, "")?;
    expect_drivers(guest, &gpu, ["nouveau", ""])?;
    has(&guest.sh("gspctl doctor")?, &[warning])?;

    guest.unload(Driver::Nouveau)?;
    guest.sh(&bind)?;
    guest.sh(Driver::Nouveau.load_line())?;
    has(&guest.sh("gspctl doctor")?, &["nvgsp comes first"])?;
    offer(guest, &gpu.address, "")?;
    expect_drivers(guest, &gpu, ["nvgsp", ""])
}
