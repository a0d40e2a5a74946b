// SPDX-License-Identifier: GPL-2.0

//! Parses the `gsp` file, which holds the GSP's firmware and one signature for each chip family.

use super::{elf, Error, Result, Source};
use core::ops::Range;

/// The ranges of the file that the GPU needs. Both are inside the file, and neither is empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sections {
    /// The firmware itself (`.fwimage`).
    pub(crate) image: Range<usize>,
    /// The firmware's signature for this chip family.
    pub(crate) signature: Range<usize>,
}

impl Sections {
    /// Checks that `file` holds firmware `version`, and finds the image and the section named
    /// `signature`, such as `.fwsignature_ga10x`. Reads only headers and names, in pieces of at
    /// most 64 bytes.
    pub(crate) fn parse(
        file: &mut dyn Source,
        signature: &'static str,
        version: &'static str,
    ) -> Result<Self> {
        // Check the version first, because a wrong version is a clearer error than a missing
        // section.
        let [label] = elf::find(file, &elf::ELF64, [".fwversion"])?;
        let found = elf::text(file, label.offset, label.len)?;
        if found.bytes() != version.as_bytes() {
            return Err(Error::Version {
                found,
                expected: version,
            });
        }
        let [image, signature] = elf::find(file, &elf::ELF64, [".fwimage", signature])?;
        Ok(Self {
            image: image.range(),
            signature: signature.range(),
        })
    }
}
