// SPDX-License-Identifier: GPL-2.0

//! The module's parameters, which `params.c` declares. These three never change once it is loaded.

use super::helpers;

/// The parameter `max_scope`.
pub(crate) fn max_scope() -> u32 {
    // SAFETY: It has no preconditions.
    unsafe { helpers::nvgsp_params_max_scope() }
}

/// The parameter `rpc_timeout_ms`.
pub(crate) fn rpc_timeout_ms() -> u32 {
    // SAFETY: It has no preconditions.
    unsafe { helpers::nvgsp_params_rpc_timeout_ms() }
}

/// The parameter `auto_recover`.
pub(crate) fn auto_recover() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { helpers::nvgsp_params_auto_recover() }
}
