// SPDX-License-Identifier: GPL-2.0

//! Waits until the board and the firmware have finished clearing VRAM after a reset.
//!
//! The board reports its progress in a register, and the firmware through a control. NVIDIA's
//! driver waits for neither signal, and either may be missing or stuck on a healthy board. Each
//! wait therefore has a timeout, and the wipe continues whatever the signal says.

use kernel::{prelude::*, time::Delta};

use super::{Phase, Session, Stop};
use crate::{gpu::is_denied, gsp::rm::vram, sys::wait::Deadline};

/// How long NVIDIA's gpu-admin-tools gives a board to clear its memory.
const CLEAR_TIMEOUT: Delta = Delta::from_secs(5);
const POLL: Delta = Delta::from_millis(20);

/// The last value of one of the two signals that report whether VRAM has been cleared.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Signal {
    #[default]
    NotAsked,
    Done,
    Busy,
    Unsupported,
}

/// The state of the clearing at the end of a wait.
#[derive(Clone, Copy, Default)]
pub(super) struct Clearing {
    /// The register in which the board says that it has cleared its memory.
    pub(super) flag: Signal,
    /// The status of the firmware's scrubber, which clears the VRAM that some boards leave
    /// uncleared.
    pub(super) scrubber: Signal,
}

/// Polls until `is_done` returns anything but `Some(false)`, or until `end`.
fn poll(
    session: &impl Session,
    end: Deadline,
    is_done: impl Fn() -> Result<Option<bool>, Stop>,
) -> Result<Signal, Stop> {
    loop {
        let is_late = end.has_passed();
        match is_done()? {
            None => return Ok(Signal::Unsupported),
            Some(true) => return Ok(Signal::Done),
            Some(false) if is_late => return Ok(Signal::Busy),
            Some(false) => session.sleep_until(Deadline::after(POLL))?,
        }
    }
}

/// Returns the time by which the clearing should have finished, counted from the firmware's boot.
fn deadline(session: &impl Session) -> Result<Deadline, Stop> {
    Ok(Deadline::after(CLEAR_TIMEOUT - session.uptime()?))
}

impl Clearing {
    /// Waits until both the board and the firmware report that VRAM is cleared, or until a timeout.
    pub(super) fn wait(session: &impl Session, has_ecc: bool) -> Result<Self, Stop> {
        session.show_progress(Phase::Wait, 0, 0);
        let (gpu, mut end) = (session.gpu(), deadline(session)?);
        let flag = poll(session, end, || {
            let value = session.step(|_, _| gpu.read_at(gpu.family().clear_flag))?;
            Ok((!is_denied(value)).then_some(value == 1))
        })?;
        if flag == Signal::Busy {
            // The scrubber runs after the board's clearing, so give it a timeout of its own.
            end = end.extended(CLEAR_TIMEOUT);
        }
        let is_idle = || session.step(|rm, _| vram::scrubber_is_idle(rm));
        let scrubber = match gpu.family().firmware_scrubs() {
            true => poll(session, end, is_idle)?,
            false => Signal::NotAsked,
        };
        let clearing = Self { flag, scrubber };
        // A cell that has not been cleared has no valid check bits, so reading it is an ECC error.
        if has_ecc && clearing.is_silent() {
            Self::wait_blindly(session)?;
        }
        Ok(clearing)
    }

    /// Returns whether a signal is missing, so that the clearing may still be under way.
    pub(super) fn is_silent(self) -> bool {
        self.flag == Signal::Unsupported || self.scrubber == Signal::Unsupported
    }

    /// Sleeps until the clearing's timeout has passed, for when no signal reports its end.
    pub(super) fn wait_blindly(session: &impl Session) -> Result<(), Stop> {
        session.show_progress(Phase::Wait, 0, 0);
        session.sleep_until(deadline(session)?)
    }
}
