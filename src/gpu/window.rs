// SPDX-License-Identifier: GPL-2.0

//! The movable window through which BAR0 shows VRAM (`NV_PRAMIN`).

use kernel::prelude::*;

use super::{memory, Gpu};

/// Where the window is in BAR0.
const START: usize = 0x700000;
/// It moves in steps of 64 KiB. In its register, the bits above the step's number are 0 for VRAM.
const STEP_SHIFT: u32 = 16;

/// The use of the window, which goes back to where it was. Only the controller's holder has one.
pub(crate) struct Window<'a> {
    gpu: &'a Gpu,
    vram_size: u64,
    old: u32,
    step: Option<u32>,
}

impl<'a> Window<'a> {
    pub(crate) fn new(gpu: &'a Gpu) -> Result<Self> {
        Ok(Self {
            gpu,
            vram_size: memory::vram_size(gpu)?,
            old: gpu.read_at(gpu.family().vram_window)?,
            step: None,
        })
    }

    /// Brings the word at `address` into view, and gives its place in BAR0.
    fn show(&mut self, address: u64) -> Result<usize> {
        if address.saturating_add(4) > self.vram_size {
            return Err(ERANGE);
        }
        let step = u32::try_from(address >> STEP_SHIFT)?;
        if self.step.replace(step) != Some(step) {
            self.gpu.write_at(self.gpu.family().vram_window, step);
        }
        Ok(START + usize::try_from(address % (1 << STEP_SHIFT))?)
    }

    pub(crate) fn read(&mut self, address: u64) -> Result<u32> {
        self.gpu.read_at(self.show(address)?)
    }

    pub(crate) fn write(&mut self, address: u64, value: u32) -> Result {
        self.gpu.write_at(self.show(address)?, value);
        Ok(())
    }

    /// Whether the window has gone to where it was last sent.
    pub(crate) fn has_moved(&self) -> Result<bool> {
        Ok(Some(self.gpu.read_at(self.gpu.family().vram_window)?) == self.step)
    }
}

impl Drop for Window<'_> {
    fn drop(&mut self) {
        if self.step.is_some() {
            self.gpu.write_at(self.gpu.family().vram_window, self.old);
        }
    }
}

/// Copies whole words out of VRAM.
pub(crate) fn read(gpu: &Gpu, address: u64, out: &mut [u8]) -> Result {
    let mut window = Window::new(gpu)?;
    if address.saturating_add(out.len() as u64) > window.vram_size {
        return Err(ERANGE);
    }
    for (address, word) in (address..).step_by(4).zip(out.chunks_exact_mut(4)) {
        word.copy_from_slice(&window.read(address)?.to_le_bytes());
    }
    Ok(())
}
