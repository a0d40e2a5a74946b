// SPDX-License-Identifier: GPL-2.0

//! NVIDIA's firmware files in a guest.

use crate::cpio::Archive;
use anyhow::{Context, Result};
use nvgsp::FIRMWARE_VERSION;
use std::fs;
use std::path::{Path, PathBuf};

/// `/lib/firmware` holds links into this, so chips share files and a test can swap one chip's.
const STORE: &str = "/usr/share/firmware";

/// The files of a chip that nvgsp asks for, as paths below `folder`, which holds `nvidia/`.
pub fn files(folder: &Path, chip: &str) -> Result<Vec<PathBuf>> {
    let gsp = Path::new("nvidia").join(chip).join("gsp");
    let entries = fs::read_dir(folder.join(&gsp));
    let entries =
        entries.with_context(|| format!("{} has no firmware for {chip}", folder.display()))?;
    let names = entries.flatten().map(|entry| entry.file_name());
    let wanted = names.filter(|name| name.to_string_lossy().contains(FIRMWARE_VERSION));
    Ok(wanted.map(|name| gsp.join(name)).collect())
}

/// Adds one of the files below `folder`, and returns where its contents are in the guest.
pub fn add(archive: &mut Archive, folder: &Path, file: &Path) -> Result<PathBuf> {
    let real = folder.join(file).canonicalize()?;
    let stored = Path::new(STORE).join(real.strip_prefix(folder.canonicalize()?)?);
    archive.copy(&stored, &real)?;
    archive.link(Path::new("/lib/firmware").join(file), &stored)?;
    Ok(stored)
}
