// SPDX-License-Identifier: GPL-2.0

//! Accesses VRAM through the movable window in BAR0 (`NV_PRAMIN`).

use kernel::prelude::*;

use super::{memory, Gpu};

/// The offset of the window in BAR0.
const START: usize = 0x700000;
/// The window moves in steps of 64 KiB. Its register holds the step number, and higher bits that
/// are 0 to select VRAM.
const STEP_SHIFT: u32 = 16;

/// Access to VRAM through the window. Dropping it restores the window's previous position. Only the
/// task that holds the controller's lock may create one.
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

    /// Moves the window to cover the word at the VRAM `address`, and returns that word's offset in
    /// BAR0.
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

    /// Returns whether the window's register reads back the position that was last written to it.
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

/// Fills `out` with whole words from VRAM, starting at `address`.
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
