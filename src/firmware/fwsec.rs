// SPDX-License-Identifier: GPL-2.0

//! FWSEC, the VBIOS's signed program for the GSP falcon, and the commands that it takes.

use super::{bytes, gen_bootloader::Payload, program::Program, Error, Result};
use core::ops::Range;

/// The id of the interface that takes commands (`DMEMMAPPER`).
const MAPPER_ID: usize = 4;

/// The length of the longest arguments, those of [`Command::Frts`], in words.
const ARGUMENT_WORDS: usize = 11;

/// The unit in which FWSEC counts VRAM.
const PAGE: u64 = 4096;

/// What FWSEC is to do.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    /// Create WPR2 around the firmware's runtime tables, at this place in VRAM.
    Frts { address: u64, size: u64 },
    /// Bring back the VBIOS's own programs once the GSP has stopped.
    Sb,
}

/// How FWSEC's image gets into the falcon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Launch {
    /// The DMA loader takes it as it is.
    Direct(Program),
    /// The generic bootloader fetches it.
    Bootloader(Payload),
}

/// Describes a FWSEC image that stays with the caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fwsec {
    /// How to run the image.
    pub(crate) launch: Launch,
    /// The image offset of the command's number.
    command: usize,
    /// The image offset of its arguments.
    arguments: usize,
}

impl Fwsec {
    /// Finds where commands go, from the table at offset `interface` of the `data` of `image`.
    pub(super) fn new(
        image: &[u8],
        data: Range<usize>,
        interface: usize,
        launch: Launch,
    ) -> Result<Self> {
        let dmem = bytes::slice("FWSEC's data", image, data.start, data.len())?;
        let mapper = find_mapper(dmem, interface)?;
        // `FALCON_APPLICATION_INTERFACE_DMEM_MAPPER_V3`, whose word 11 is the command.
        let [_, _, arguments, ..] = bytes::words::<16>("FWSEC's command block", dmem, mapper)?;
        bytes::words::<ARGUMENT_WORDS>("FWSEC's command buffer", dmem, arguments)?;
        Ok(Self {
            launch,
            command: data.start.saturating_add(mapper).saturating_add(44),
            arguments: data.start.saturating_add(arguments),
        })
    }

    /// Sets `image`, a fresh copy of the one that was read, to run `command`.
    pub(crate) fn patch(&self, image: &mut [u8], command: Command) -> Result<()> {
        // `FWSECLIC_READ_VBIOS_DESC`: version, size, no image of our own (three words), flags.
        let vbios = [1, 24, 0, 0, 0, 2];
        let what = "FWSEC's command buffer";
        let number = match command {
            Command::Frts { address, size } => {
                // `FWSECLIC_FRTS_REGION_DESC`: version, size, the region, and that it is in VRAM.
                let address = pages("the FRTS address", address)?;
                let region = [1, 20, address, pages("the FRTS size", size)?, 2];
                let offset = self.arguments.saturating_add(size_of_val(&vbios));
                bytes::put_words(what, image, offset, &region)?;
                0x15
            }
            Command::Sb => 0x19,
        };
        bytes::put_words(what, image, self.arguments, &vbios)?;
        bytes::put_words("FWSEC's command", image, self.command, &[number])
    }
}

/// The offset of the command interface, from the table at `interface`.
fn find_mapper(dmem: &[u8], interface: usize) -> Result<usize> {
    let what = "FWSEC's interface table";
    // The header's last byte counts the entries. NVIDIA's driver takes their size as fixed.
    let [header] = bytes::words(what, dmem, interface)?;
    let len = (header >> 24).saturating_mul(8);
    let mut mapper = None;
    for entry in bytes::slice(what, dmem, interface.saturating_add(4), len)?.chunks_exact(8) {
        if let [MAPPER_ID, offset] = bytes::words(what, entry, 0)? {
            mapper = Some(offset);
        }
    }
    mapper.ok_or(Error::NoFwsec {
        missing: "FWSEC's command interface",
    })
}

/// `value` in pages, if it is a whole, non-zero number of them that fits a word.
fn pages(what: &'static str, value: u64) -> Result<u32> {
    u32::try_from(value / PAGE)
        .ok()
        .filter(|&pages| pages != 0 && value % PAGE == 0)
        .ok_or(Error::invalid(what, value as usize))
}
