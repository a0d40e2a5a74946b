// SPDX-License-Identifier: GPL-2.0

//! Reads and sets the GPU's clock, which the firmware uses to timestamp its logs and the board's
//! records. The driver's timeouts do not depend on this clock.

use kernel::prelude::*;

use super::{chip::Clock, is_denied, regs, split, Gpu, Reg};
use crate::sys::time::wall_clock_ns;

/// Returns the GPU's time in nanoseconds.
pub(crate) fn read(gpu: &Gpu) -> Result<u64> {
    read_words::<regs::TIME_HIGH, regs::TIME_LOW>(gpu)?.ok_or(EIO)
}

fn read_words<High: Reg, Low: Reg>(gpu: &Gpu) -> Result<Option<u64>> {
    // Retry if the high word changed during the read. It changes only every four seconds, so three
    // tries are enough for a working timer.
    for _ in 0..3 {
        let high: u32 = gpu.read::<High>()?.into();
        let low: u32 = gpu.read::<Low>()?.into();
        if !is_denied(high) && high == gpu.read::<High>()?.into() {
            return Ok(Some((u64::from(high) << 32) | u64::from(low)));
        }
    }
    Ok(None)
}

/// Sets the GPU's time to the host's time, if the GPU allows that.
///
/// Returns the offset in nanoseconds that the firmware must add to the secure timer, or 0 on chips
/// without a secure timer.
pub(crate) fn synchronize(gpu: &Gpu) -> Result<u64> {
    match gpu.family().clock {
        Clock::Set => set(gpu).map(|()| 0),
        Clock::Offset { least_fsp } => set_offset(gpu, least_fsp),
    }
}

fn set(gpu: &Gpu) -> Result {
    let access = gpu.read::<regs::TIME_ACCESS>()?;
    if !is_denied(access.into()) && access.host_writes() {
        let (low, high) = split(wall_clock_ns());
        gpu.write(regs::TIME_HIGH::from(high));
        gpu.write(regs::TIME_LOW::from(low));
    }
    Ok(())
}

fn set_offset(gpu: &Gpu, least_fsp: u32) -> Result<u64> {
    let secure = read_words::<regs::SECURE_TIME_HIGH, regs::SECURE_TIME_LOW>(gpu)?;
    // If the host's clock is unset, it may be behind the secure timer. The boot continues anyway.
    let Some(offset) = secure.and_then(|secure| wall_clock_ns().checked_sub(secure)) else {
        return Ok(0);
    };
    let fsp = gpu.read::<regs::FSP_VERSION>()?;
    if !is_denied(fsp.into()) && *fsp.version() >= least_fsp {
        let (low, high) = split(offset);
        gpu.write(regs::TIME_OFFSET_HIGH::from(high));
        gpu.write(regs::TIME_OFFSET_LOW::from(low).with_update(true));
    }
    Ok(offset)
}
