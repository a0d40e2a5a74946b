// SPDX-License-Identifier: GPL-2.0

//! The wrapper that linux-firmware puts around Booter and both bootloaders.

use super::{bytes, Error, Result};

/// The first word: NVIDIA's PCI vendor id.
const MAGIC: usize = 0x10de;

/// An unwrapped file.
pub(super) struct Container<'a> {
    /// The file offset of the header that describes `data`.
    pub(super) header: usize,
    /// The image, which ends the file.
    pub(super) data: &'a [u8],
}

impl<'a> Container<'a> {
    /// Unwraps `file`.
    pub(super) fn parse(file: &'a [u8]) -> Result<Self> {
        // The total size is rounded up past the end of the file, so it proves nothing.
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
