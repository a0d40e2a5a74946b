// SPDX-License-Identifier: GPL-2.0

//! Finds a GPU's fwctl device, and builds and reads the buffers that pass through it.

use crate::options::Options;
use crate::sys::Errno;
use anyhow::{Context, Result};
use std::fs::{self, File};
use std::path::{Path, PathBuf};

/// The size of `struct fwctl_rpc_nvgsp`.
pub const HEADER: usize = 8;
/// The byte that fills an output buffer before a call, to show what the kernel did not write.
pub const UNTOUCHED: u8 = 0xa5;

pub struct Device(PathBuf);

impl Device {
    /// Finds the fwctl device of the GPU that the option `gpu=` names, or else the first device.
    pub fn find(options: &Options) -> Result<Self> {
        let directory = match options.get("gpu") {
            Some(address) => format!("/sys/bus/pci/devices/{address}/fwctl"),
            None => "/sys/class/fwctl".into(),
        };
        let entries = fs::read_dir(&directory).into_iter().flatten().flatten();
        let name = entries.map(|entry| entry.file_name()).min();
        let name = name.with_context(|| format!("there is no device in {directory}"))?;
        Ok(Self(Path::new("/dev/fwctl").join(name)))
    }

    pub fn open(&self) -> Result<File, Errno> {
        Ok(File::options().read(true).write(true).open(&self.0)?)
    }
}

/// Returns a request for `control`, with `size` bytes of parameters that are all zero.
pub fn message(control: u32, size: usize) -> Vec<u8> {
    let mut message = vec![0; HEADER + size];
    set32(&mut message, 0, control);
    message
}

pub fn get32(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes(std::array::from_fn(|byte| bytes[at + byte]))
}

pub fn set32(bytes: &mut [u8], at: usize, value: u32) {
    bytes[at..][..4].copy_from_slice(&value.to_le_bytes());
}

/// Returns whether every byte is `value`. It compares slices, which is much faster than a loop.
pub fn all(bytes: &[u8], value: u8) -> bool {
    match bytes {
        [] => true,
        [first, rest @ ..] => *first == value && *rest == bytes[..rest.len()],
    }
}
