// SPDX-License-Identifier: GPL-2.0

//! Reads FWSEC from the VBIOS, touching as little of the slow flash as it can.
//!
//! The PROM window holds a chain of PCI ROM images. The first has the BIT table, which leads to a
//! table of falcon programs and from there to FWSEC's descriptor, signatures, code and data.

mod bit;
mod chain;
mod descriptor;
mod reader;

use super::{bytes, fuse::Fuse, fwsec::Fwsec, program::Transfer, Result};
use descriptor::Descriptor;
use reader::Reader;

/// The size of the PROM window.
pub(crate) const WINDOW: usize = 1 << 20;

/// The PROM window.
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
    /// Finds FWSEC in `rom`, for a chip that loads programs by `transfer`.
    pub(crate) fn open(rom: &'a mut dyn Rom, transfer: Transfer) -> Result<Self> {
        let mut reader = Reader::new(rom);
        let chain = chain::walk(&mut reader)?;
        reader.set_limit(chain.end);
        let descriptor = bit::find_fwsec(&mut reader, &chain)?;
        descriptor.check_transfer(transfer)?;
        Ok(Self { reader, descriptor })
    }

    /// The fuse to read for [`Self::read_fwsec`], unless there is no choice of signature.
    pub(crate) fn fuse(&self) -> Option<Fuse> {
        self.descriptor.signatures.and_then(|list| list.fuse)
    }

    /// The size of FWSEC's image: a multiple of 256, and at most twice [`WINDOW`].
    pub(crate) fn image_len(&self) -> usize {
        self.descriptor.image_len
    }

    /// Writes FWSEC's signed image to `buffer`. `fuse_value` is the raw value of [`Self::fuse`],
    /// and is ignored if there is none.
    pub(crate) fn read_fwsec(self, fuse_value: u32, buffer: &mut [u8]) -> Result<Fwsec> {
        let Self {
            mut reader,
            descriptor,
        } = self;
        let Descriptor { code, data, .. } = descriptor;
        let image = bytes::slice_mut("the image's buffer", buffer, 0, descriptor.image_len)?;
        image.fill(0);

        // In the order of the ROM, so that a word that two parts share is still at hand.
        match descriptor.signatures {
            Some(list) => {
                let signature = list.select(fuse_value)?;
                // The signature replaces a part of the data, which need not be read.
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
