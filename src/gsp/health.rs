// SPDX-License-Identifier: GPL-2.0

//! The one state that says whether the GSP can be used.

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        new_spinlock, SpinLock,
    },
};

use crate::{
    gpu::Gpu,
    sys::wait::{Patience, WaitQueue},
};

/// Where the GSP stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// At probe, on waking, or after someone else's reset. Callers wait.
    Booting,
    Running,
    /// It has failed, and is being reset and booted again.
    Recovering,
    /// It was unloaded for sleep or for a reset. Callers wait.
    Suspended,
    /// It has failed, and stays so until someone asks for a recovery.
    Failed,
    /// The GPU does not answer, or the driver is leaving it.
    Gone,
}

impl State {
    fn uevent(self) -> &'static CStr {
        match self {
            Self::Booting => c"NVGSP_STATE=booting",
            Self::Running => c"NVGSP_STATE=running",
            Self::Recovering => c"NVGSP_STATE=recovering",
            Self::Suspended => c"NVGSP_STATE=suspended",
            Self::Failed => c"NVGSP_STATE=failed",
            Self::Gone => c"NVGSP_STATE=gone",
        }
    }

    /// The name in sysfs, uevents and dumps.
    pub(crate) fn name(self) -> &'static str {
        let variable = self.uevent().to_str().unwrap_or_default();
        variable.trim_start_matches("NVGSP_STATE=")
    }

    /// What a caller is told in this state, or `None` if it should wait for the next.
    pub(super) fn verdict(self) -> Option<Result> {
        match self {
            Self::Booting | Self::Suspended => None,
            Self::Running => Some(Ok(())),
            Self::Recovering => Some(Err(EAGAIN)),
            Self::Failed => Some(Err(EIO)),
            Self::Gone => Some(Err(ENODEV)),
        }
    }
}

/// The state, and how often it has been restored.
#[pin_data]
pub(crate) struct Health {
    #[pin]
    state: SpinLock<State>,
    #[pin]
    changed: WaitQueue,
    recoveries: Atomic<u32>,
}

impl Health {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            state <- new_spinlock!(State::Booting),
            changed <- WaitQueue::new(),
            recoveries: Atomic::new(0),
        })
    }

    pub(crate) fn state(&self) -> State {
        *self.state.lock()
    }

    /// How many recoveries have succeeded.
    pub(crate) fn recoveries(&self) -> u32 {
        self.recoveries.load(Relaxed)
    }

    pub(super) fn count_recovery(&self) {
        self.recoveries.add(1, Relaxed);
    }

    /// Changes the state, and announces that.
    pub(super) fn set(&self, gpu: &Gpu, new: State) {
        let old = core::mem::replace(&mut *self.state.lock(), new);
        if old != new {
            self.changed.wake_all();
            gpu.pci.announce(new.uevent());
        }
    }

    /// Has those who wait look at `give_up` again.
    pub(super) fn wake_waiters(&self) {
        self.changed.wake_all();
    }

    /// Waits out the states that pass by themselves, and gives the verdict of the one after.
    pub(super) fn admit(&self, patience: Patience, give_up: impl Fn() -> bool) -> Result {
        let verdict = || match give_up() {
            true => Some(Err(ENODEV)),
            false => self.state().verdict(),
        };
        loop {
            if let Some(verdict) = verdict() {
                return verdict;
            }
            self.changed.wait(patience, || verdict().is_some())?;
        }
    }
}
