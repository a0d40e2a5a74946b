// SPDX-License-Identifier: GPL-2.0

//! Parses the `booter_load` and `booter_unload` files. These signed programs run on the SEC2
//! falcon, and set up and remove WPR2, the protected region of VRAM that holds the firmware.

use super::{
    bytes,
    container::Container,
    fuse::{self, Engine, Fuse},
    program::{BootRom, Program, Segment, Transfer, BLOCK},
    Error, Result,
};

/// A parsed Booter file.
#[derive(Clone, Copy)]
pub(crate) struct Booter<'a> {
    image: &'a [u8],
    signatures: Signatures<'a>,
    /// The offset in the image to which the selected signature is copied.
    slot: usize,
    fuse: Option<Fuse>,
    program: Program,
}

impl<'a> Booter<'a> {
    /// Parses `file` for a chip that loads programs with the method `transfer`.
    pub(crate) fn parse(file: &'a [u8], transfer: Transfer) -> Result<Self> {
        let Container { header, data } = Container::parse(file)?;
        let [signatures, signatures_len, slot, first, meta, _meta_len, count, load, _load_len] =
            bytes::words("the Booter header", file, header)?;

        // These three header fields are not values, but the file offsets of the values.
        let [slot] = bytes::words("the signature's location", file, slot)?;
        let [first] = bytes::words("the first signature's index", file, first)?;
        let [count] = bytes::words("the signature count", file, count)?;
        let [_fuse_version, engine_mask, ucode_id] =
            bytes::words("the signature metadata", file, meta)?;
        let [stub, stub_len, dmem, dmem_len, apps, code, code_len] =
            bytes::words("the load header", file, load)?;

        if first != 0 {
            return Err(Error::invalid("the first signature's index", first));
        }
        if apps != 1 {
            return Err(Error::invalid("the number of secure programs", apps));
        }
        let ucode_id =
            u8::try_from(ucode_id).map_err(|_| Error::invalid("the ucode id", ucode_id))?;
        let signatures = bytes::slice("the signature list", file, signatures, signatures_len)?;
        let signatures = Signatures::new(signatures, count)?;

        bytes::range("the secure code", code, code_len, data.len())?;
        bytes::range("the data", dmem, dmem_len, data.len())?;
        let slot_in_dmem = slot
            .checked_sub(dmem)
            .ok_or(Error::invalid("the signature's location", slot))?;
        bytes::range("the signature", slot_in_dmem, signatures.size, dmem_len)?;

        let dmem = Segment::data(dmem, dmem_len, 0)?;
        let program = match transfer {
            // A non-secure stub starts first, and calls the secure code that follows it.
            Transfer::Pio => {
                let parts = [
                    Segment::code(stub, stub_len, 0, stub, false)?,
                    Segment::code(code, code_len, bytes::round_up(stub_len, BLOCK), code, true)?,
                    dmem,
                ];
                Program::new(parts, data.len(), 0, None)?
            }
            Transfer::Dma => {
                let boot_rom = BootRom {
                    signature: bytes::narrow("the signature's location", slot_in_dmem)?,
                    engine_mask: bytes::narrow("the engine mask", engine_mask)?,
                    ucode_id,
                };
                let parts = [Segment::code(code, code_len, 0, code, true)?, dmem];
                let padded = bytes::round_up(data.len(), BLOCK);
                Program::new(parts, padded, code, Some(boot_rom))?
            }
        };

        Ok(Self {
            image: data,
            signatures,
            slot,
            fuse: Fuse::new(Engine::Sec2, ucode_id).filter(|_| count > 1),
            program,
        })
    }

    /// Returns the fuse register whose value [`Self::build`] needs to select a signature, or `None`
    /// if the signature does not depend on a fuse.
    pub(crate) fn fuse(&self) -> Option<Fuse> {
        self.fuse
    }

    /// Returns the size of the buffer that [`Self::build`] fills, a multiple of [`BLOCK`].
    pub(crate) fn image_len(&self) -> usize {
        bytes::round_up(self.image.len(), BLOCK)
    }

    /// Writes the image to `buffer`, with the signature that matches `fuse_value`. `fuse_value` is
    /// the raw value of the register from [`Self::fuse`], and is ignored if there is no such
    /// register.
    pub(crate) fn build(&self, fuse_value: u32, buffer: &mut [u8]) -> Result<Program> {
        let signature = self
            .signatures
            .select(fuse::version(self.fuse, fuse_value))?;
        let buffer = bytes::slice_mut("the image's buffer", buffer, 0, self.image_len())?;
        buffer.fill(0);
        bytes::put("the image", buffer, 0, self.image)?;
        bytes::put("the signature", buffer, self.slot, signature)?;
        Ok(self.program)
    }
}

/// A list of signatures of equal size, ordered from the highest fuse version down to version 0.
#[derive(Clone, Copy)]
struct Signatures<'a> {
    list: &'a [u8],
    count: u32,
    /// The size of one signature, which is never 0.
    size: usize,
}

impl<'a> Signatures<'a> {
    /// Splits `list` into `count` signatures.
    fn new(list: &'a [u8], count: usize) -> Result<Self> {
        let size = list
            .len()
            .checked_div(count)
            .filter(|&size| size != 0)
            .ok_or(Error::invalid("the signature count", count))?;
        bytes::aligned("the size of the signature list", list.len(), count)?;
        let count = bytes::narrow("the signature count", count)?;
        Ok(Self { list, count, size })
    }

    /// Returns the signature for the fuse version `version`.
    fn select(&self, version: u32) -> Result<&'a [u8]> {
        self.list
            .rchunks_exact(self.size)
            .nth(version as usize)
            .ok_or(Error::NoSignature {
                version,
                signed: fuse::below(self.count),
            })
    }
}
