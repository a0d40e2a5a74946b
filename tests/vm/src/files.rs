// SPDX-License-Identifier: GPL-2.0

//! Implements `FILES=`, which copies a user's files into the test guest.

use crate::{parts, Parts};
use anyhow::{bail, ensure, Context, Result};
use std::fs;
use std::path::{Path, PathBuf};
use std::process::Command;

const NVML: &str = "libnvidia-ml.so.1";
/// Where the host's shared libraries go in the guest. The dynamic loader searches here last, so
/// programs still use the guest's own C library.
const LIBRARIES: &str = "/usr/lib";

/// Returns the size of a file, or the total size of the files in a folder.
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

/// Returns the shared libraries that `file` needs, each as its path in the guest and its path on
/// the host. The list is empty if `file` is not dynamically linked.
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

/// Files and folders of the host that are copied to `/files` in the test guest.
#[derive(Default)]
pub struct Files {
    /// The path of each file or folder in the guest, and its path on the host.
    places: Vec<(PathBuf, PathBuf)>,
    size: u64,
}

impl Files {
    /// Parses a comma-separated list of paths, and checks that each can be copied.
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

    /// Adds the files to the guest that `parts` describes. On x86-64 it also adds the shared
    /// libraries that they need, and our NVML library if the guest has gspctl.
    pub fn add_to(mut self, parts: &mut Parts) -> Result<()> {
        // While the guest unpacks its initramfs, its RAM holds the files twice, and the firmware.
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
    fn errors_name_the_path_that_cannot_be_copied() {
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
