// SPDX-License-Identifier: GPL-2.0

//! Adds NVIDIA's firmware files to a VM's initramfs.

use crate::cpio::Archive;
use anyhow::{Context, Result};
use nvgsp::FIRMWARE_VERSION;
use std::fs;
use std::path::{Path, PathBuf};

/// Where the VM keeps the firmware's contents. `/lib/firmware` has only symlinks to this directory,
/// so that chips can share a file and a test can replace the file of one chip.
const STORE: &str = "/usr/share/firmware";

/// Returns the firmware files that nvgsp needs for `chip`, relative to `folder`, which is the
/// directory that contains `nvidia/`.
pub fn files(folder: &Path, chip: &str) -> Result<Vec<PathBuf>> {
    let gsp = Path::new("nvidia").join(chip).join("gsp");
    let entries = fs::read_dir(folder.join(&gsp));
    let entries =
        entries.with_context(|| format!("{} has no firmware for {chip}", folder.display()))?;
    let names = entries.flatten().map(|entry| entry.file_name());
    let wanted = names.filter(|name| name.to_string_lossy().contains(FIRMWARE_VERSION));
    Ok(wanted.map(|name| gsp.join(name)).collect())
}

/// Adds the firmware `file` from `folder` to the archive, and returns the path of its contents in
/// the VM.
pub fn add(archive: &mut Archive, folder: &Path, file: &Path) -> Result<PathBuf> {
    let real = folder.join(file).canonicalize()?;
    let stored = Path::new(STORE).join(real.strip_prefix(folder.canonicalize()?)?);
    archive.copy(&stored, &real)?;
    archive.link(Path::new("/lib/firmware").join(file), &stored)?;
    Ok(stored)
}
