// SPDX-License-Identifier: GPL-2.0

//! Code that several commands share to show a GPU's data, as JSON and as text.

pub mod controls;
pub mod doctor;
pub mod dump;
pub mod health;
pub mod info;
pub mod logs;
pub mod moves;
pub mod pcie;
pub mod sensors;
pub mod status;
pub mod wipe;
pub mod xids;

use nvgsp::Error;
use nvgsp_host::failure::Result;

/// Converts an optional part of a command's result to `None` if the GPU does not support it or
/// `max_scope` forbids it. Other errors are returned.
pub fn if_offered<T>(part: std::result::Result<T, Error>) -> Result<Option<T>> {
    match part {
        Err(Error::AboveMaxScope { .. }) => Ok(None),
        part => if_supported(part),
    }
}

/// Converts an optional part of a command's result to `None` if the GPU does not support it. Unlike
/// with [`if_offered`], a refusal by `max_scope` is an error, since `None` would be misleading.
pub fn if_supported<T>(part: std::result::Result<T, Error>) -> Result<Option<T>> {
    match part {
        Err(error) if error.is_unsupported() => Ok(None),
        part => Ok(Some(part?)),
    }
}
