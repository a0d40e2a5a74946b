// SPDX-License-Identifier: GPL-2.0

//! The status codes of the firmware's resource manager (RM).

use kernel::prelude::*;

use crate::abi::raw;

/// The status that the firmware returns for a command (`NV_STATUS`).
#[must_use]
#[derive(Clone, Copy)]
pub(crate) struct Status(pub(crate) u32);

impl Status {
    /// Combines a reply's RPC `result` with its status `word`, which is 0 for replies that have
    /// none. Fails with `EIO` if the result is a transport error.
    pub(super) fn of(result: u32, word: u32) -> Result<Self> {
        match (result, word) {
            // A transport error means that the command never reached RM.
            (raw::GSP_RESULT_TRANSPORT_BASE.., _) => Err(EIO),
            (result, raw::RM_OK) => Ok(Self(result)),
            (_, word) => Ok(Self(word)),
        }
    }

    /// The GPU does not support the requested feature.
    pub(crate) const NOT_SUPPORTED: Self = Self(raw::RM_ERR_NOT_SUPPORTED);

    pub(crate) fn is_ok(self) -> bool {
        self.0 == raw::RM_OK
    }

    /// Converts the status to `Ok`, or to the closest errno.
    pub(super) fn into_result(self) -> Result {
        match self.0 {
            raw::RM_OK => Ok(()),
            raw::RM_ERR_NO_MEMORY | raw::RM_ERR_INSUFFICIENT_RESOURCES => Err(ENOMEM),
            raw::RM_ERR_BUSY_RETRY | raw::RM_ERR_NOT_READY | raw::RM_ERR_TIMEOUT_RETRY => {
                Err(EAGAIN)
            }
            raw::RM_ERR_NOT_SUPPORTED => Err(EOPNOTSUPP),
            _ => Err(EIO),
        }
    }
}
