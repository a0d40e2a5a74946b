// SPDX-License-Identifier: GPL-2.0

//! Tracks the recovery action that the firmware requests for the GPU, such as a reset or a reboot.
//!
//! The action is derived as in NVIDIA's `_gpuRefreshRecoveryActionInLock`. User space carries it
//! out, because only user space knows whether the work on the GPU's peers can be stopped.

use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

use crate::{
    abi::raw,
    gpu::{is_denied, regs, Gpu},
    sys::notify,
};

/// Whether any firmware has asked for a host reboot. This applies to every GPU, and no reset clears
/// it.
static REBOOT: Atomic<bool> = Atomic::new(false);

/// The action that the GPU needs in order to recover (`NV2080_CTRL_GPU_RECOVERY_ACTION`).
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    None,
    Reset,
    DrainPeers,
    DrainAndReset,
    Reboot,
}

impl Action {
    /// Returns the uevent variable that announces this action.
    pub(crate) fn uevent(self) -> &'static CStr {
        match self {
            Self::None => c"NVGSP_RECOVERY_ACTION=none",
            Self::Reset => c"NVGSP_RECOVERY_ACTION=reset",
            Self::DrainPeers => c"NVGSP_RECOVERY_ACTION=drain-peers",
            Self::DrainAndReset => c"NVGSP_RECOVERY_ACTION=drain-and-reset",
            Self::Reboot => c"NVGSP_RECOVERY_ACTION=reboot",
        }
    }

    /// Returns the action's name for sysfs and the kernel log.
    pub(crate) fn name(self) -> &'static str {
        notify::uevent_value(self.uevent())
    }

    /// Returns the action's number and description as they appear in Xid 154, where log monitors
    /// match them.
    pub(crate) fn in_xid(self) -> &'static str {
        match self {
            Self::None => "0x0 (None)",
            Self::Reset => "0x1 (GPU Reset Required)",
            Self::Reboot => "0x2 (Node Reboot Required)",
            Self::DrainPeers => "0x3 (Drain P2P)",
            Self::DrainAndReset => "0x4 (Drain and Reset)",
        }
    }
}

/// Tracks one of the bits in the GPU's `RESET_MARKS` register, each of which requests a reset.
struct Mark {
    /// Whether the bit was set when it was last read during the current boot.
    seen: Atomic<bool>,
    stands: Atomic<bool>,
}

impl Mark {
    fn new() -> Self {
        Self {
            seen: Atomic::new(false),
            stands: Atomic::new(false),
        }
    }

    /// Records whether the bit is set now.
    ///
    /// A bit that is cleared while the firmware runs withdraws the request. A bit that vanishes
    /// between two boots, as it may during a system sleep, does not.
    fn update(&self, is_there: bool) {
        if self.seen.xchg(is_there, Relaxed) || is_there {
            self.stands.store(is_there, Relaxed);
        }
    }
}

/// Sets or clears the GPU's "reset required" bit, and returns whether the bit changed.
pub(super) fn write_reset_mark(gpu: &Gpu, set: bool) -> Result<bool> {
    let marks = gpu.read::<regs::RESET_MARKS>()?;
    let changes = !is_denied(marks.into()) && marks.reset() != set;
    if changes {
        gpu.write(marks.with_reset(set));
    }
    Ok(changes)
}

/// The recovery actions that one GPU's firmware has requested since the last reset.
pub(crate) struct Recovery {
    reset: Mark,
    drain_and_reset: Mark,
    drain_peers: Atomic<bool>,
}

impl Recovery {
    pub(super) fn new() -> Self {
        Self {
            reset: Mark::new(),
            drain_and_reset: Mark::new(),
            drain_peers: Atomic::new(false),
        }
    }

    pub(super) fn restart(&self) {
        self.reset.seen.store(false, Relaxed);
        self.drain_and_reset.seen.store(false, Relaxed);
    }

    pub(super) fn clear(&self) {
        self.reset.stands.store(false, Relaxed);
        self.drain_and_reset.stands.store(false, Relaxed);
        self.drain_peers.store(false, Relaxed);
    }

    /// Applies a recovery action event from the firmware. Returns false if its kind is unknown.
    pub(crate) fn note(&self, gpu: &Gpu, event: raw::gsp_recovery_action) -> Result<bool> {
        match event.kind {
            raw::GSP_RECOVERY_REFRESH => {}
            raw::GSP_RECOVERY_DRAIN_P2P => self.drain_peers.store(event.value != 0, Relaxed),
            raw::GSP_RECOVERY_REBOOT => REBOOT.store(event.value != 0, Relaxed),
            _ => return Ok(false),
        }
        self.refresh(gpu).map(|()| true)
    }

    /// Requests a reset by setting the GPU's register bit, which the firmware and the next driver
    /// can also see.
    pub(crate) fn mark_for_reset(&self, gpu: &Gpu) -> Result {
        write_reset_mark(gpu, true)?;
        self.reset.update(true);
        Ok(())
    }

    /// Reads the GPU's register bits that request a reset. These bits survive an unload of the
    /// firmware.
    pub(crate) fn refresh(&self, gpu: &Gpu) -> Result {
        let marks = gpu.read::<regs::RESET_MARKS>()?;
        if !is_denied(marks.into()) {
            let can_drain = gpu.family().has_drain_mark;
            self.reset.update(marks.reset());
            self.drain_and_reset
                .update(can_drain && marks.drain_and_reset());
        }
        Ok(())
    }

    /// Returns the most severe action that is currently requested. If the GPU has `failed`, this is
    /// at least a reset.
    pub(crate) fn action(&self, failed: bool) -> Action {
        if REBOOT.load(Relaxed) {
            Action::Reboot
        } else if failed || self.reset.stands.load(Relaxed) {
            Action::Reset
        } else if self.drain_and_reset.stands.load(Relaxed) {
            Action::DrainAndReset
        } else if self.drain_peers.load(Relaxed) {
            Action::DrainPeers
        } else {
            Action::None
        }
    }
}
