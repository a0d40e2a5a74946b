// SPDX-License-Identifier: GPL-2.0 OR MIT

//! GPUs whose driver runs in another kernel, as for `gspctl --vm`. This is no stable interface.
//!
//! Only the driver's own files and its device are there. The PCI core's files stay this machine's.

pub use crate::ioctl::Node;

use crate::{Address, Scope};
use std::{fmt, io, panic::RefUnwindSafe, path::PathBuf};

/// Where one of the driver's files is.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// The PCI function's folder.
    Sysfs,
    /// Its hwmon device's.
    Hwmon,
    /// Its folder in debugfs.
    Debugfs,
}

/// Something that went wrong around a GPU, which its driver could not see.
#[derive(Clone, Debug)]
pub struct Fault {
    /// What it was.
    pub text: String,
    /// Whether the hardware corrected it.
    pub corrected: bool,
}

/// The other kernel. Its answers are checked as the firmware's are.
pub trait Remote: fmt::Debug + Send + Sync + RefUnwindSafe {
    /// Whether it was to get this GPU.
    fn serves(&self, gpu: Address) -> bool;
    /// Why it has no driver running on it.
    fn failure(&self, gpu: Address) -> Option<String>;
    /// Whether it was started for an overwrite of VRAM, with BAR1 mapped and with enough time.
    fn can_overwrite(&self) -> bool {
        false
    }
    /// The contents of a file.
    fn read(&self, gpu: Address, place: Place, name: &str) -> io::Result<Vec<u8>>;
    /// Writes a file in [`Place::Sysfs`].
    fn write(&self, gpu: Address, name: &str, value: &str) -> io::Result<()>;
    /// Opens the fwctl device, and gives [`Node::info`].
    fn open(&self, gpu: Address) -> io::Result<Vec<u8>>;
    /// [`Node::rpc`] on the device as it was last opened.
    fn rpc(&self, gpu: Address, scope: Scope, message: &[u8]) -> io::Result<Vec<u8>>;
    /// The lines of its log about the GPU.
    fn log(&self, gpu: Address) -> Vec<String>;
    /// A copy, on this machine, of the dump that waits there.
    fn dump(&self, gpu: Address) -> Option<PathBuf>;
}
