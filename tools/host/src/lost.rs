// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Notes of GPUs that did not come back from a guest.
//!
//! A `bind` that fails puts the GPU back with vfio-pci, where it looks like one that is in use.

use crate::file::{self, RUN};
use nvgsp::{Address, System};
use std::fs;

fn path(address: Address) -> String {
    format!("{RUN}/{address}.lost")
}

/// The caller has a failure to tell already, so one more in writing the note is not told.
pub fn note(system: &System, address: Address, why: &str) {
    let _ = file::replace(&system.path(&path(address)), why);
}

/// Why the GPU did not come back, unless nvgsp has held it since.
pub fn why(system: &System, address: Address) -> Option<String> {
    system.read(&path(address)).ok()
}

pub fn forget(system: &System, address: Address) {
    let _ = fs::remove_file(system.path(&path(address)));
}
