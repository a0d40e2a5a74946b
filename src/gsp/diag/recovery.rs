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

    /// The number and the words that watchers of the log match in Xid 154.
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

/// One of the marks for a reset that the GPU keeps.
struct Mark {
    /// Whether it was there at the last look in this boot.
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

    /// A firmware can take a mark back. One that has vanished between two boots, as it may in a
    /// sleep, still stands.
    fn update(&self, is_there: bool) {
        if self.seen.xchg(is_there, Relaxed) || is_there {
            self.stands.store(is_there, Relaxed);
        }
    }
}

/// Sets or clears the GPU's mark for a reset, and returns whether that changed the mark.
pub(super) fn write_reset_mark(gpu: &Gpu, set: bool) -> Result<bool> {
    let marks = gpu.read::<regs::RESET_MARKS>()?;
    let changes = !is_denied(marks.into()) && marks.reset() != set;
    if changes {
        gpu.write(marks.with_reset(set));
    }
    Ok(changes)
}

/// What one GPU's firmware has asked for since the last reset.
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

    /// Marks the GPU for a reset, where the firmware and whichever driver comes next see it too.
    pub(crate) fn mark_for_reset(&self, gpu: &Gpu) -> Result {
        write_reset_mark(gpu, true)?;
        self.reset.update(true);
        Ok(())
    }

    /// Reads the marks for a reset. They are on the GPU, and outlive a firmware that was unloaded.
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

    /// The action now. A GPU that has `failed` needs a reset whatever its firmware said.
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
