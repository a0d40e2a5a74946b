// SPDX-License-Identifier: GPL-2.0

//! Coherent DMA buffers. The GPU may access a buffer at any time, so its contents are only ever
//! copied in and out, never borrowed.

use kernel::{
    bindings,
    dma::{Coherent, CoherentView},
    io::{io_project, Io},
    prelude::*,
};

use super::pci::Function;

/// Returns whether a streaming DMA mapping for this device may use a bounce buffer. Coherent memory
/// never does.
pub(crate) fn may_bounce(pci: &Function) -> bool {
    // SAFETY: `pci` keeps the device alive.
    let limit = unsafe { bindings::dma_max_mapping_size(pci.raw_device()) };
    // The kernel limits the size of a mapping only when it may need a bounce buffer.
    limit != usize::MAX
}

/// A coherent DMA buffer. It is page-aligned, and contiguous in the device's address space.
pub(crate) struct Buffer(Coherent<[u8]>);

impl Buffer {
    /// Allocates a buffer of `len` zero bytes.
    pub(crate) fn zeroed(pci: &Function, len: usize) -> Result<Self> {
        Coherent::zeroed_slice(pci.bound().as_ref(), len, GFP_KERNEL).map(Self)
    }

    /// Allocates a buffer that holds a copy of `bytes`.
    pub(crate) fn holding(pci: &Function, bytes: &[u8]) -> Result<Self> {
        let buffer = Self::zeroed(pci, bytes.len())?;
        buffer.write(0, bytes)?;
        Ok(buffer)
    }

    /// Returns the buffer's DMA address.
    pub(crate) fn address(&self) -> u64 {
        self.0.dma_address()
    }

    /// Returns the buffer's size in bytes.
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    fn view(&self, offset: usize, len: usize) -> Result<CoherentView<'_, [u8]>> {
        let end = offset.checked_add(len).ok_or(ERANGE)?;
        Ok(io_project!(&self.0, [try: offset..end]))
    }

    /// Fills `out` from the buffer at `offset`.
    pub(crate) fn read(&self, offset: usize, out: &mut [u8]) -> Result {
        self.view(offset, out.len())?.copy_to_slice(out);
        Ok(())
    }

    /// Copies `bytes` into the buffer at `offset`.
    pub(crate) fn write(&self, offset: usize, bytes: &[u8]) -> Result {
        self.view(offset, bytes.len())?.copy_from_slice(bytes);
        Ok(())
    }

    /// Reads an aligned word in one access.
    pub(crate) fn load32(&self, offset: usize) -> Result<u32> {
        Ok(self.view(offset, 4)?.try_cast::<u32>()?.read_val())
    }

    /// Reads an aligned 64-bit word in one access.
    pub(crate) fn load64(&self, offset: usize) -> Result<u64> {
        Ok(self.view(offset, 8)?.try_cast::<u64>()?.read_val())
    }

    /// Writes an aligned word in one access.
    pub(crate) fn store32(&self, offset: usize, value: u32) -> Result {
        self.view(offset, 4)?.try_cast::<u32>()?.write_val(value);
        Ok(())
    }

    /// Fills the buffer with zeros.
    pub(crate) fn clear(&self) -> Result {
        static ZEROS: [u8; 1024] = [0; 1024];
        (0..self.len()).step_by(ZEROS.len()).try_for_each(|offset| {
            let left = self.len() - offset;
            self.write(offset, ZEROS.get(..left).unwrap_or(&ZEROS))
        })
    }
}
