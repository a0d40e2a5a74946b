// SPDX-License-Identifier: GPL-2.0

//! Writes the test guest's initramfs.

use crate::Parts;
use anyhow::{Context, Result};
use gpu_model::{tlv, Chip};
use nvgsp::FIRMWARE_VERSION;
use nvgsp_vm::{cpio::Archive, firmware};
use std::fs::File;
use std::path::Path;

pub(crate) fn write(parts: &Parts, file: File) -> Result<File> {
    let mut archive = Archive::new(file);
    for directory in ["/dev", "/proc", "/run", "/sys", "/tmp"] {
        archive.scratch(directory)?;
    }
    archive.file("/init", include_bytes!("init.sh"))?;
    let users = "root:x:0:0::/:/bin/sh\nnobody:x:65534:65534::/:/bin/sh\n";
    archive.file("/etc/passwd", users.as_bytes())?;
    archive.file("/etc/group", b"root:x:0:\nnogroup:x:65534:\n")?;
    archive.link("/sbin", "bin")?;

    for program in &parts.programs {
        let name = program.file_name().context("a program has no name")?;
        archive.copy(Path::new("/bin").join(name), program)?;
    }
    archive.tree("/".as_ref(), &parts.base)?;
    for (place, from) in &parts.files {
        match from.is_dir() {
            true => archive.tree(place, from)?,
            false => archive.copy(place, from)?,
        }
    }

    let modules = Path::new("/lib/modules").join(&parts.release);
    archive.link("/modules", &modules)?;
    archive.file(modules.join("modules.dep"), parts.dependencies.as_bytes())?;
    for (name, file) in &parts.modules {
        archive.copy(modules.join(name), file)?;
    }

    let all = || Chip::ALL.iter().map(Chip::to_string).collect();
    for chip in parts.machine.firmware.clone().unwrap_or_else(all) {
        add_firmware(&mut archive, parts, &chip)
            .with_context(|| format!("cannot gather the firmware of {chip}"))?;
    }
    archive.finish()
}

fn add_firmware(archive: &mut Archive, parts: &Parts, chip: &str) -> Result<()> {
    let (host, chip_dir) = (parts.firmware_dir(), Path::new("nvidia").join(chip));
    for file in firmware::files(&host, chip)? {
        firmware::add(archive, &host, &file)?;
    }
    // nouveau loads the generic falcon bootloader from this file.
    let bootloader = chip_dir.join("acr/bl.bin");
    if (parts.machine.nouveau || parts.all_firmware) && host.join(&bootloader).exists() {
        firmware::add(archive, &host, &bootloader)?;
    }
    if parts.machine.nova_core || parts.all_firmware {
        let gsp = chip_dir.join(format!("gsp/gsp-{FIRMWARE_VERSION}.bin"));
        let image = firmware::add(archive, &host, &gsp)?.with_extension("image");
        archive.file(&image, &tlv::image(&host, chip.parse()?)?)?;
        let public = Path::new("/lib/firmware").join(chip_dir).join("gsp");
        archive.link(public.join("gsp.bin"), image)?;
        for (name, content) in tlv::files(&host, chip.parse()?)? {
            archive.file(public.join(name), &content)?;
        }
    }
    Ok(())
}
