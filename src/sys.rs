// SPDX-License-Identifier: GPL-2.0

//! Safe wrappers for what the `kernel` crate lacks. All of the driver's `unsafe` is in here.

pub(crate) mod coredump;
pub(crate) mod dma;
pub(crate) mod driver;
pub(crate) mod files;
pub(crate) mod firmware;
pub(crate) mod fwctl;
pub(crate) mod hook;
pub(crate) mod hwmon;
pub(crate) mod irq;
pub(crate) mod pci;
pub(crate) mod text;
pub(crate) mod thread;
pub(crate) mod time;
pub(crate) mod turnstile;
pub(crate) mod wait;

mod helpers;

use kernel::prelude::*;

/// The highest address that a process can use.
pub(crate) fn user_address_limit() -> u64 {
    // CAST: The driver needs a 64-bit kernel.
    helpers::nvgsp_user_address_limit() as u64
}

/// A result as C wants it.
fn errno(result: Result) -> c_int {
    result.map_or_else(Error::to_errno, |()| 0)
}

/// A structure of zeros, built on the heap because it is too large for the stack.
pub(crate) fn zeroed_box<T: zerocopy::FromZeros>() -> Result<KBox<T>> {
    let zeros = KBox::<T>::new_uninit(GFP_KERNEL | __GFP_ZERO)?;
    // SAFETY: The memory is zeroed, and `FromZeros` promises that this makes a valid `T`.
    Ok(unsafe { zeros.assume_init() })
}
