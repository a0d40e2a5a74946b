// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl bind`, `unbind` and `doctor`.

use super::{find, has, json, json_with_code, prints, refuses};
use anyhow::Result;
use serde_json::json;
use vm::{Driver, Guest};

pub fn from_nouveau(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("gh100")?;
    let address = &gpu.address;
    guest.load(Driver::Nouveau, &gpu)?;
    prints(
        guest,
        "doctor",
        &[
            &format!("warn {address} driver nouveau holds it"),
            &format!("gspctl bind {address}"),
        ],
    )?;
    refuses(
        guest,
        &format!("-g {address} info"),
        3,
        &["bound to nouveau"],
    )?;

    prints(
        guest,
        &format!("bind {address}"),
        &["is bound to nvgsp (it was bound to nouveau)"],
    )?;
    assert_eq!(guest.driver_of(&gpu)?, Some(Driver::Nvgsp));
    assert_eq!(json(guest, "info")?["chip"], "GH100");
    prints(guest, &format!("bind {address}"), &["already"])?;

    let returned = json!({"address": address, "driver": "nouveau", "previous_driver": "nvgsp"});
    assert_eq!(json(guest, "unbind")?, returned);
    assert_eq!(guest.driver_of(&gpu)?, Some(Driver::Nouveau));
    assert_eq!(
        guest.read(format!("{}/driver_override", gpu.sysfs))?,
        "(null)"
    );
    assert_eq!(gpu.model.report().boots, 3);
    Ok(())
}

pub fn failed_bind(guest: &Guest) -> Result<()> {
    let (display, gpu) = (guest.plug("gb202")?, guest.plug("gh100")?);
    // A hot-plugged GPU is never the boot display, so fake one by mounting a file over `boot_vga`.
    let boot_vga = format!("{}/boot_vga", display.sysfs);
    guest.sh(format!(
        "echo 1 >/tmp/one && mount -o bind /tmp/one {boot_vga}"
    ))?;
    guest.defer(format!("umount {boot_vga}"));
    let bind = format!("bind {}", gpu.address);
    refuses(
        guest,
        &format!("bind {}", display.address),
        8,
        &["boot display", "--force"],
    )?;

    let fmc = "nvidia/gh100/gsp/fmc-570.144.bin";
    let hidden = guest.hide_firmware(fmc)?;
    let doctor = json_with_code(guest, &format!("doctor -g {}", gpu.address), 1)?;
    has(
        &find(&doctor["checks"], "check", "firmware")?.to_string(),
        &[fmc, "firmware-nvidia-graphics"],
    )?;
    refuses(guest, &bind, 7, &["could not start", fmc])?;
    assert_eq!(
        guest.read(format!("{}/driver_override", gpu.sysfs))?,
        "(null)"
    );
    guest.sh(format!("cp -a {hidden} /lib/firmware/{fmc}"))?;

    gpu.model.inject("fsp-error:always".parse()?);
    refuses(guest, &bind, 7, &["could not start", "0xa1", "gspctl dump"])?;
    prints(guest, "dump", &["chip: GH100", "0xa1"])?;
    assert!(json(guest, "dump --save /tmp/saved")?["size"].is_u64());
    gpu.model.clear_faults();
    assert_eq!(
        json(guest, &bind)?,
        json!({"address": gpu.address, "driver": "nvgsp", "previous_driver": null})
    );

    // Loading the module for one GPU must not have touched the other GPU.
    assert_eq!(guest.driver_of(&display)?, None);
    assert!(!display.model.report().changed());
    prints(
        guest,
        &format!("bind --force {}", display.address),
        &["is bound to nvgsp"],
    )?;
    for gpu in [&display, &gpu] {
        prints(
            guest,
            &format!("unbind {}", gpu.address),
            &["has no driver (it was bound to nvgsp)"],
        )?;
    }
    Ok(())
}
