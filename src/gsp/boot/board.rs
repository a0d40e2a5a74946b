// SPDX-License-Identifier: GPL-2.0

//! Checks that the GPU is ready and unused before a boot, and resets it if it is in use.

use kernel::prelude::*;

use super::{reset::reset, Method, Times};
use crate::{
    gpu::{
        fail,
        memory::{self, Wpr2},
        reset::{FirstStep, Outcome, Reset},
        Gpu,
    },
    sys::pci::DeviceLocked,
};

/// Whether a GPU is free to be booted.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Occupancy {
    Idle,
    /// WPR2, the firmware's protected region of VRAM, still exists from an earlier boot.
    InUse,
}

/// Waits until the GPU is ready, and returns whether it is in use. If the GPU is idle, this also
/// runs the read-only preparation of `method`. Nothing is written to the GPU.
pub(super) fn inspect(gpu: &Gpu, times: &Times, method: &mut dyn Method) -> Result<Occupancy> {
    times.step("board", || {
        gpu.wait_until_reachable()?;
        method.wait_until_ready(gpu)
    })?;
    // Read the VRAM size first. Its register is next to WPR2's, and gives the clearer error if they
    // are all unreadable.
    memory::vram_size(gpu)?;
    match memory::wpr2(gpu)? {
        Wpr2::Down => method
            .prepare_read_only(gpu, times)
            .map(|()| Occupancy::Idle),
        Wpr2::Up => Ok(Occupancy::InUse),
        Wpr2::Hidden => Err(fail!(
            gpu,
            EOPNOTSUPP,
            "WPR2's registers are hidden: turn confidential computing off, or try a power cycle"
        )),
    }
}

/// Resets a GPU that an earlier firmware still occupies, and checks that the GPU is idle
/// afterwards.
pub(super) fn reclaim(
    gpu: &Gpu,
    times: &Times,
    method: &mut dyn Method,
    locked: &DeviceLocked<'_>,
    report: &dyn Fn(Reset),
) -> Result {
    dev_notice!(
        gpu.dev(),
        "an earlier firmware still occupies the GPU (WPR2 is up); resetting the GPU\n"
    );
    gpu.pci.evict_framebuffer()?;
    let step = || reset(gpu, method, FirstStep::Function, locked, report);
    match times.step("reset", step)?.outcome {
        Outcome::Unavailable => return Err(EOPNOTSUPP),
        Outcome::Failed => return Err(EIO),
        _ => {}
    }
    match inspect(gpu, times, method)? {
        Occupancy::Idle => Ok(()),
        Occupancy::InUse => Err(fail!(
            gpu,
            EBUSY,
            "WPR2 is still up after a reset; the GPU needs a power cycle"
        )),
    }
}
