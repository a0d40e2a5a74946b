// SPDX-License-Identifier: GPL-2.0

//! `gsp`: the GSP's firmware, with one signature for each family of chips.

use super::{elf, Error, Result, Source};
use core::ops::Range;

/// Where the file keeps what the GPU needs. Both ranges are inside the file and not empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Sections {
    /// The firmware itself (`.fwimage`).
    pub(crate) image: Range<usize>,
    /// Its signature for this chip.
    pub(crate) signature: Range<usize>,
}

impl Sections {
    /// Finds the image and the section named `signature`, such as `.fwsignature_ga10x`, provided
    /// that `file` holds firmware `version`. Reads only headers and names, 64 bytes at most at once.
    pub(crate) fn parse(
        file: &mut dyn Source,
        signature: &'static str,
        version: &'static str,
    ) -> Result<Self> {
        // The version comes first: that it is wrong explains any missing section.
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
