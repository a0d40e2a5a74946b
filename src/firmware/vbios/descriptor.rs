// SPDX-License-Identifier: GPL-2.0

//! Parses FWSEC's descriptor (`FALCON_UCODE_DESC_V2` and `_V3`), which says which parts of the ROM
//! make up FWSEC's image.

use super::reader::Reader;
use crate::firmware::{
    bytes,
    fuse::{self, Engine, Fuse},
    fwsec::Launch,
    gen_bootloader::Payload,
    program::{BootRom, Program, Segment, Transfer, BLOCK},
    Error, Result,
};

/// The name of the descriptor in error messages.
const WHAT: &str = "FWSEC's descriptor";

/// The size of a version 2 descriptor.
const V2_LEN: usize = 60;

/// The size of a version 3 descriptor without the signatures that follow it.
const V3_LEN: usize = 44;

/// The size of an RSA-3072 signature.
const SIGNATURE_LEN: usize = 384;

/// A range of bytes to copy from the ROM to FWSEC's image.
#[derive(Clone, Copy)]
pub(super) struct Part {
    rom: usize,
    pub(super) image: usize,
    pub(super) len: usize,
}

impl Part {
    /// Copies this part from `rom` to its place in `image`.
    pub(super) fn read(&self, rom: &mut Reader<'_>, image: &mut [u8]) -> Result<()> {
        let place = bytes::slice_mut("FWSEC", image, self.image, self.len)?;
        rom.read("FWSEC", self.rom, place)
    }

    /// Returns the pieces of this part that lie before and after `hole`. In the image, `hole` must
    /// lie inside this part.
    pub(super) fn around(&self, hole: &Self) -> [Self; 2] {
        let len = hole.image.saturating_sub(self.image);
        let skip = len.saturating_add(hole.len);
        let after = Self {
            rom: self.rom.saturating_add(skip),
            image: self.image.saturating_add(skip),
            len: self.len.saturating_sub(skip),
        };
        [Self { len, ..*self }, after]
    }
}

/// The signatures of a version 3 descriptor, ordered from the lowest fuse version to the highest.
#[derive(Clone, Copy)]
pub(super) struct Signatures {
    pub(super) fuse: Option<Fuse>,
    /// Bit `n` is set if there is a signature for fuse version `n`.
    versions: u32,
    /// Where the list starts in the ROM.
    offset: usize,
    len: usize,
    /// The offset in the image to which the selected signature is copied.
    slot: usize,
}

impl Signatures {
    /// Returns the location of the signature for a chip whose fuse register reads `fuse_value`.
    pub(super) fn select(&self, fuse_value: u32) -> Result<Part> {
        let version = fuse::version(self.fuse, fuse_value);
        if self.versions.checked_shr(version).unwrap_or(0) & 1 == 0 {
            return Err(Error::NoSignature {
                version,
                signed: self.versions,
            });
        }
        let index = (self.versions & fuse::below(version)).count_ones() as usize;
        let offset = index.saturating_mul(SIGNATURE_LEN);
        bytes::range("FWSEC's signature", offset, SIGNATURE_LEN, self.len)?;
        Ok(Part {
            rom: self.offset.saturating_add(offset),
            image: self.slot,
            len: SIGNATURE_LEN,
        })
    }
}

/// A validated FWSEC descriptor. The image that it describes consists of the code followed by the
/// data, each padded to whole blocks.
#[derive(Clone, Copy)]
pub(super) struct Descriptor {
    pub(super) code: Part,
    pub(super) data: Part,
    pub(super) image_len: usize,
    /// This is `None` for a version 2 descriptor, whose data already contains the signature.
    pub(super) signatures: Option<Signatures>,
    /// The offset of the interface table in the data.
    pub(super) interface: usize,
    pub(super) launch: Launch,
}

impl Descriptor {
    /// Reads the descriptor at `offset`.
    pub(super) fn read(rom: &mut Reader<'_>, offset: usize) -> Result<Self> {
        let header = rom.value::<4>(WHAT, offset, 0)?;
        let (has_version, version, len) = (header & 1 != 0, (header >> 8) & 0xff, header >> 16);
        match (has_version, version, len) {
            (true, 2, V2_LEN..) => Self::read_v2(rom, offset, len),
            (true, 3, V3_LEN..) => Self::read_v3(rom, offset, len),
            _ => Err(Error::invalid("the header of FWSEC's descriptor", header)),
        }
    }

    /// Fails if this FWSEC cannot be loaded with the chip's method, `transfer`.
    pub(super) fn check_transfer(&self, transfer: Transfer) -> Result<()> {
        let missing = match (self.launch, transfer) {
            (Launch::Bootloader(_), Transfer::Pio) | (Launch::Direct(_), Transfer::Dma) => {
                return Ok(())
            }
            (_, Transfer::Pio) => "the version 2 descriptor that this chip needs",
            (_, Transfer::Dma) => "the version 3 descriptor that this chip needs",
        };
        Err(Error::NoFwsec { missing })
    }

    /// Reads a version 2 descriptor of `len` bytes. The generic bootloader loads such a FWSEC.
    fn read_v2(rom: &mut Reader<'_>, offset: usize, len: usize) -> Result<Self> {
        let fields = rom.array::<36>(WHAT, offset, 16)?;
        let [interface, imem, code_len, address, secure, secure_len, data_offset, dmem, data_len] =
            bytes::words(WHAT, &fields, 0)?;

        // The generic bootloader can only load to offset 0 of IMEM and DMEM.
        if imem != 0 {
            return Err(Error::invalid("FWSEC's IMEM offset", imem));
        }
        if dmem != 0 {
            return Err(Error::invalid("FWSEC's DMEM offset", dmem));
        }
        let start = offset.saturating_add(len);
        let (code, data, image_len) = place(rom, start, code_len, data_offset, data_len)?;

        let plain_len = code_len
            .checked_sub(secure_len)
            .ok_or(Error::invalid("FWSEC's secure code size", secure_len))?;
        let secure = secure
            .checked_sub(address)
            .ok_or(Error::invalid("FWSEC's secure code address", secure))?;
        let secure_len = bytes::round_up(secure_len, BLOCK);
        bytes::range("FWSEC's secure code", secure, secure_len, data.image)?;

        let payload = Payload {
            plain_len: bytes::narrow(WHAT, plain_len)?,
            secure_offset: bytes::narrow(WHAT, secure)?,
            secure_len: bytes::narrow(WHAT, secure_len)?,
            data_offset: bytes::narrow(WHAT, data.image)?,
            data_len: bytes::narrow(WHAT, data_len)?,
        };
        Ok(Self {
            code,
            data,
            image_len,
            signatures: None,
            interface,
            launch: Launch::Bootloader(payload),
        })
    }

    /// Reads a version 3 descriptor. `len` includes the signatures that follow the descriptor.
    fn read_v3(rom: &mut Reader<'_>, offset: usize, len: usize) -> Result<Self> {
        let fields = rom.array::<32>(WHAT, offset, 4)?;
        let [stored_len, slot, interface, imem, code_len, address, dmem, data_len] =
            bytes::words(WHAT, &fields, 0)?;
        let engine_mask = u16::from_le_bytes(rom.array(WHAT, offset, 36)?);
        let [ucode_id] = rom.array(WHAT, offset, 38)?;
        let versions = u16::from_le_bytes(rom.array(WHAT, offset, 40)?);

        bytes::aligned("FWSEC's code size", code_len, BLOCK)?;
        let stored_len = bytes::round_up(stored_len, BLOCK);
        bytes::range("FWSEC's data", code_len, data_len, stored_len)?;
        bytes::range("FWSEC's signature", slot, SIGNATURE_LEN, data_len)?;
        let start = offset.saturating_add(len);
        let (code, data, image_len) = place(rom, start, code_len, code_len, data_len)?;

        let boot_rom = BootRom {
            signature: bytes::narrow(WHAT, slot)?,
            engine_mask: engine_mask.into(),
            ucode_id,
        };
        let parts = [
            Segment::code(0, code_len, imem, address, true)?,
            Segment::data(data.image, data_len, dmem)?,
        ];
        let signatures = Signatures {
            fuse: Fuse::new(Engine::Gsp, ucode_id),
            versions: versions.into(),
            offset: offset.saturating_add(V3_LEN),
            len: len.saturating_sub(V3_LEN),
            slot: data.image.saturating_add(slot),
        };
        Ok(Self {
            code,
            data,
            image_len,
            signatures: Some(signatures),
            interface,
            launch: Launch::Direct(Program::new(parts, image_len, address, Some(boot_rom))?),
        })
    }
}

/// Lays out an image from the code at ROM offset `start` and the data at `start + data_offset`.
/// Returns the code's part, the data's part and the length of the image.
fn place(
    rom: &Reader<'_>,
    start: usize,
    code_len: usize,
    data_offset: usize,
    data_len: usize,
) -> Result<(Part, Part, usize)> {
    if code_len == 0 {
        return Err(Error::invalid("FWSEC's code size", 0));
    }
    let code = Part {
        rom: start,
        image: 0,
        len: code_len,
    };
    let data = Part {
        rom: start.saturating_add(data_offset),
        image: bytes::round_up(code_len, BLOCK),
        len: data_len,
    };
    rom.check("FWSEC's code", code.rom, code.len)?;
    rom.check("FWSEC's data", data.rom, data.len)?;
    let image_len = data.image.saturating_add(bytes::round_up(data_len, BLOCK));
    Ok((code, data, image_len))
}
