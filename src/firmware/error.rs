// SPDX-License-Identifier: GPL-2.0

//! Why a VBIOS or a firmware file was refused.

use core::fmt;

/// A refusal. The caller says which file, or that it was the VBIOS; the text says the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// `len` bytes at `offset` do not lie within the `limit` bytes that should hold them.
    OutOfBounds {
        what: &'static str,
        offset: usize,
        len: usize,
        limit: usize,
    },
    /// A field holds a value that the format does not allow.
    Invalid { what: &'static str, value: usize },
    /// An offset or a length is not a multiple of `align`.
    Misaligned {
        what: &'static str,
        value: usize,
        align: usize,
    },
    /// The file does not start as a file of its `kind` does.
    Magic { kind: &'static str, found: u32 },
    /// The [`Source`](super::Source) failed.
    Read { offset: usize, errno: i32 },
    /// An ELF section is missing or empty.
    NoSection { name: &'static str },
    /// An ELF section does not match its CRC-32.
    Checksum {
        name: &'static str,
        stored: u32,
        computed: u32,
    },
    /// The GSP firmware is not the version that the driver speaks to.
    Version { found: Text, expected: &'static str },
    /// No signature suits the chip's fuses. Bit `n` of `signed` stands for fuse version `n`.
    NoSignature { version: u32, signed: u32 },
    /// There is no PCI ROM at `offset` of the PROM window, which reads `found`.
    NoRom { offset: usize, found: u32 },
    /// The VBIOS's chain of images stops at `offset`, before its end.
    CutShort { offset: usize },
    /// The VBIOS lacks one of the tables that lead to FWSEC.
    NoFwsec { missing: &'static str },
}

impl Error {
    /// Refuses the `value` of the field `what`.
    pub(super) fn invalid(what: &'static str, value: usize) -> Self {
        Self::Invalid { what, value }
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::OutOfBounds {
                what,
                offset,
                len,
                limit,
            } => write!(
                f,
                "truncated or corrupt: {what} needs {len} bytes at offset {offset}, \
                 but there are only {limit} in all"
            ),
            Self::Invalid { what, value } => {
                write!(f, "corrupt or unsupported: {what} is {value:#x}")
            }
            Self::Misaligned { what, value, align } => {
                write!(
                    f,
                    "corrupt: {what} is {value:#x}, not a multiple of {align}"
                )
            }
            Self::Magic { kind, found } => {
                write!(f, "not {kind}: it starts with {found:#010x}")
            }
            Self::Read { offset, errno } => {
                write!(f, "reading at offset {offset} failed with error {errno}")
            }
            Self::NoSection { name } => write!(
                f,
                "section {name} is missing or empty: the file is corrupt or for another chip"
            ),
            Self::Checksum {
                name,
                stored,
                computed,
            } => write!(
                f,
                "corrupt: section {name} has CRC-32 {computed:#010x}, not {stored:#010x}"
            ),
            Self::Version { found, expected } => write!(
                f,
                "it holds firmware version \"{found}\", but the driver needs {expected}"
            ),
            Self::NoSignature { version, signed } => write!(
                f,
                "no signature for this GPU's fuse version {version} (signed versions: mask \
                 {signed:#x}): the image is too old or for another board"
            ),
            Self::NoRom { offset, found } => write!(
                f,
                "no PCI ROM at offset {offset:#x}, which reads {found:#010x}: \
                 the flash is blank or unreadable"
            ),
            Self::CutShort { offset } => write!(
                f,
                "the ROM is cut short at offset {offset:#x} and has no FWSEC to use \
                 (a copy of the PCI rom file is incomplete: use the whole flash)"
            ),
            Self::NoFwsec { missing } => write!(f, "the ROM has no FWSEC: it lacks {missing}"),
        }
    }
}

/// A short string from a file. It prints with everything but plain ASCII escaped.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Text(pub(super) [u8; Self::CAPACITY]);

impl Text {
    /// The most bytes kept.
    pub(super) const CAPACITY: usize = 32;

    /// The bytes before the first NUL.
    pub(super) fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes().escape_ascii().fmt(f)
    }
}
