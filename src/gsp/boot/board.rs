// SPDX-License-Identifier: GPL-2.0

//! Finding the board ready and unused, and making it so by a reset.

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

/// What a board that can be driven is doing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Found {
    Idle,
    /// An earlier firmware still has WPR2.
    InUse,
}

/// Waits for the board, checks it, and has `method` survey it if it is idle. This only reads.
pub(super) fn inspect(gpu: &Gpu, times: &Times, method: &mut dyn Method) -> Result<Found> {
    times.step("board", || {
        gpu.wait_until_reachable()?;
        method.wait_until_ready(gpu)
    })?;
    // WPR2's registers are next to this one, and it is the better one to blame.
    memory::vram_size(gpu)?;
    match memory::wpr2(gpu)? {
        Wpr2::Down => method.survey(gpu, times).map(|()| Found::Idle),
        Wpr2::Up => Ok(Found::InUse),
        Wpr2::Hidden => Err(fail!(
            gpu,
            EOPNOTSUPP,
            "WPR2's registers are hidden: turn confidential computing off, or try a power cycle"
        )),
    }
}

/// Takes a board that was found in use from its firmware.
pub(super) fn reclaim(
    gpu: &Gpu,
    times: &Times,
    method: &mut dyn Method,
    locked: &DeviceLocked<'_>,
    report: &dyn Fn(Reset),
) -> Result {
    dev_notice!(
        gpu.dev(),
        "WPR2 is up, left by an earlier firmware; resetting the GPU\n"
    );
    gpu.pci.evict_framebuffer()?;
    let step = || reset(gpu, method, FirstStep::Function, locked, report);
    match times.step("reset", step)?.outcome {
        Outcome::Unavailable => return Err(EOPNOTSUPP),
        Outcome::Failed => return Err(EIO),
        _ => {}
    }
    match inspect(gpu, times, method)? {
        Found::Idle => Ok(()),
        Found::InUse => Err(fail!(
            gpu,
            EBUSY,
            "WPR2 is still up after a reset; the GPU needs a power cycle"
        )),
    }
}
