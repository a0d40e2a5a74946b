// SPDX-License-Identifier: GPL-2.0

//! Counts the vGPU types that were uploaded to the firmware. The firmware's table of types has a
//! fixed size, and the firmware does not check for an overflow.

use kernel::prelude::*;

use super::Status;
use crate::abi::raw;

/// An upper bound on the number of vGPU types in the firmware's table.
#[derive(Default)]
pub(crate) struct TypeCount(usize);

impl TypeCount {
    /// Calls `send` to upload the types in `params`, and updates the count. Fails with `ENOSPC`,
    /// without sending, if the firmware's table could overflow.
    pub(crate) fn upload(
        &mut self,
        params: &mut [u8],
        send: impl FnOnce(&mut [u8]) -> Result<Status>,
    ) -> Result<Status> {
        let upload = raw::rm_vgpu_types::ref_from_bytes(params).map_err(|_| EINVAL)?;
        let kept = if upload.discard == 0 { self.0 } else { 0 };
        let total = kept.saturating_add(upload.count as usize);
        if total > upload.types.len() {
            return Err(ENOSPC);
        }
        let result = send(params);
        self.0 = match result {
            Ok(status) if status.is_ok() => total,
            Ok(_) => self.0,
            // The firmware may or may not have applied the upload, so assume the larger count.
            Err(_) => self.0.max(total),
        };
        result
    }
}
