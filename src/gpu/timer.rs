// SPDX-License-Identifier: GPL-2.0

//! The GPU's clock, by which the firmware dates its logs. No wait of ours relies on it.

use kernel::prelude::*;

use super::{regs, Gpu};
use crate::sys::time::wall_clock_ns;

/// The GPU's time in nanoseconds.
pub(crate) fn read(gpu: &Gpu) -> Result<u64> {
    // The low word wraps every four seconds, so a working timer cannot disturb every try.
    for _ in 0..3 {
        let high = gpu.read::<regs::TIME_HIGH>()?.into_raw();
        let low = gpu.read::<regs::TIME_LOW>()?.into_raw();
        if gpu.read::<regs::TIME_HIGH>()?.into_raw() == high {
            return Ok((u64::from(high) << 32) | u64::from(low));
        }
    }
    Err(EIO)
}

/// Sets the GPU's time to the host's, where the host is allowed to.
pub(crate) fn synchronize(gpu: &Gpu) -> Result {
    if gpu.family().sets_time && gpu.read::<regs::TIME_ACCESS>()?.host_writes() {
        let (low, high) = super::split(wall_clock_ns());
        gpu.write(regs::TIME_HIGH::from(high));
        gpu.write(regs::TIME_LOW::from(low));
    }
    Ok(())
}
