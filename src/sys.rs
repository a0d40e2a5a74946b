// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for the kernel interfaces that the `kernel` crate does not provide.

pub(crate) mod aperture;
pub(crate) mod coredump;
pub(crate) mod dma;
pub(crate) mod driver;
pub(crate) mod fifo_lock;
pub(crate) mod files;
pub(crate) mod firmware;
pub(crate) mod fwctl;
pub(crate) mod hook;
pub(crate) mod hwmon;
pub(crate) mod irq;
pub(crate) mod notify;
pub(crate) mod parallel;
pub(crate) mod params;
pub(crate) mod pci;
pub(crate) mod pm;
pub(crate) mod text;
pub(crate) mod time;
pub(crate) mod wait;
pub(crate) mod workqueue;

mod helpers;

use kernel::prelude::*;

/// Returns the upper limit of user-space addresses.
pub(crate) fn user_address_limit() -> u64 {
    // CAST: The driver needs a 64-bit kernel.
    // SAFETY: It has no preconditions.
    unsafe { helpers::nvgsp_user_address_limit() as u64 }
}

/// Fills `bytes` from the kernel's random number generator.
pub(crate) fn fill_random(bytes: &mut [u8]) {
    // SAFETY: `bytes` is valid for writes of its whole length.
    unsafe { kernel::bindings::get_random_bytes(bytes.as_mut_ptr().cast(), bytes.len()) };
}

/// Converts a result to 0 or a negative errno, for returning to C.
fn errno(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}
