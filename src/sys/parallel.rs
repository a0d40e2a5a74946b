// SPDX-License-Identifier: GPL-2.0

//! Runs two closures in parallel.

use kernel::prelude::*;

use super::helpers;

/// Converts a closure to a C function pointer and the argument to call it with.
fn erase<F: FnMut()>(closure: &mut F) -> (unsafe extern "C" fn(*mut c_void), *mut c_void) {
    /// Calls the closure that `data` points to.
    ///
    /// # Safety
    ///
    /// `data` points to an `F` that nothing else uses during the call.
    unsafe extern "C" fn call<F: FnMut()>(data: *mut c_void) {
        // SAFETY: By this function's contract.
        let closure = unsafe { &mut *data.cast::<F>() };
        closure();
    }
    (call::<F>, core::ptr::from_mut(closure).cast())
}

/// Runs `aside` in a work item and `here` in this task, once each, and waits for both.
pub(crate) fn join<A: Send, H>(
    mut aside: impl FnMut() -> Result<A> + Send,
    mut here: impl FnMut() -> Result<H>,
) -> (Result<A>, Result<H>) {
    let (mut first, mut second) = (Err(EAGAIN), Err(EAGAIN));
    let (mut run_aside, mut run_here) = (|| first = aside(), || second = here());
    let ((aside, aside_data), (here, here_data)) = (erase(&mut run_aside), erase(&mut run_here));
    // SAFETY: Each function gets its own closure, and has returned before this call does. All that
    // `run_aside` borrows is `Send`.
    unsafe { helpers::nvgsp_parallel_join(Some(aside), aside_data, Some(here), here_data) };
    (first, second)
}
