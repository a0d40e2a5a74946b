// SPDX-License-Identifier: GPL-2.0

//! Parses the `bootloader` file, which holds the RISC-V code that starts the GSP's firmware.

use super::{bytes, container::Container, Error, Result};

/// A parsed bootloader file (`RM_RISCV_UCODE_DESC`). The offsets lie within `image`.
#[derive(Clone, Copy)]
pub(crate) struct Bootloader<'a> {
    /// The bytes that are passed to the GPU.
    pub(crate) image: &'a [u8],
    /// Where the monitor's code starts.
    pub(crate) code_offset: u32,
    /// Where the monitor's data starts.
    pub(crate) data_offset: u32,
    /// Where the manifest starts.
    pub(crate) manifest_offset: u32,
    /// The value to write to the GSP's `APP_VERSION` register.
    pub(crate) app_version: u32,
}

impl<'a> Bootloader<'a> {
    /// Parses `file`.
    pub(crate) fn parse(file: &'a [u8]) -> Result<Self> {
        let Container { header, data } = Container::parse(file)?;
        // Version 5 of the descriptor only adds fields after those of version 4.
        let [version, .., app_version, manifest, manifest_len, dmem, dmem_len, code, code_len] =
            bytes::words::<14>("the bootloader's descriptor", file, header)?;
        if !matches!(version, 4 | 5) {
            return Err(Error::invalid("the descriptor's version", version));
        }
        let part = |what, offset, len| {
            bytes::range(what, offset, len, data.len())?;
            bytes::narrow(what, offset)
        };
        Ok(Self {
            image: data,
            code_offset: part("the monitor's code", code, code_len)?,
            data_offset: part("the monitor's data", dmem, dmem_len)?,
            manifest_offset: part("the manifest", manifest, manifest_len)?,
            app_version: bytes::narrow("the application version", app_version)?,
        })
    }
}
