// SPDX-License-Identifier: GPL-2.0

//! The errors of the VBIOS and firmware file parsers.

use core::fmt;

/// The reason why a parser rejected its input. The message does not name the file or the VBIOS, so
/// the caller adds that.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// The `len` bytes at `offset` extend past the `limit` bytes that should contain them.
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
    /// The file does not start with the magic number of the expected `kind` of file.
    Magic { kind: &'static str, found: u32 },
    /// A read from the [`Source`](super::Source) failed.
    Read { offset: usize, errno: i32 },
    /// An ELF section is missing or empty.
    NoSection { name: &'static str },
    /// An ELF section does not match its CRC-32.
    Checksum {
        name: &'static str,
        stored: u32,
        computed: u32,
    },
    /// The GSP firmware is not the version that the driver supports.
    Version { found: Text, expected: &'static str },
    /// No signature matches the chip's fuse version. Bit `n` of `signed` is set if there is a
    /// signature for fuse version `n`.
    NoSignature { version: u32, signed: u32 },
    /// The flash holds the word `found` at `offset`, where a PCI ROM signature was expected.
    NoRom { offset: usize, found: u32 },
    /// The VBIOS is truncated: its chain of PCI ROM images stops at `offset`, before the last
    /// image.
    CutShort { offset: usize },
    /// The VBIOS lacks one of the tables that lead to FWSEC.
    NoFwsec { missing: &'static str },
}

impl Error {
    /// Returns the error for a field, named `what`, that holds the invalid `value`.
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

/// A short string from a file. Bytes other than printable ASCII are escaped when it is printed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Text(pub(super) [u8; Self::CAPACITY]);

impl Text {
    /// The maximum length in bytes. A longer string is truncated.
    pub(super) const CAPACITY: usize = 32;

    /// Returns the bytes before the first NUL.
    pub(super) fn bytes(&self) -> &[u8] {
        self.0.split(|&byte| byte == 0).next().unwrap_or_default()
    }
}

impl fmt::Display for Text {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.bytes().escape_ascii().fmt(f)
    }
}
