// SPDX-License-Identifier: GPL-2.0

//! Describes a falcon program to the loaders: which parts of its image go where, and how to start
//! it.

use super::{bytes, Error, Result};

/// The unit of IMEM tags and of DMA transfers, in bytes.
pub(crate) const BLOCK: usize = 256;

/// A falcon's IMEM and DMEM offsets and its code addresses have 24 bits.
const ADDRESS_SPACE: usize = 1 << 24;

/// The method by which a chip loads programs into its falcons.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Transfer {
    /// The host writes each word (Turing, GA100).
    Pio,
    /// The falcon fetches the program by DMA, and its boot ROM checks the signature (GA10x, Ada).
    Dma,
}

/// The falcon memory into which a segment is loaded.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Memory {
    /// Instruction memory.
    Imem {
        /// The code address of the first block, divided by [`BLOCK`].
        tag: u32,
        /// Whether the blocks are marked secure.
        secure: bool,
    },
    /// Data memory.
    Dmem,
}

/// A contiguous part of a program's image that is loaded into one falcon memory.
///
/// # Invariants
///
/// In a [`Program`], a segment is not empty and lies inside the image. Its destination range and
/// its code addresses fit in 24 bits. `offset`, `len` and `destination` are multiples of 4, and
/// multiples of [`BLOCK`] if the program is loaded by DMA. A destination in IMEM is always a
/// multiple of [`BLOCK`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Segment {
    /// The memory into which the segment is loaded.
    pub(crate) memory: Memory,
    /// The segment's offset in the image.
    pub(crate) offset: usize,
    /// The segment's length in bytes.
    pub(crate) len: usize,
    /// The byte offset in IMEM or DMEM to which the segment is loaded.
    pub(crate) destination: u32,
}

impl Segment {
    /// A placeholder for the unused entries in the segment array of a [`Program`].
    const EMPTY: Self = Self {
        memory: Memory::Dmem,
        offset: 0,
        len: 0,
        destination: 0,
    };

    /// Creates a segment of code that is linked at `address`.
    pub(super) fn code(
        offset: usize,
        len: usize,
        destination: usize,
        address: usize,
        secure: bool,
    ) -> Result<Self> {
        bytes::aligned("an IMEM offset", destination, BLOCK)?;
        bytes::aligned("a code address", address, BLOCK)?;
        bytes::range("the code's address range", address, len, ADDRESS_SPACE)?;
        let tag = bytes::narrow("a code tag", address / BLOCK)?;
        Ok(Self {
            memory: Memory::Imem { tag, secure },
            ..Self::data(offset, len, destination)?
        })
    }

    /// Creates a segment of data.
    pub(super) fn data(offset: usize, len: usize, destination: usize) -> Result<Self> {
        bytes::range("a segment's destination", destination, len, ADDRESS_SPACE)?;
        Ok(Self {
            memory: Memory::Dmem,
            offset,
            len,
            destination: bytes::narrow("a segment's destination", destination)?,
        })
    }
}

/// What the boot ROM needs to check a program's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BootRom {
    /// The DMEM offset of the signature.
    pub(crate) signature: u32,
    /// The mask of the engines that may run the program.
    pub(crate) engine_mask: u32,
    /// The ID that distinguishes this program from the others that run on the same engine.
    pub(crate) ucode_id: u8,
}

/// Describes how to load and start a falcon program. The caller owns the program's image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Program {
    segments: [Segment; 3],
    /// The code address at which the falcon starts.
    pub(crate) boot_vector: u32,
    /// The boot ROM's parameters. This is `Some` if and only if the program is loaded by DMA.
    pub(crate) boot_rom: Option<BootRom>,
}

impl Program {
    /// Creates a program from `parts`, and checks that they fit an image of `image_len` bytes. If
    /// the program is loaded by DMA, the length of each part is rounded up to whole blocks.
    pub(super) fn new<const N: usize>(
        parts: [Segment; N],
        image_len: usize,
        boot_vector: usize,
        boot_rom: Option<BootRom>,
    ) -> Result<Self> {
        const { assert!(N <= 3) };
        let unit = if boot_rom.is_some() { BLOCK } else { 4 };
        let mut segments = [Segment::EMPTY; 3];
        for (segment, mut part) in segments.iter_mut().zip(parts) {
            if boot_rom.is_some() {
                part.len = bytes::round_up(part.len, BLOCK);
            }
            if part.len == 0 {
                return Err(Error::invalid("a segment's length", 0));
            }
            bytes::aligned("a segment's offset", part.offset, unit)?;
            bytes::aligned("a segment's length", part.len, unit)?;
            bytes::aligned("a segment's destination", part.destination as usize, unit)?;
            bytes::range("a segment", part.offset, part.len, image_len)?;
            *segment = part;
        }
        Ok(Self {
            segments,
            boot_vector: bytes::narrow("the boot vector", boot_vector)?,
            boot_rom,
        })
    }

    /// Returns the segments in the order in which they must be loaded.
    pub(crate) fn segments(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(|segment| segment.len != 0)
    }
}
