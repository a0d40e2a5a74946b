// SPDX-License-Identifier: GPL-2.0

//! A user's own files in a guest: `FILES=`.

use crate::{parts, Parts};
use anyhow::{bail, ensure, Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const NVML: &str = "libnvidia-ml.so.1";
/// The loader looks here last, so the guest's own C library stays in use.
const LIBRARIES: &str = "/usr/lib";

/// The size of a file, or of all that a folder holds.
fn size(path: &Path, kind: fs::Metadata) -> Result<u64> {
    if kind.is_dir() {
        let entries = fs::read_dir(path)?.map(|entry| {
            let entry = entry?;
            size(&entry.path(), entry.metadata()?)
        });
        return entries.sum();
    }
    let plain = kind.is_file() || kind.is_symlink();
    ensure!(plain, "{} is neither a file nor a folder", path.display());
    Ok(kind.len())
}

/// The host's libraries that a file is linked to. One that is no such program has none.
fn libraries(file: &Path) -> Result<Vec<(PathBuf, PathBuf)>> {
    let listed = Command::new("ldd").arg(file).output();
    let listed = String::from_utf8_lossy(&listed.context("cannot run ldd")?.stdout).into_owned();
    let library = |line: &str| {
        let (name, place) = line.trim().split_once(" => ")?;
        let (path, _address) = place.rsplit_once(" (")?;
        let is_wanted = name != NVML && !name.contains('/');
        is_wanted.then(|| (Path::new(LIBRARIES).join(name), path.into()))
    };
    Ok(listed.lines().filter_map(library).collect())
}

/// Files and folders of the host, which a guest is to have in `/files`.
#[derive(Default)]
pub struct Files {
    /// Each one's place in the guest, and on the host.
    places: Vec<(PathBuf, PathBuf)>,
    size: u64,
}

impl Files {
    /// Checks a comma-separated list of paths.
    pub fn parse(list: &str) -> Result<Self> {
        let mut files = Self::default();
        for item in list.split(',') {
            let added = files.add(item.as_ref());
            added.with_context(|| format!("FILES= cannot take {item:?}"))?;
        }
        Ok(files)
    }

    fn add(&mut self, given: &Path) -> Result<()> {
        let path = given.canonicalize()?;
        let name = given.file_name().or(path.file_name());
        let place = Path::new("/files").join(name.context("it has no name")?);
        if self.places.iter().any(|(other, _)| *other == place) {
            bail!("{} would be there twice", place.display());
        }
        self.size += size(&path, path.metadata()?)?;
        self.places.push((place, path));
        Ok(())
    }

    /// Adds them to a guest. On x86-64 the libraries of those that are programs come too, and with
    /// nvgsp so does NVML.
    pub fn add_to(mut self, parts: &mut Parts) -> Result<()> {
        // They are in the guest's memory twice while it unpacks them, beside the firmware.
        let (mib, most) = (self.size >> 20, parts.machine.memory_mib / 4);
        ensure!(
            mib <= most,
            "FILES= has {mib} MiB, and the guest has room for {most}"
        );
        if !parts.machine.arch.is_arm64() {
            if parts.programs.iter().any(|path| path.ends_with("gspctl")) {
                parts::make(&["nvml"])?;
                let built = parts::checkout().join("build").join(NVML);
                self.places
                    .push((Path::new("/lib/nvgsp").join(NVML), built));
            }
            for (_, path) in self.places.iter().filter(|(_, path)| path.is_file()) {
                parts.files.extend(libraries(path)?);
            }
        }
        parts.files.extend(self.places);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_cannot_be_copied_is_named() {
        for (list, cause) in [
            ("src,absent", "\"absent\": No such file"),
            ("src,", "\"\": No such file"),
            ("/dev/null", "/dev/null is neither a file nor a folder"),
            ("src,../model/src", "/files/src would be there twice"),
            ("/", "it has no name"),
        ] {
            let error = format!("{:#}", Files::parse(list).err().unwrap());
            assert!(error.contains(cause), "{error}");
        }
    }
}
