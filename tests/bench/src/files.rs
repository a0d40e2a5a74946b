// SPDX-License-Identifier: GPL-2.0

//! Gives the guest its firmware files uncompressed, or compressed as distributions ship them.

use anyhow::{Context, Result};
use std::collections::HashSet;
use std::fs;
use std::path::Path;
use vm::{parts, Guest};

const FILES: &str = "/lib/firmware/nvidia";

#[derive(Clone, Copy, PartialEq)]
pub enum Form {
    Plain,
    Zstd,
    Xz,
}

impl Form {
    pub const ALL: [Self; 3] = [Self::Plain, Self::Zstd, Self::Xz];

    /// Returns the file name extension of this form, or `None` if it is uncompressed.
    pub fn suffix(self) -> Option<&'static str> {
        match self {
            Self::Plain => None,
            Self::Zstd => Some("zst"),
            Self::Xz => Some("xz"),
        }
    }

    /// Runs `work` with the guest's firmware files in this form only, and then restores the files.
    pub fn with<T>(self, guest: &Guest, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let Some(suffix) = self.suffix() else {
            return work();
        };
        let store = format!("/run/{suffix}");
        if guest.run(format!("mkdir {store}"))?.status == 0 {
            self.install(guest, &store, suffix)?;
        }
        guest.sh(format!("mv {FILES} /run/plain && ln -s {store} {FILES}"))?;
        let outcome = work();
        guest.sh(format!("rm {FILES} && mv /run/plain {FILES}"))?;
        outcome
    }

    fn install(self, guest: &Guest, store: &str, suffix: &str) -> Result<()> {
        let host = guest.parts.firmware_dir().join("nvidia").canonicalize()?;
        let kept = parts::checkout().join("build/bench/firmware");
        fs::create_dir_all(&kept)?;
        let mut present = HashSet::new();
        let list = guest.sh(format!("cd {FILES} && ls */gsp/*-570.144.bin"))?;
        for name in list.lines() {
            // Resolve symbolic links, so that a file that several chips share is compressed only
            // once.
            let file = host.join(name).canonicalize()?;
            let real = file.strip_prefix(&host)?.to_string_lossy();
            let packed = format!("{}.{suffix}", real.replace('/', "-"));
            if present.insert(packed.clone()) {
                let content = pack(&file, suffix, &kept.join(&packed))?;
                guest.put(&format!("{store}/{packed}"), content)?;
            }
            let (directory, _) = name.rsplit_once('/').context("a file has no chip")?;
            guest.sh(format!(
                "cd {store} && mkdir -p {directory} && ln -s {store}/{packed} {name}.{suffix}"
            ))?;
        }
        Ok(())
    }
}

/// Returns the compressed contents of `file`. They are cached in the file `kept` for later runs.
fn pack(file: &Path, suffix: &str, kept: &Path) -> Result<Vec<u8>> {
    if let Ok(packed) = fs::read(kept) {
        return Ok(packed);
    }
    let packed = parts::compress(file, suffix, false)?;
    let partial = kept.with_extension("partial");
    fs::write(&partial, &packed)?;
    fs::rename(partial, kept)?;
    Ok(packed)
}
