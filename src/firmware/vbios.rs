// SPDX-License-Identifier: GPL-2.0

//! Extracts the FWSEC program from the VBIOS with as few reads as possible, because the flash is
//! slow.
//!
//! The flash is mapped in BAR0 as the PROM window, and holds a chain of PCI ROM images. The first
//! image contains the BIOS information table (BIT). That table points to a table of falcon
//! programs, which points to FWSEC's descriptor, signatures, code and data.

mod bit;
mod chain;
mod descriptor;
mod reader;

use super::{bytes, fuse::Fuse, fwsec::Fwsec, program::Transfer, Result};
use descriptor::Descriptor;
use reader::Reader;

/// The size of the PROM window, the part of BAR0 that maps the flash.
pub(crate) const WINDOW: usize = 1 << 20;

/// Read access to the flash that holds the VBIOS.
pub(crate) trait Rom {
    /// Reads the word at `offset`, which is a multiple of 4 below [`WINDOW`].
    fn word(&mut self, offset: usize) -> u32;
}

/// A VBIOS in which FWSEC has been found but not yet read.
pub(crate) struct Vbios<'a> {
    reader: Reader<'a>,
    descriptor: Descriptor,
}

impl<'a> Vbios<'a> {
    /// Finds FWSEC in `rom`, for a chip that loads programs with the method `transfer`.
    pub(crate) fn open(rom: &'a mut dyn Rom, transfer: Transfer) -> Result<Self> {
        let mut reader = Reader::new(rom);
        let chain = chain::walk(&mut reader)?;
        reader.set_limit(chain.end);
        let descriptor = bit::find_fwsec(&mut reader, &chain)?;
        descriptor.check_transfer(transfer)?;
        Ok(Self { reader, descriptor })
    }

    /// Returns the fuse register whose value [`Self::read_fwsec`] needs to select a signature, or
    /// `None` if the signature does not depend on a fuse.
    pub(crate) fn fuse(&self) -> Option<Fuse> {
        self.descriptor.signatures.and_then(|list| list.fuse)
    }

    /// Returns the size of FWSEC's image, which is a multiple of 256 and at most twice [`WINDOW`].
    pub(crate) fn image_len(&self) -> usize {
        self.descriptor.image_len
    }

    /// Writes FWSEC's image to `buffer`, with the signature that matches `fuse_value`. `fuse_value`
    /// is the raw value of the register from [`Self::fuse`], and is ignored if there is no such
    /// register.
    pub(crate) fn read_fwsec(self, fuse_value: u32, buffer: &mut [u8]) -> Result<Fwsec> {
        let Self {
            mut reader,
            descriptor,
        } = self;
        let Descriptor { code, data, .. } = descriptor;
        let image = bytes::slice_mut("the image's buffer", buffer, 0, descriptor.image_len)?;
        image.fill(0);

        // Read the parts in ROM order, so that a word shared by two parts is still in the cache.
        match descriptor.signatures {
            Some(list) => {
                let signature = list.select(fuse_value)?;
                // The signature overwrites a part of the data, so that part is not read.
                let [before, after] = data.around(&signature);
                for part in [signature, code, before, after] {
                    part.read(&mut reader, image)?;
                }
            }
            None => {
                code.read(&mut reader, image)?;
                data.read(&mut reader, image)?;
            }
        }

        let dmem = bytes::range("FWSEC's data", data.image, data.len, image.len())?;
        Fwsec::new(image, dmem, descriptor.interface, descriptor.launch)
    }
}
