// SPDX-License-Identifier: GPL-2.0

//! Parses the `gen_bootloader` file, a small falcon program that fetches FWSEC from host memory.
//! Only Turing and GA100, which load programs by PIO, use it.

use super::{
    bytes,
    container::Container,
    program::{Program, Segment, BLOCK},
    Error, Result,
};

/// The index of the falcon's DMA context that the bootloader fetches through. Before the bootloader
/// starts, this context must be set to access coherent host memory by physical address.
pub(crate) const DMA_CONTEXT: u32 = 4;

/// The size of the bootloader's argument block at DMEM offset 0 (`RM_FLCN_BL_DMEM_DESC`).
const DESCRIPTOR_LEN: usize = 84;

/// The parts of an image that the bootloader fetches. The non-secure code is at offset 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Payload {
    pub(super) plain_len: u32,
    pub(super) secure_offset: u32,
    pub(super) secure_len: u32,
    pub(super) data_offset: u32,
    pub(super) data_len: u32,
}

/// A parsed generic bootloader file (`RM_FLCN_BL_DESC`).
#[derive(Clone, Copy)]
pub(crate) struct GenBootloader<'a> {
    code: &'a [u8],
    /// The address at which `code` is linked and starts.
    address: usize,
}

impl<'a> GenBootloader<'a> {
    /// Parses `file`.
    pub(crate) fn parse(file: &'a [u8]) -> Result<Self> {
        let Container { header, data } = Container::parse(file)?;
        let [tag, _descriptor_offset, code, code_len] =
            bytes::words("the bootloader's descriptor", file, header)?;
        let this = Self {
            code: bytes::slice("the code", data, code, code_len)?,
            address: tag.saturating_mul(BLOCK),
        };
        // Validate the layout now, so that a bad file is rejected before the GPU is changed.
        this.program(0)?;
        Ok(this)
    }

    /// Returns the size of the buffer that [`Self::build`] fills.
    pub(crate) fn image_len(&self) -> usize {
        self.code_len().saturating_add(DESCRIPTOR_LEN)
    }

    /// Writes the bootloader and its arguments to `buffer`, and returns the program to load by PIO.
    ///
    /// The bootloader will fetch `payload` from the image at the DMA address `image`, and run it.
    /// `imem_size` is the size of the falcon's IMEM in bytes.
    pub(crate) fn build(
        &self,
        payload: &Payload,
        image: u64,
        imem_size: usize,
        buffer: &mut [u8],
    ) -> Result<Program> {
        bytes::aligned("FWSEC's DMA address", image as usize, BLOCK)?;
        let data = image
            .checked_add(payload.data_offset.into())
            .ok_or(Error::invalid("FWSEC's DMA address", image as usize))?;

        // The bootloader sits at the top of IMEM, and the payload's code goes below it.
        let top = imem_size
            .checked_sub(self.code_len())
            .filter(|&top| top >= payload.data_offset as usize)
            .ok_or(Error::invalid("the falcon's IMEM size", imem_size))?;
        let program = self.program(top)?;

        let buffer = bytes::slice_mut("the image's buffer", buffer, 0, self.image_len())?;
        buffer.fill(0);
        bytes::put("the code", buffer, 0, self.code)?;
        // Eight unused words come before these fields, and an empty argument list after them.
        let fields = [
            DMA_CONTEXT,
            image as u32,
            (image >> 32) as u32,
            0, // The offset of the non-secure code.
            payload.plain_len,
            payload.secure_offset,
            payload.secure_len,
            0, // The entry point.
            data as u32,
            (data >> 32) as u32,
            payload.data_len,
        ];
        let offset = self.code_len().saturating_add(32);
        bytes::put_words("the descriptor", buffer, offset, &fields)?;
        Ok(program)
    }

    /// Returns the length of the code in bytes, rounded up to whole blocks. The bootloader's
    /// argument block starts at this offset in the image.
    fn code_len(&self) -> usize {
        bytes::round_up(self.code.len(), BLOCK)
    }

    /// Describes how to load the bootloader with its code at the IMEM offset `destination`.
    fn program(&self, destination: usize) -> Result<Program> {
        let parts = [
            Segment::data(self.code_len(), DESCRIPTOR_LEN, 0)?,
            Segment::code(0, self.code_len(), destination, self.address, false)?,
        ];
        Program::new(parts, self.image_len(), self.address, None)
    }
}
