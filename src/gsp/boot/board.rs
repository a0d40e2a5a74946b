// SPDX-License-Identifier: GPL-2.0

//! Finding the board ready and unused, and making it so by a reset.

use kernel::prelude::*;

use super::{Method, Times};
use crate::{
    gpu::{
        fail,
        memory::{self, Wpr2},
        reset::{self, Outcome, Witness},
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
    report: &dyn Fn(Outcome),
) -> Result {
    dev_notice!(
        gpu.dev(),
        "WPR2 is up, left by an earlier firmware; resetting the GPU\n"
    );
    gpu.pci.evict_framebuffer()?;
    times.step("reset", || reset(gpu, method, locked, report))?;
    match inspect(gpu, times, method)? {
        Found::Idle => Ok(()),
        Found::InUse => Err(fail!(
            gpu,
            EBUSY,
            "WPR2 is still up after a reset; the GPU needs a power cycle"
        )),
    }
}

/// Resets the GPU, which stops every processor on it and takes WPR2 down, and tells `report` what
/// has come of that. A reset that has no effect is no error, since a boot may work all the same.
pub(super) fn reset(
    gpu: &Gpu,
    method: &mut dyn Method,
    locked: &DeviceLocked<'_>,
    report: &dyn Fn(Outcome),
) -> Result {
    gpu.check_security()?;
    let has_wpr2 = || memory::wpr2(gpu).is_ok_and(|wpr2| wpr2 == Wpr2::Up);
    let witness = Witness::set(gpu);
    let had_wpr2 = gpu.is_present() && has_wpr2();
    reset::function(gpu, locked).inspect_err(|&err| match err == EOPNOTSUPP {
        true => report(Outcome::Unavailable),
        false => report(Outcome::Failed),
    })?;

    let kept_state = match witness.and_then(|witness| witness.saw_reset(gpu)) {
        Some(saw_reset) => !saw_reset,
        // WPR2 means nothing until the board's own firmware has finished.
        None => had_wpr2 && method.wait_until_ready(gpu).is_ok() && has_wpr2(),
    };
    if kept_state {
        dev_warn!(gpu.dev(), "the reset has had no effect on the GPU\n");
        report(Outcome::Ineffective);
    } else {
        report(Outcome::Done);
    }
    Ok(())
}
