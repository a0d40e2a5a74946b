// SPDX-License-Identifier: GPL-2.0

//! What several commands show of a GPU, as JSON and as text.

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

/// One part of a larger answer. It is `None` if this GPU or `max_scope` does not offer it.
pub fn if_offered<T>(part: std::result::Result<T, Error>) -> Result<Option<T>> {
    match part {
        Err(Error::AboveMaxScope { .. }) => Ok(None),
        part => if_supported(part),
    }
}

/// As [`if_offered`], for a part whose absence would be misread if `max_scope` were its cause.
pub fn if_supported<T>(part: std::result::Result<T, Error>) -> Result<Option<T>> {
    match part {
        Err(error) if error.is_unsupported() => Ok(None),
        part => Ok(Some(part?)),
    }
}
