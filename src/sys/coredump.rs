// SPDX-License-Identifier: GPL-2.0

//! Device coredumps.

use kernel::prelude::*;

use super::{helpers, pci::Function};

/// Offers `dump` in `/sys/class/devcoredump`, unless an earlier one of this device is still there.
///
/// The dump outlives both the binding and the module.
pub(crate) fn save(pci: &Function, dump: VVec<u8>) {
    let (data, len, _) = dump.into_raw_parts();
    if len > 0 {
        // SAFETY: `pci` holds the device. `data` is `len` bytes from vmalloc, which we give away.
        unsafe { helpers::nvgsp_coredump(pci.raw_device(), data.cast(), len) };
    }
}
