// SPDX-License-Identifier: GPL-2.0

//! The BAR through which the CPU reaches VRAM.

use core::ops::Range;

use kernel::{error::to_result, prelude::*};

use super::{
    helpers,
    pci::{aperture_bars, Function},
};

/// The second BAR of a GPU, which NVIDIA calls BAR1 whatever its index is.
pub(crate) struct VramAperture<'a> {
    pci: &'a Function,
    bar: u32,
}

impl<'a> VramAperture<'a> {
    /// Finds the BAR. Nothing is mapped until it is accessed.
    pub(crate) fn new(pci: &'a Function) -> Self {
        let [_, bar, _] = aperture_bars(pci.bound());
        Self { pci, bar }
    }

    /// Returns the size of the BAR in bytes.
    pub(crate) fn size(&self) -> u64 {
        self.pci.bound().resource_len(self.bar).unwrap_or(0)
    }

    /// Reads the aligned word at `offset`.
    pub(crate) fn read(&self, offset: u64) -> Result<u32> {
        let mut value = 0;
        // SAFETY: The device is bound, and `value` is writable. The helper checks the bounds.
        to_result(unsafe {
            helpers::nvgsp_aperture_read(self.pci.raw(), self.bar, offset, &mut value)
        })?;
        Ok(value)
    }

    /// Writes zeros over `range`, and waits until they have reached the device.
    pub(crate) fn zero(&self, range: Range<u64>) -> Result {
        let len = range.end.saturating_sub(range.start);
        // SAFETY: The device is bound. The helper checks the bounds.
        to_result(unsafe {
            helpers::nvgsp_aperture_zero(self.pci.raw(), self.bar, range.start, len)
        })
    }
}
