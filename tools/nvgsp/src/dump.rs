// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A parser for the device coredump (`struct nvgsp_dump_header`) that the driver writes when a GPU
//! fails.

use crate::bytes::{string_at, u32_at};
use std::fmt;

const MAGIC: &[u8] = b"NVGSPDMP";
const HEADER: usize = 16;
const SECTION_HEADER: usize = 24;

/// The newest format that this crate reads.
pub const VERSION: u32 = 1;

/// One named part of a dump.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Section<'a> {
    /// The section's name, such as "state".
    pub name: String,
    /// The section's contents, without padding.
    pub data: &'a [u8],
}

/// A dump, split into its sections.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Dump<'a> {
    /// The version of the dump's format.
    pub version: u32,
    /// The sections, in the order in which the file has them.
    pub sections: Vec<Section<'a>>,
}

/// The reason why a dump could not be parsed.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Error {
    /// The data does not start with a dump header.
    NotADump,
    /// The dump has this format version, which is not supported.
    Version(u32),
    /// The data ends in the middle of this section. Sections are numbered from 1.
    Truncated(u32),
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NotADump => write!(
                f,
                "not an nvgsp dump: it does not start with an NVGSPDMP header"
            ),
            Self::Version(version) => write!(
                f,
                "the dump has format version {version}, and only {VERSION} is known"
            ),
            Self::Truncated(section) => write!(f, "the dump is cut short in section {section}"),
        }
    }
}

impl std::error::Error for Error {}

impl<'a> Dump<'a> {
    /// Checks the header of a dump, and splits the dump into its sections.
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        let (true, Some(version), Some(count)) = (
            bytes.starts_with(MAGIC),
            u32_at(bytes, 8),
            u32_at(bytes, 12),
        ) else {
            return Err(Error::NotADump);
        };
        if version != VERSION {
            return Err(Error::Version(version));
        }
        let mut rest = &bytes[HEADER..];
        let sections = (1..=count)
            .map(|number| take_section(&mut rest).ok_or(Error::Truncated(number)))
            .collect::<Result<_, _>>()?;
        Ok(Self { version, sections })
    }

    /// Returns the contents of the section called `name`.
    pub fn section(&self, name: &str) -> Option<&'a [u8]> {
        self.sections
            .iter()
            .find(|section| section.name == name)
            .map(|section| section.data)
    }
}

fn take_section<'a>(rest: &mut &'a [u8]) -> Option<Section<'a>> {
    let (header, body) = rest.split_at_checked(SECTION_HEADER)?;
    let size = u32_at(header, 16)? as usize;
    let (padded, after) = body.split_at_checked(size.checked_next_multiple_of(8)?)?;
    *rest = after;
    Some(Section {
        name: string_at(header, 0, 16)?,
        data: &padded[..size],
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    const SAMPLE: &[u8] = b"NVGSPDMP\x01\0\0\0\x02\0\0\0\
        state\0\0\0\0\0\0\0\0\0\0\0\x05\0\0\0\0\0\0\0a: b\n\0\0\0\
        sixteen-letters!\0\0\0\0\0\0\0\0";

    #[test]
    fn sections_lose_their_padding() {
        let dump = Dump::parse(SAMPLE).unwrap();
        assert_eq!(dump.section("state"), Some(&b"a: b\n"[..]));
        assert_eq!(dump.section("sixteen-letters!"), Some(&[][..]));
        assert_eq!(dump.section("rpcs"), None);
    }

    #[test]
    fn every_truncation_names_its_place() {
        for len in 0..SAMPLE.len() {
            let expected = match len {
                0..16 => Error::NotADump,
                16..48 => Error::Truncated(1),
                _ => Error::Truncated(2),
            };
            assert_eq!(Dump::parse(&SAMPLE[..len]), Err(expected), "{len}");
        }
    }

    #[test]
    fn wild_header_fields_are_refused() {
        for (offset, expected) in [
            (8, Error::Version(u32::MAX)),
            (12, Error::Truncated(3)),
            (32, Error::Truncated(1)),
        ] {
            let mut bytes = SAMPLE.to_vec();
            bytes[offset..offset + 4].fill(0xff);
            assert_eq!(Dump::parse(&bytes), Err(expected));
        }
    }
}
