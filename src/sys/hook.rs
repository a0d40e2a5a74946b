// SPDX-License-Identifier: GPL-2.0

//! The BPF hook, through which an administrator can deny requests. `hook.c` has the other side.

use core::ptr;
use kernel::{device::Device, error::to_result, prelude::*};

unsafe extern "C" {
    safe fn nvgsp_hook_register() -> c_int;
    fn nvgsp_hook_allows(
        dev: *const c_void,
        control: u32,
        scope: u32,
        params: *const u8,
        size: u32,
    ) -> bool;
}

/// Lets programs attach to the hook. Call it once, while the module initialises.
///
/// Without BPF or BTF it succeeds, and nothing can attach. Unloading the module undoes it.
pub(crate) fn register() -> Result {
    to_result(nvgsp_hook_register())
}

/// Shows a request to the attached programs. Fails with `EACCES` if one denies it.
pub(crate) fn check(dev: &Device, control: u32, scope: u32, params: &[u8]) -> Result {
    let size = u32::try_from(params.len())?;
    // CAST: `Device` is a transparent wrapper of `struct device`.
    let dev = ptr::from_ref(dev).cast();
    // SAFETY: `dev` and the `size` bytes of `params` are borrowed for the call. The hook keeps
    // neither pointer, and a tracing program can only read through them.
    let allowed = unsafe { nvgsp_hook_allows(dev, control, scope, params.as_ptr(), size) };
    allowed.then_some(()).ok_or(EACCES)
}
