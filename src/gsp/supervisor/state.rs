// SPDX-License-Identifier: GPL-2.0

//! The one state that says whether the GSP can be used, and every change that it can make.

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

/// Where the GSP stands.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum State {
    /// At probe, on waking, or after someone else's reset. Callers wait.
    Booting,
    Running,
    /// It has failed, and is being reset and booted again.
    Recovering,
    /// The PCI core is recovering from a bus error, and the driver waits for its turn.
    BusError,
    /// It was unloaded for the system's sleep or for a reset. Callers wait.
    Suspended,
    /// It was unloaded because nobody uses it.
    RuntimeSuspended,
    /// It has failed, and stays so until someone asks for a recovery.
    Failed,
    /// The GPU does not answer.
    Gone,
    /// The PCI core has given up on a frozen link. Only the core can thaw one.
    Frozen,
    /// The driver is leaving it.
    Removed,
}

/// What can happen to it.
#[derive(Clone, Copy)]
pub(super) enum Change {
    Booted,
    /// The firmware or its boot has failed. With `retry`, it is to be booted again.
    Failed {
        retry: bool,
    },
    Lost,
    /// Someone asks for a recovery.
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
    /// The state after `change`, unless that has no effect in this one.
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

    /// The name in sysfs, uevents and dumps.
    pub(crate) fn name(self) -> &'static str {
        notify::uevent_value(self.uevent())
    }

    /// Whether the driver has stopped trying.
    fn is_dead(self) -> bool {
        matches!(self, Self::Failed | Self::Gone | Self::Frozen)
    }

    /// What a caller is told in this state, or `None` if it should wait for the next.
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

/// Counts of the changes of state, by which a long task notices what has happened between its steps.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Generation {
    /// Recoveries that someone has asked for.
    pub(super) requests: u64,
    /// Failures, bus errors, sleeps, resets by others and the removal.
    pub(super) upsets: u64,
}

/// What user space was last told.
struct Announced {
    state: State,
    action: Action,
    /// The action in the last state that was not a passing one.
    settled: Option<Action>,
}

/// Holds the state, and announces it together with the recovery action.
#[pin_data]
pub(crate) struct StateMachine {
    gpu: Arc<Gpu>,
    diag: Arc<Diagnostics>,
    #[pin]
    state: SpinLock<(State, Generation)>,
    /// The lock keeps uevents in order.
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

    /// What the GPU needs in order to be fit again.
    pub(crate) fn recovery_action(&self) -> Action {
        self.diag.history.recovery.action(self.get().is_dead())
    }

    /// Makes `change`, and says whether it had an effect.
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

    /// Announces a recovery action that the firmware has changed.
    pub(super) fn announce_action(&self) {
        self.announce(&mut self.announced.lock());
    }

    fn announce(&self, announced: &mut Announced) {
        let (pci, state, action) = (&*self.gpu.pci, self.get(), self.recovery_action());
        let old_state = core::mem::replace(&mut announced.state, state);
        let old_action = core::mem::replace(&mut announced.action, action);
        // As in NVIDIA's driver, the action that a probe finds is no change.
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

    /// Sleeps until `ready`, which must not sleep, holds of the state.
    pub(super) fn wait(&self, deadline: Deadline, ready: impl Fn(State) -> bool) -> Result {
        self.changed.wait(deadline, || ready(self.get()))
    }

    /// Has those who wait look again.
    pub(super) fn wake_waiters(&self) {
        self.changed.wake_all();
    }
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_state)]
mod tests {
    use super::{Change::*, *};

    /// The state after `changes`, from that of a probe.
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
