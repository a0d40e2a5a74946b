// SPDX-License-Identifier: GPL-2.0

//! The BPF hook, with which an administrator can deny fwctl requests. It is implemented in
//! `hook.c`.

use kernel::{error::to_result, prelude::*};

use super::{helpers, pci::Function};

/// Allows BPF programs to attach to the hook. Call this once, during module initialisation.
///
/// In a kernel without BPF or BTF this succeeds, but no program can attach. Unloading the module
/// removes the registration.
pub(crate) fn register() -> Result {
    // SAFETY: This function has no preconditions.
    to_result(unsafe { helpers::nvgsp_hook_register() })
}

/// Passes a request to the attached BPF programs. Fails with `EACCES` if a program denies it.
pub(crate) fn check(pci: &Function, control: u32, scope: u32, params: &[u8]) -> Result {
    let size = u32::try_from(params.len())?;
    let (dev, params) = (pci.raw_device(), params.as_ptr().cast());
    // SAFETY: `dev` and the `size` bytes of `params` are borrowed for the call. The hook keeps
    // neither pointer, and a tracing program can only read through them.
    let allowed = unsafe { helpers::nvgsp_hook_allows(dev, control, scope, params, size) };
    allowed.then_some(()).ok_or(EACCES)
}
