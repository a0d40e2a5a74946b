// SPDX-License-Identifier: GPL-2.0

//! The supervisor's state machine, which says whether the firmware can be used and defines every
//! transition.

use kernel::{
    prelude::*,
    sync::{new_mutex, new_spinlock, Arc, Mutex, SpinLock},
};

use crate::{
    gpu::Gpu,
    gsp::diag::{recovery::Action, xids, Diagnostics},
    sys::{
        notify,
        wait::{Deadline, WaitQueue},
    },
};

/// The state of one GPU's firmware.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// The firmware is booting, at probe, on resume or after an external reset. Callers wait.
    Booting,
    Running,
    /// The GPU is being reset and its firmware booted again, after a failure or on request.
    Recovering,
    /// The PCI core is recovering from a PCIe error. The driver waits until that has finished.
    BusError,
    /// The firmware was unloaded for a system sleep or an external reset. Callers wait.
    Suspended,
    /// The firmware was unloaded because the GPU is idle.
    RuntimeSuspended,
    /// The firmware has failed, and stays in this state until a recovery is requested.
    Failed,
    /// The GPU does not respond on the PCI bus.
    Gone,
    /// The PCI core failed to recover from a PCIe error, and only the core can unfreeze the link.
    Frozen,
    /// The driver is being unbound from the GPU.
    Removed,
}

/// An event that can change the [`State`].
#[derive(Clone, Copy)]
pub(super) enum Change {
    Booted,
    /// The firmware or its boot has failed. If `retry` is set, a recovery follows.
    Failed {
        retry: bool,
    },
    Lost,
    /// A user or a wipe has requested a reset and a new boot.
    Requested,
    BusError,
    BusRecovered {
        retry: bool,
    },
    /// The PCI core has given up, and leaves the link frozen.
    LeftFrozen,
    Suspend,
    Resume,
    RuntimeSuspend,
    RuntimeResume,
    Remove,
}

impl State {
    /// Returns the state after `change`, or `None` if `change` has no effect in this state.
    fn after(self, change: Change) -> Option<Self> {
        use State::*;
        let after_failure = |retry| if retry { Recovering } else { Failed };
        Some(match (self, change) {
            (Removed, _) => return None,
            (_, Change::Remove) => Removed,
            (_, Change::LeftFrozen) => Frozen,
            (Frozen, Change::BusError) => BusError,
            (Frozen, _) => return None,
            (RuntimeSuspended, Change::RuntimeResume) => Booting,
            (Suspended, Change::Resume) => Booting,
            (RuntimeSuspended | Suspended, _) => return None,

            (_, Change::Suspend) => Suspended,
            (_, Change::Lost) => Gone,
            (_, Change::BusError) => BusError,
            (BusError, Change::BusRecovered { retry }) => after_failure(retry),
            (BusError, _) => return None,

            (_, Change::Requested) => Recovering,
            (Booting | Recovering, Change::Booted) => Running,
            (Booting | Recovering | Running, Change::Failed { retry }) => after_failure(retry),
            (Running, Change::RuntimeSuspend) => RuntimeSuspended,
            _ => return None,
        })
    }

    fn uevent(self) -> &'static CStr {
        match self {
            Self::Booting => c"NVGSP_STATE=booting",
            Self::Running => c"NVGSP_STATE=running",
            Self::Recovering | Self::BusError => c"NVGSP_STATE=recovering",
            Self::Suspended | Self::RuntimeSuspended => c"NVGSP_STATE=suspended",
            Self::Failed => c"NVGSP_STATE=failed",
            Self::Gone | Self::Frozen | Self::Removed => c"NVGSP_STATE=gone",
        }
    }

    /// Returns the state's name in sysfs, uevents and dumps.
    pub(crate) fn name(self) -> &'static str {
        notify::uevent_value(self.uevent())
    }

    /// Returns whether the driver has given up on recovering the GPU.
    fn is_dead(self) -> bool {
        matches!(self, Self::Failed | Self::Gone | Self::Frozen)
    }

    /// Returns whether a call may proceed in this state, with the errno if it may not. Returns
    /// `None` if the caller should wait for the state to change.
    pub(super) fn verdict(self) -> Option<Result> {
        match self {
            Self::Booting | Self::Suspended | Self::RuntimeSuspended => None,
            Self::Running => Some(Ok(())),
            Self::Recovering | Self::BusError => Some(Err(EAGAIN)),
            Self::Failed => Some(Err(EIO)),
            Self::Gone | Self::Frozen | Self::Removed => Some(Err(ENODEV)),
        }
    }
}

/// Counters of state changes. A long operation compares them to detect what happened between its
/// steps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Generation {
    /// The number of requested recoveries.
    pub(super) requests: u64,
    /// The number of failures, PCIe errors, sleeps, external resets and removals.
    pub(super) upsets: u64,
}

/// The state and the recovery action that were last announced to user space.
struct Announced {
    state: State,
    action: Action,
    /// The recovery action in the last state that was either running or given up on.
    settled: Option<Action>,
}

/// Holds the state, and announces changes of the state and of the recovery action to user space.
#[pin_data]
pub(crate) struct StateMachine {
    gpu: Arc<Gpu>,
    diag: Arc<Diagnostics>,
    #[pin]
    state: SpinLock<(State, Generation)>,
    /// The mutex also keeps the uevents in order.
    #[pin]
    announced: Mutex<Announced>,
    #[pin]
    changed: WaitQueue,
}

impl StateMachine {
    pub(super) fn new(gpu: Arc<Gpu>, diag: Arc<Diagnostics>) -> impl PinInit<Self> {
        pin_init!(Self {
            gpu,
            diag,
            state <- new_spinlock!((State::Booting, Generation::default())),
            announced <- new_mutex!(Announced {
                state: State::Booting,
                action: Action::None,
                settled: None,
            }),
            changed <- WaitQueue::new(),
        })
    }

    pub(crate) fn get(&self) -> State {
        self.state.lock().0
    }

    pub(super) fn generation(&self) -> Generation {
        self.state.lock().1
    }

    /// Returns the action that the GPU needs in order to be usable again.
    pub(crate) fn recovery_action(&self) -> Action {
        self.diag.history.recovery.action(self.get().is_dead())
    }

    /// Applies `change` and announces the new state. Returns whether the change had an effect.
    pub(super) fn apply(&self, change: Change) -> bool {
        let mut announced = self.announced.lock();
        let Some(new) = self.get().after(change) else {
            return false;
        };
        let mut generation = self.generation();
        match change {
            Change::Booted => {}
            Change::Requested => generation.requests += 1,
            _ => generation.upsets += 1,
        }
        *self.state.lock() = (new, generation);
        self.changed.wake_all();
        self.announce(&mut announced);
        true
    }

    /// Announces the recovery action to user space if it has changed.
    pub(super) fn announce_action(&self) {
        self.announce(&mut self.announced.lock());
    }

    fn announce(&self, announced: &mut Announced) {
        let (pci, state, action) = (&*self.gpu.pci, self.get(), self.recovery_action());
        let old_state = core::mem::replace(&mut announced.state, state);
        let old_action = core::mem::replace(&mut announced.action, action);
        // As in NVIDIA's driver, the first action after a probe is not logged as a change.
        if state == State::Running || state.is_dead() {
            if let Some(old) = announced
                .settled
                .replace(action)
                .filter(|&old| old != action)
            {
                let (old, new) = (old.in_xid(), action.in_xid());
                self.diag.xids.record(
                    xids::ACTION_CHANGED,
                    format_args!("GPU recovery action changed from {old} to {new}"),
                );
            }
        }
        let new_state = (state.uevent() != old_state.uevent()).then(|| state.uevent());
        if new_state.is_some() {
            notify::sysfs(pci, c"state");
        }
        if action != old_action {
            notify::sysfs(pci, c"recovery_action");
        }
        if new_state.is_some() || action != old_action {
            notify::uevent(pci, action.uevent(), new_state);
        }
    }

    /// Sleeps until `ready` returns true for the current state. `ready` must not sleep.
    pub(super) fn wait(&self, deadline: Deadline, ready: impl Fn(State) -> bool) -> Result {
        self.changed.wait(deadline, || ready(self.get()))
    }

    /// Wakes the tasks in [`Self::wait`], so that they check their conditions again.
    pub(super) fn wake_waiters(&self) {
        self.changed.wake_all();
    }
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_state)]
mod tests {
    use super::{Change::*, *};

    /// Returns the state that `changes` lead to, starting from the state at probe.
    fn play(changes: &[Change]) -> State {
        changes.iter().fold(State::Booting, |state, &change| {
            state.after(change).unwrap_or(state)
        })
    }

    #[test]
    fn nothing_follows_a_removal() {
        let late = [
            Remove,
            Booted,
            Failed { retry: true },
            Resume,
            Requested,
            Suspend,
        ];
        assert!(play(&late) == State::Removed);
    }

    #[test]
    fn a_bus_error_holds_recoveries_back() {
        assert!(play(&[Booted, BusError, Failed { retry: true }, Requested]) == State::BusError);
        assert!(play(&[Lost, BusError, BusRecovered { retry: true }, Booted]) == State::Running);
        assert!(play(&[Booted, BusError, BusRecovered { retry: false }]) == State::Failed);
    }

    #[test]
    fn only_the_pci_core_ends_a_frozen_link() {
        assert!(play(&[BusError, LeftFrozen, Requested, Suspend, Resume]) == State::Frozen);
        assert!(play(&[BusError, Suspend, LeftFrozen, Resume]) == State::Frozen);
        assert!(play(&[LeftFrozen, BusError, BusRecovered { retry: true }]) == State::Recovering);
    }

    #[test]
    fn each_sleep_has_its_own_waking() {
        assert!(play(&[Booted, RuntimeSuspend, Suspend, Resume]) == State::RuntimeSuspended);
        assert!(play(&[Booted, Suspend, RuntimeResume, Requested]) == State::Suspended);
        assert!(play(&[Failed { retry: false }, RuntimeSuspend]) == State::Failed);
    }
}
