// SPDX-License-Identifier: GPL-2.0

//! The chain of PCI ROM images, and the `NVGI` header that may come before it.

use super::reader::Reader;
use crate::firmware::{bytes, Error, Result};

/// The unit of an image's length field, in bytes.
const IMAGE_UNIT: usize = 512;

/// The code type of the x86 image, which has the BIT table.
const TYPE_BASE: u8 = 0x00;

/// The code type of NVIDIA's extension images, which have the falcon programs.
const TYPE_EXTENSION: u8 = 0xe0;

/// The bit that marks the last image.
const LAST: u8 = 0x80;

/// The positions in the chain of images that the parser needs later, as offsets in the flash.
pub(super) struct Chain {
    /// The start of the first image. The BIT table's pointers are relative to this offset.
    pub(super) start: usize,
    /// The end of the last image.
    pub(super) end: usize,
    /// Where the first image's PCI data structure starts.
    pub(super) pci_data: usize,
    /// The end of that PCI data structure, or of NVIDIA's extension (NPDE) if one follows it.
    pub(super) pci_data_end: usize,
    /// The offset to which pointers to falcon data are relative, if there is an extension image.
    /// These pointers assume that the extension image directly follows the base image, although an
    /// EFI image usually lies between the two.
    pub(super) falcon_base: Option<usize>,
}

/// The values from the headers of one PCI ROM image.
struct Image {
    code_type: u8,
    len: usize,
    last: bool,
    pci_data: usize,
    pci_data_end: usize,
}

/// Reads the headers of every image in the chain.
pub(super) fn walk(rom: &mut Reader<'_>) -> Result<Chain> {
    let start = find_start(rom)?;
    let mut image = read_image(rom, start)?;
    let (pci_data, pci_data_end) = (image.pci_data, image.pci_data_end);

    let (mut base_len, mut extension) = (None, None);
    let mut offset = start;
    // The loop ends at the end of the flash at the latest, because only the last image may be
    // empty.
    loop {
        match image.code_type {
            TYPE_BASE => base_len = base_len.or(Some(image.len)),
            TYPE_EXTENSION => extension = extension.or(Some(offset)),
            _ => {}
        }
        rom.check("a ROM image", offset, image.len)?;
        offset = offset.saturating_add(image.len);
        if image.last {
            break;
        }
        image = read_image(rom, offset)?;
    }

    Ok(Chain {
        start,
        end: offset,
        pci_data,
        pci_data_end,
        falcon_base: extension
            .zip(base_len)
            .and_then(|(extension, base_len)| extension.checked_sub(base_len)),
    })
}

/// Returns the offset of the first image.
fn find_start(rom: &mut Reader<'_>) -> Result<usize> {
    let offset = match &rom.array("the ROM's signature", 0, 0)? {
        b"NVGI" => skip_flash_header(rom)?,
        _ => 0,
    };
    let found = u32::from_le_bytes(rom.array("the ROM's signature", offset, 0)?);
    match found & 0xffff {
        0xaa55 | 0x4e56 | 0xbb77 => Ok(offset),
        _ => Err(Error::NoRom { offset, found }),
    }
}

/// Reads the first image's offset from the `NVGI` header (`NV_PBUS_IFR_FMT_FIXED*`).
fn skip_flash_header(rom: &mut Reader<'_>) -> Result<usize> {
    let what = "the NVGI header";
    let offset = match rom.value::<1>(what, 0, 5)? {
        1 | 2 => {
            let fixed_len = rom.value::<2>(what, 0, 6)? & 0x7fff;
            rom.value::<4>(what, fixed_len, 4)?
        }
        3 => {
            let total_len = rom.value::<4>(what, 0, 8)? & 0xf_ffff;
            let flash_status = rom.value::<4>(what, total_len, 0)?;
            let directory = flash_status.saturating_add(4096);
            let signature = rom.array("the ROM directory", directory, 0)?;
            if &signature != b"RFRD" {
                let found = bytes::value(&signature);
                return Err(Error::invalid("the ROM directory's signature", found));
            }
            rom.value::<4>("the ROM directory", directory, 8)?
        }
        version => return Err(Error::invalid("the NVGI header's version", version)),
    };
    bytes::aligned("the PCI ROM's offset", offset, 4)
}

/// Reads the headers of the image at `offset`.
fn read_image(rom: &mut Reader<'_>, offset: usize) -> Result<Image> {
    let what = "a ROM image's header";
    let pci_data = offset.saturating_add(rom.value::<2>(what, offset, 0x18)?);
    let signature = rom.array(what, pci_data, 0);
    if !matches!(signature.as_ref(), Ok(b"PCIR" | b"NPDS" | b"RGIS")) {
        return Err(Error::CutShort { offset });
    }
    let mut pci_data_end = pci_data.saturating_add(rom.value::<2>(what, pci_data, 0xa)?);
    let mut units = rom.value::<2>(what, pci_data, 0x10)?;
    let [code_type, flags] = rom.array(what, pci_data, 0x14)?;
    let mut last = flags & LAST != 0;

    // The standard PCI data structure hides NVIDIA's own images from the system BIOS. NVIDIA's
    // extension of it (NPDE) has the real length and the real last-image flag.
    let npde = bytes::round_up(pci_data_end, 16);
    if &rom.array(what, npde, 0)? == b"NPDE"
        && matches!(rom.value::<2>(what, npde, 4)?, 0x100 | 0x101)
    {
        let npde_len = rom.value::<2>(what, npde, 6)?;
        let own_units = rom.value::<2>(what, npde, 8)?;
        if npde_len > 0xa {
            let [flags] = rom.array(what, npde, 0xa)?;
            last = flags & LAST != 0;
        } else if own_units < units {
            last = false;
        }
        units = own_units;
        pci_data_end = npde.saturating_add(npde_len);
    }

    if units == 0 && !last {
        return Err(Error::invalid("a ROM image's length", 0));
    }
    Ok(Image {
        code_type,
        len: units.saturating_mul(IMAGE_UNIT),
        last,
        pci_data,
        pci_data_end,
    })
}
