// SPDX-License-Identifier: GPL-2.0

//! Reads the three module parameters from `params.c` that never change after the module is loaded.

use super::helpers;

/// Returns the module parameter `max_scope`.
pub(crate) fn max_scope() -> u32 {
    // SAFETY: This function has no preconditions.
    unsafe { helpers::nvgsp_params_max_scope() }
}

/// Returns the module parameter `rpc_timeout_ms`.
pub(crate) fn rpc_timeout_ms() -> u32 {
    // SAFETY: This function has no preconditions.
    unsafe { helpers::nvgsp_params_rpc_timeout_ms() }
}

/// Returns the module parameter `auto_recover`.
pub(crate) fn auto_recover() -> bool {
    // SAFETY: This function has no preconditions.
    unsafe { helpers::nvgsp_params_auto_recover() }
}
