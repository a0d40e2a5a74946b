// SPDX-License-Identifier: GPL-2.0

//! Parses the common file header that linux-firmware gives to Booter and to both bootloaders.

use super::{bytes, Error, Result};

/// The first word of the file, which is NVIDIA's PCI vendor ID.
const MAGIC: usize = 0x10de;

/// The parts of a file that its common header points to.
pub(super) struct Container<'a> {
    /// The file offset of the header that describes `data`.
    pub(super) header: usize,
    /// The image, which is the last part of the file.
    pub(super) data: &'a [u8],
}

impl<'a> Container<'a> {
    /// Checks the common header of `file`, and finds the parts that it points to.
    pub(super) fn parse(file: &'a [u8]) -> Result<Self> {
        // The header's total size is rounded up past the end of the file, so it is not checked.
        let [magic, version, _total, header, offset, len] =
            bytes::words("the file header", file, 0)?;
        if magic != MAGIC {
            return Err(Error::Magic {
                kind: "an NVIDIA firmware file",
                found: magic as u32,
            });
        }
        if version != 1 {
            return Err(Error::invalid("the file format version", version));
        }
        if len == 0 {
            return Err(Error::invalid("the image size", len));
        }
        let data = bytes::slice("the image", file, offset, len)?;
        Ok(Self { header, data })
    }
}
