// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Records the GPUs that nvgsp failed to start after they came back from a VM.
//!
//! A failed `bind` returns the GPU to vfio-pci. Without a note, the GPU would look as if a VM had
//! it.

use crate::file::{self, RUN};
use nvgsp::{Address, System};
use std::fs;

fn path(address: Address) -> String {
    format!("{RUN}/{address}.lost")
}

/// Records why the GPU failed to start. A write error is ignored, because the caller is already
/// reporting a failure.
pub fn note(system: &System, address: Address, why: &str) {
    let _ = file::replace(&system.path(&path(address)), why);
}

/// Returns why the GPU failed to start after a VM, or `None` if nvgsp has started it since.
pub fn why(system: &System, address: Address) -> Option<String> {
    system.read(&path(address)).ok()
}

pub fn forget(system: &System, address: Address) {
    let _ = fs::remove_file(system.path(&path(address)));
}
