// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The exported functions, grouped by subject. NVIDIA's NVML API reference describes each function.

mod devices;
mod events;
mod fields;
mod identity;
mod memory;
mod nvlink;
mod pci;
mod processes;
mod sensors;
mod system;
mod unsupported;

use crate::error::{Error, Result};

/// Converts `value` to a smaller integer type. A value that does not fit is an error, so that a
/// wrong value from the firmware is never truncated.
fn narrow<T: TryFrom<U>, U>(value: U) -> Result<T> {
    T::try_from(value).or(Err(Error::Unknown))
}
