// SPDX-License-Identifier: GPL-2.0

//! Device coredumps.

use kernel::prelude::*;

use super::{helpers, pci::Function};

/// Publishes `dump` in `/sys/class/devcoredump`, unless an earlier dump of this device is still
/// there.
///
/// The dump stays available after the driver is unbound or the module is unloaded.
pub(crate) fn save(pci: &Function, dump: VVec<u8>) {
    let (data, len, _) = dump.into_raw_parts();
    if len > 0 {
        // SAFETY: `pci` keeps the device alive. `data` is `len` bytes from vmalloc, and the callee
        // takes ownership of them.
        unsafe { helpers::nvgsp_coredump(pci.raw_device(), data.cast(), len) };
    }
}
