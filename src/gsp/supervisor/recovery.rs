// SPDX-License-Identifier: GPL-2.0

//! Boots the firmware, recovers it after a failure, and serves requests for a reset.

use kernel::{prelude::*, sync::atomic::Relaxed};

use super::{
    controller::Controller,
    state::{Change, State},
    Gsp, BOOT_TIMEOUT,
};
use crate::{
    gpu::reset::{FirstStep, Reset},
    sys::{pci::DeviceLocked, pm::RuntimePmRef, wait::Deadline},
};

/// How many consecutive times the driver tries to recover a firmware that keeps failing.
const MAX_ATTEMPTS: u32 = 3;

/// Tracks requests for a reset and reboot of the firmware, by sequence number. One recovery serves
/// every request that was made before it began.
pub(super) struct Requests {
    made: u64,
    served: u64,
    /// The outcome of the last requested recovery, or `None` before the first one.
    result: Option<Result<Reset>>,
    /// The number of the newest request that asks for a bus reset.
    bus: u64,
    /// The number of the newest request that is part of a wipe.
    wipe: u64,
}

impl Requests {
    pub(super) const NONE: Self = Self {
        made: 0,
        served: 0,
        result: None,
        bus: 0,
        wipe: 0,
    };
}

impl Gsp {
    /// Updates the state from the `outcome` of a boot or a failure, and returns `outcome`. If
    /// `retry` is set, a failure starts a recovery.
    fn conclude(&self, outcome: Result, retry: bool) -> Result {
        self.change(match outcome {
            Ok(()) => Change::Booted,
            Err(_) if self.gpu.pci.is_frozen() => Change::BusError,
            Err(_) if !self.gpu.is_present() => {
                self.diag.health.note_lost();
                Change::Lost
            }
            Err(_) => Change::Failed { retry },
        });
        outcome
    }

    /// Handles a queue error of a running firmware: stops its DMA, saves a dump, and starts a
    /// recovery if `auto_recover` is set.
    #[cold]
    pub(super) fn handle_failure(&self, controller: &mut Controller) {
        if self.state.get() == State::Removed {
            // The driver is being unbound, and its unload will reset the GPU.
            return;
        }
        self.contain(controller);
        let _ = self.conclude(Err(EIO), self.settings.auto_recover());
        self.advise_if_failed();
    }

    pub(super) fn contain(&self, controller: &mut Controller) {
        if !self.gpu.pci.is_frozen() {
            self.diag.history.note_crash();
        }
        controller.contain(self);
    }

    pub(super) fn advise_if_failed(&self) {
        if self.state.get() == State::Failed {
            dev_notice!(
                self.gpu.dev(),
                "automatic recovery is off; run `gspctl recover`\n"
            );
        }
    }

    /// Boots the firmware if the state is `Booting`, as it is at probe and after an external reset.
    pub(crate) fn boot(&self, locked: &DeviceLocked<'_>) -> Result {
        self.exclusively(|controller| match self.state.get() {
            State::Booting => self.start(controller, locked),
            _ => Ok(()),
        })
    }

    pub(super) fn start(&self, controller: &mut Controller, locked: &DeviceLocked<'_>) -> Result {
        controller.attempts = 0;
        let booted = controller.start(self, locked);
        let first = self.identity.as_ref().is_none();
        self.conclude(booted, self.settings.auto_recover() && !first)
    }

    pub(super) fn restart(
        &self,
        controller: &mut Controller,
        locked: &DeviceLocked<'_>,
        first: FirstStep,
    ) -> Result<Reset> {
        let reset = controller.restart(self, locked, first)?;
        self.recoveries.add(1, Relaxed);
        Ok(reset)
    }

    /// Makes one recovery attempt, or gives up if [`MAX_ATTEMPTS`] have already failed.
    pub(super) fn try_to_recover(
        &self,
        controller: &mut Controller,
        locked: &DeviceLocked<'_>,
    ) -> Result {
        if controller.attempts >= MAX_ATTEMPTS {
            self.gpu.add_advice(format_args!(
                "gave up after {MAX_ATTEMPTS} tries; a power cycle is needed"
            ));
            controller.stop(self, None);
            return self.conclude(Err(EIO), false);
        }
        controller.attempts += 1;
        let attempt = controller.attempts;
        dev_notice!(
            self.gpu.dev(),
            "resetting the GPU, try {} of {}\n",
            attempt,
            MAX_ATTEMPTS
        );
        // If a second attempt is needed, a function reset did not fix the fault, so try a bus
        // reset.
        let first = match attempt {
            1 => FirstStep::Function,
            _ => FirstStep::Bus,
        };
        let recovered = self.restart(controller, locked, first).map(drop);
        if recovered == Err(EDEADLK) {
            controller.attempts -= 1;
            return recovered;
        }
        // These errors mean a missing or bad file or a lack of memory, which a power cycle cannot
        // fix.
        let hosts_fault = matches!(recovered, Err(err) if [ENOENT, EINVAL, ENOMEM].contains(&err));
        let give_up = hosts_fault && attempt == MAX_ATTEMPTS;
        if give_up {
            self.gpu
                .add_advice(format_args!("fix the cause, and run `gspctl recover`"));
        }
        self.conclude(recovered, !give_up)
    }

    /// Resets the GPU and boots the firmware again at a user's request, and waits for the result.
    pub(crate) fn recover(&self, first: FirstStep) -> Result {
        if first == FirstStep::Bus && !self.gpu.pci.allows_bus_reset() {
            return Err(EOPNOTSUPP);
        }
        let _pm_ref = RuntimePmRef::resume_and_get(&self.gpu.pci)?;
        let number = self.submit_request(first, false);
        let deadline = Deadline::after(BOOT_TIMEOUT).killable();
        self.state
            .wait(deadline, |state| self.is_settled(number, state))?;
        self.outcome_of(number).ok_or(ENODEV)?.map(drop)
    }

    /// Asks the boot work to reset and boot a GPU that is awake, and returns the request's number.
    pub(super) fn submit_request(&self, first: FirstStep, is_wipe: bool) -> u64 {
        let mut requests = self.requests.lock();
        requests.made += 1;
        let number = requests.made;
        if first == FirstStep::Bus {
            requests.bus = number;
        }
        if is_wipe {
            requests.wipe = number;
        }
        drop(requests);
        self.schedule();
        number
    }

    /// Returns the outcome of the request `number`, once it has been served.
    pub(super) fn outcome_of(&self, number: u64) -> Option<Result<Reset>> {
        let requests = self.requests.lock();
        requests.result.filter(|_| requests.served >= number)
    }

    /// Returns whether the request `number` has been served, or cannot be served in `state`.
    pub(super) fn is_settled(&self, number: u64, state: State) -> bool {
        matches!(state, State::Frozen | State::Removed) || self.outcome_of(number).is_some()
    }

    pub(super) fn newest_request(&self) -> Option<u64> {
        let requests = self.requests.lock();
        (requests.made > requests.served).then_some(requests.made)
    }

    /// Serves every request up to `number`. They stay pending if this fails with `EDEADLK`.
    pub(super) fn serve_request(
        &self,
        controller: &mut Controller,
        number: u64,
        locked: &DeviceLocked<'_>,
    ) -> Result {
        controller.attempts = 0;
        let (first, is_wipe) = {
            let requests = self.requests.lock();
            let first = match requests.bus > requests.served {
                true => FirstStep::Bus,
                false => FirstStep::Function,
            };
            (first, requests.wipe > requests.served)
        };
        if !is_wipe {
            dev_notice!(self.gpu.dev(), "resetting the GPU on request\n");
        }
        let reset = match is_wipe && controller.is_running() {
            // Nothing was wrong, so this is not counted as a recovery.
            true => controller.restart(self, locked, first),
            false => self.restart(controller, locked, first),
        };
        let booted = reset.map(drop);
        if booted == Err(EDEADLK) {
            return booted;
        }
        let result = self.conclude(booted, false);
        let mut requests = self.requests.lock();
        (requests.served, requests.result) = (number, Some(reset));
        drop(requests);
        self.state.wake_waiters();
        self.schedule();
        result
    }
}
