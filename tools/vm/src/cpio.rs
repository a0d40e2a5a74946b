// SPDX-License-Identifier: GPL-2.0

//! Writes an initramfs: an uncompressed cpio archive in the "newc" format.

use anyhow::{ensure, Context, Result};
use cpio::newc;
use std::collections::HashSet;
use std::fs::{self, File};
use std::io::{self, BufWriter, Read};
use std::path::{Path, PathBuf};

const DIRECTORY: u32 = 0o040_755;
const FILE: u32 = 0o100_755;
const LINK: u32 = 0o120_777;

/// An archive that is being written. Of two entries with one path, the first counts.
pub struct Archive {
    out: BufWriter<File>,
    paths: HashSet<PathBuf>,
}

impl Archive {
    /// Begins one where `file` stands. The kernel unpacks archives that follow each other.
    pub fn new(file: File) -> Self {
        Self {
            out: BufWriter::with_capacity(1 << 18, file),
            paths: HashSet::from(["/".into()]),
        }
    }

    pub fn has(&self, path: impl AsRef<Path>) -> bool {
        self.paths.contains(path.as_ref())
    }

    /// Adds a directory in which anyone may make files.
    pub fn scratch(&mut self, path: &str) -> Result<()> {
        self.entry(path.as_ref(), DIRECTORY | 0o1777, &[])
    }

    pub fn file(&mut self, path: impl AsRef<Path>, content: &[u8]) -> Result<()> {
        self.entry(path.as_ref(), FILE, content)
    }

    pub fn link(&mut self, path: impl AsRef<Path>, target: impl AsRef<Path>) -> Result<()> {
        let target = target.as_ref().as_os_str().as_encoded_bytes();
        self.entry(path.as_ref(), LINK, target)
    }

    /// Adds a file of the host.
    pub fn copy(&mut self, path: impl AsRef<Path>, from: &Path) -> Result<()> {
        if self.has(&path) {
            return Ok(());
        }
        let mut add = || {
            let file = File::open(from)?;
            let size = file.metadata()?.len();
            self.stream(path.as_ref(), FILE, size, file)
        };
        add().with_context(|| format!("cannot copy {}", from.display()))
    }

    /// Adds what a directory of the host holds, keeping links as they are.
    pub fn tree(&mut self, path: &Path, from: &Path) -> Result<()> {
        for entry in fs::read_dir(from)? {
            let entry = entry?;
            let (path, from, kind) = (
                path.join(entry.file_name()),
                entry.path(),
                entry.file_type()?,
            );
            if kind.is_dir() {
                self.tree(&path, &from)?;
            } else if kind.is_symlink() {
                self.link(path, fs::read_link(from)?)?;
            } else {
                self.copy(path, &from)?;
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<File> {
        Ok(newc::trailer(self.out)?.into_inner()?)
    }

    fn entry(&mut self, path: &Path, mode: u32, content: &[u8]) -> Result<()> {
        self.stream(path, mode, content.len() as u64, content)
    }

    fn stream(&mut self, path: &Path, mode: u32, size: u64, content: impl Read) -> Result<()> {
        if !self.paths.insert(path.into()) {
            return Ok(());
        }
        if let Some(parent) = path.parent() {
            self.entry(parent, DIRECTORY, &[])?;
        }
        let name = path.strip_prefix("/")?.to_str();
        let name = name.with_context(|| format!("the name {} is not UTF-8", path.display()))?;
        let header = newc::Builder::new(name)
            .ino(self.paths.len().try_into()?)
            .mode(mode);
        let mut entry = header.write(&mut self.out, size.try_into()?);
        let copied = io::copy(&mut content.take(size), &mut entry)?;
        ensure!(copied == size, "the file shrank while it was copied");
        entry.finish()?;
        Ok(())
    }
}
