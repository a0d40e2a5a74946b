// SPDX-License-Identifier: GPL-2.0

//! Loading a firmware file into a buffer of ours.

use kernel::{bindings, error::to_result, prelude::*};

use super::pci::Function;

/// Reads the file `name` to the front of `buf`, and gives its length.
///
/// `kernel::firmware::request_into_buf` keeps the length to itself.
pub(crate) fn read_into(pci: &Function, name: &CStr, buf: &mut [u8]) -> Result<usize> {
    // The loader takes a size of 0 to mean that it should allocate.
    if buf.is_empty() {
        return Err(EINVAL);
    }
    let mut firmware = core::ptr::null();
    // SAFETY: `pci` holds the device, `name` is a C string and `buf` is writable for its length.
    to_result(unsafe {
        bindings::request_firmware_into_buf(
            &mut firmware,
            name.as_char_ptr(),
            pci.raw_device(),
            buf.as_mut_ptr().cast(),
            buf.len(),
        )
    })?;
    // SAFETY: The request succeeded, so `firmware` is valid until this release, which leaves a
    // caller's buffer alone.
    unsafe {
        let len = (*firmware).size;
        bindings::release_firmware(firmware);
        Ok(len)
    }
}
