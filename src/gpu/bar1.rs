// SPDX-License-Identifier: GPL-2.0

//! BAR1 in physical mode, in which an offset in the BAR is an address in VRAM.
//!
//! The driver never restores the virtual mode that the firmware sets up. Nothing else on the host
//! uses BAR1, and NVIDIA's driver also leaves it in physical mode when it unloads.

use core::ops::Range;

use kernel::{prelude::*, time::Delta};

use super::{is_denied, Gpu};
use crate::sys::aperture::VramAperture;

/// How long the GPU may take to change the mode.
const MODE_TIMEOUT: Delta = Delta::from_millis(500);

/// A GPU's BAR1.
pub(crate) struct Bar1<'a> {
    gpu: &'a Gpu,
    aperture: VramAperture<'a>,
}

impl<'a> Bar1<'a> {
    pub(crate) fn new(gpu: &'a Gpu) -> Self {
        let aperture = VramAperture::new(&gpu.pci);
        Self { gpu, aperture }
    }

    /// Returns how many bytes of VRAM the BAR can reach.
    pub(crate) fn size(&self) -> u64 {
        self.aperture.size()
    }

    /// Selects physical mode, and returns whether the GPU has entered that mode.
    pub(crate) fn select_physical_mode(&self) -> Result<bool> {
        self.gpu.write_at(self.gpu.family().bar1_block.offset, 0);
        self.gpu.poll(MODE_TIMEOUT, || self.is_physical())
    }

    fn is_physical(&self) -> Result<bool> {
        let block = self.gpu.family().bar1_block;
        let value = self.gpu.read_at(block.offset)?;
        Ok(!is_denied(value) && value & block.mode_bits == 0)
    }

    /// Returns the aperture if it is in physical mode. In virtual mode, an access would go wherever
    /// the firmware's page tables point.
    fn physical(&self) -> Result<&VramAperture<'a>> {
        self.is_physical()?.then_some(&self.aperture).ok_or(EIO)
    }

    /// Reads the word of VRAM at `address`.
    pub(crate) fn read(&self, address: u64) -> Result<u32> {
        self.physical()?.read(address)
    }

    /// Writes zeros over `range`. The zeros may stay in the L2 cache until it is evicted.
    pub(crate) fn zero(&self, range: Range<u64>) -> Result {
        self.physical()?.zero(range)
    }
}
