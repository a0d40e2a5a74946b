// SPDX-License-Identifier: GPL-2.0

//! Writes commands into the image of FWSEC, a signed program in the VBIOS that runs on the GSP's
//! falcon.

use super::{bytes, gen_bootloader::Payload, program::Program, Error, Result};
use core::ops::Range;

/// The ID of FWSEC's command interface in its interface table (`DMEMMAPPER`).
const MAPPER_ID: usize = 4;

/// The size in words of the largest command arguments, which are those of [`Command::Frts`].
const ARGUMENT_WORDS: usize = 11;

/// The unit of the VRAM addresses and sizes in FWSEC's commands, in bytes.
const PAGE: u64 = 4096;

/// A command for FWSEC.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Command {
    /// Creates the protected region WPR2, with the firmware's runtime tables (FRTS) at this place
    /// in VRAM.
    Frts { address: u64, size: u64 },
    /// Restores the VBIOS's own programs after the GSP has stopped.
    Sb,
}

/// The method by which FWSEC's image is loaded into the falcon.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Launch {
    /// The falcon's DMA engine loads the image directly.
    Direct(Program),
    /// The driver loads the generic bootloader, which then fetches the image.
    Bootloader(Payload),
}

/// Describes how to run a FWSEC image and where its command goes. The caller owns the image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fwsec {
    /// How to run the image.
    pub(crate) launch: Launch,
    /// The offset of the command number in the image.
    command: usize,
    /// The offset of the command's arguments in the image.
    arguments: usize,
}

impl Fwsec {
    /// Locates the command and its arguments in `image`. `data` is the range of the image's data
    /// section, and `interface` is the offset of the interface table within that section.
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

    /// Writes `command` and its arguments into `image`, which is an unmodified copy of FWSEC's
    /// image.
    pub(crate) fn patch(&self, image: &mut [u8], command: Command) -> Result<()> {
        // `FWSECLIC_READ_VBIOS_DESC`: version, size, three zero words (the driver supplies no VBIOS
        // image), and flags.
        let vbios = [1, 24, 0, 0, 0, 2];
        let what = "FWSEC's command buffer";
        let number = match command {
            Command::Frts { address, size } => {
                // `FWSECLIC_FRTS_REGION_DESC`: version, size, address, length and memory type
                // (VRAM).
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

/// Returns the offset in `dmem` of the command interface, using the table at offset `interface`.
fn find_mapper(dmem: &[u8], interface: usize) -> Result<usize> {
    let what = "FWSEC's interface table";
    // The header's last byte is the number of entries. NVIDIA's driver assumes 8 bytes for each.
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

/// Converts `value` from bytes to pages. Fails unless the result is exact, nonzero and fits a
/// `u32`.
fn pages(what: &'static str, value: u64) -> Result<u32> {
    u32::try_from(value / PAGE)
        .ok()
        .filter(|&pages| pages != 0 && value % PAGE == 0)
        .ok_or(Error::invalid(what, value as usize))
}
