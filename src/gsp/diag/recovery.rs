// SPDX-License-Identifier: GPL-2.0

//! What the firmware says that the GPU needs in order to be fit again.
//!
//! It is worked out as in NVIDIA's `_gpuRefreshRecoveryActionInLock`. Acting on it is left to user
//! space, which knows whether the GPU's peers can be drained.

use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Relaxed},
};

use crate::{
    abi::raw,
    gpu::{is_denied, regs, Gpu},
    sys::notify,
};

/// A request for a reboot is about the host, so it shows on every GPU and outlives a reset.
static REBOOT: Atomic<bool> = Atomic::new(false);

/// `NV2080_CTRL_GPU_RECOVERY_ACTION`.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Action {
    None,
    Reset,
    DrainPeers,
    DrainAndReset,
    Reboot,
}

impl Action {
    /// The variable of a uevent.
    pub(crate) fn uevent(self) -> &'static CStr {
        match self {
            Self::None => c"NVGSP_RECOVERY_ACTION=none",
            Self::Reset => c"NVGSP_RECOVERY_ACTION=reset",
            Self::DrainPeers => c"NVGSP_RECOVERY_ACTION=drain-peers",
            Self::DrainAndReset => c"NVGSP_RECOVERY_ACTION=drain-and-reset",
            Self::Reboot => c"NVGSP_RECOVERY_ACTION=reboot",
        }
    }

    /// The name in sysfs and the log.
    pub(crate) fn name(self) -> &'static str {
        notify::uevent_value(self.uevent())
    }
}

/// What one GPU's firmware has asked for.
pub(crate) struct Recovery {
    reset: Atomic<bool>,
    drain_and_reset: Atomic<bool>,
    drain_peers: Atomic<bool>,
}

impl Recovery {
    pub(super) fn new() -> Self {
        Self {
            reset: Atomic::new(false),
            drain_and_reset: Atomic::new(false),
            drain_peers: Atomic::new(false),
        }
    }

    pub(super) fn restart(&self) {
        self.drain_peers.store(false, Relaxed);
    }

    /// Takes note of the firmware's event, and says whether it is of a known kind.
    pub(crate) fn note(&self, gpu: &Gpu, event: raw::gsp_recovery_action) -> Result<bool> {
        match event.kind {
            raw::GSP_RECOVERY_REFRESH => {}
            raw::GSP_RECOVERY_DRAIN_P2P => self.drain_peers.store(event.value != 0, Relaxed),
            raw::GSP_RECOVERY_REBOOT => REBOOT.store(event.value != 0, Relaxed),
            _ => return Ok(false),
        }
        self.refresh(gpu).map(|()| true)
    }

    /// Reads the marks for a reset. They are on the GPU, and outlive a firmware that was unloaded.
    pub(crate) fn refresh(&self, gpu: &Gpu) -> Result {
        let marks = gpu.read::<regs::RESET_MARKS>()?;
        let valid = !is_denied(marks.into());
        let can_drain = gpu.family().has_drain_mark;
        self.reset.store(valid && marks.reset(), Relaxed);
        self.drain_and_reset
            .store(valid && can_drain && marks.drain_and_reset(), Relaxed);
        Ok(())
    }

    /// The action now. A GPU that has `failed` needs a reset whatever its firmware said.
    pub(crate) fn action(&self, failed: bool) -> Action {
        if REBOOT.load(Relaxed) {
            Action::Reboot
        } else if failed || self.reset.load(Relaxed) {
            Action::Reset
        } else if self.drain_and_reset.load(Relaxed) {
            Action::DrainAndReset
        } else if self.drain_peers.load(Relaxed) {
            Action::DrainPeers
        } else {
            Action::None
        }
    }
}
