// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Access to GPUs whose driver runs in the helper VM of `gspctl --vm`. This interface is not
//! stable.
//!
//! Only the driver's files and its fwctl device are reached through the helper VM. The PCI core's
//! files are still read on the host.

pub use crate::ioctl::Node;

use crate::{Address, Scope};
use std::{fmt, io, panic::RefUnwindSafe, path::PathBuf};

/// The directory that contains one of the driver's files.
#[derive(Clone, Copy, Debug)]
pub enum Place {
    /// The sysfs directory of the GPU's PCI function.
    Sysfs,
    /// The directory of the GPU's hwmon device.
    Hwmon,
    /// The GPU's directory in debugfs.
    Debugfs,
}

/// A fault that the host observed for a GPU, and that the driver in the helper VM could not see.
#[derive(Clone, Debug)]
pub struct Fault {
    /// A description of the fault.
    pub text: String,
    /// Whether the hardware corrected the fault.
    pub corrected: bool,
}

/// A connection to the helper VM. Its answers are untrusted, and are checked like the firmware's.
pub trait Remote: fmt::Debug + Send + Sync + RefUnwindSafe {
    /// Returns whether this GPU was assigned to the helper VM.
    fn serves(&self, gpu: Address) -> bool;
    /// Returns why the driver is not running on this GPU in the helper VM, or `None` if it is.
    fn failure(&self, gpu: Address) -> Option<String>;
    /// Whether it was started for an overwrite of VRAM, with BAR1 mapped and with enough time.
    fn can_overwrite(&self) -> bool {
        false
    }
    /// Reads one of the driver's files.
    fn read(&self, gpu: Address, place: Place, name: &str) -> io::Result<Vec<u8>>;
    /// Writes a file in [`Place::Sysfs`].
    fn write(&self, gpu: Address, name: &str, value: &str) -> io::Result<()>;
    /// Opens the fwctl device, and returns its [`Node::info`].
    fn open(&self, gpu: Address) -> io::Result<Vec<u8>>;
    /// Calls [`Node::rpc`] on the device that the last `open` opened.
    fn rpc(&self, gpu: Address, scope: Scope, message: &[u8]) -> io::Result<Vec<u8>>;
    /// Returns the lines of the helper VM's kernel log that concern the GPU.
    fn log(&self, gpu: Address) -> Vec<String>;
    /// Copies the GPU's pending coredump to the host, and returns the path of the copy.
    fn dump(&self, gpu: Address) -> Option<PathBuf>;
}
