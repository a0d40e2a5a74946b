// SPDX-License-Identifier: GPL-2.0

//! Boots, what follows from a failure, and recoveries on request.

use kernel::{prelude::*, sync::atomic::Relaxed};

use super::{
    controller::Controller,
    state::{Change, State},
    Gsp, BOOT_TIMEOUT,
};
use crate::{
    gpu::reset::{FirstStep, Reset},
    gsp::wipe::Report,
    sys::{pci::DeviceLocked, pm::RuntimePmRef, wait::Deadline},
};

/// How often in a row a firmware that keeps failing is booted again.
const MAX_ATTEMPTS: u32 = 3;

/// Requests for a recovery, by count. One recovery serves all that came before it began.
pub(super) struct Requests {
    made: u64,
    served: u64,
    result: Result,
    /// The newest request that asks for a bus reset.
    bus: u64,
    /// The newest that asks for a wipe too.
    wipe: u64,
    pub(super) wipe_report: Option<Report>,
}

impl Requests {
    pub(super) const NONE: Self = Self {
        made: 0,
        served: 0,
        result: Ok(()),
        bus: 0,
        wipe: 0,
        wipe_report: None,
    };
}

impl Gsp {
    /// Makes the change that follows from `outcome`. With `retry`, a failure starts a recovery.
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

    /// Contains a running firmware whose queue has a fault.
    #[cold]
    pub(super) fn handle_failure(&self, controller: &mut Controller) {
        if self.state.get() == State::Removed {
            // The unload that follows resets the GPU.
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

    /// Boots the firmware, if the state says so: at probe, or after someone else's reset.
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

    /// Makes one of the bounded tries at a recovery.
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
        // A second attempt shows that a function reset has not cured the fault.
        let first = match attempt {
            1 => FirstStep::Function,
            _ => FirstStep::Bus,
        };
        let recovered = self.restart(controller, locked, first).map(drop);
        if recovered == Err(EDEADLK) {
            controller.attempts -= 1;
            return recovered;
        }
        // For want of a file or of memory, which no power cycle brings.
        let hosts_fault = matches!(recovered, Err(err) if [ENOENT, EINVAL, ENOMEM].contains(&err));
        let give_up = hosts_fault && attempt == MAX_ATTEMPTS;
        if give_up {
            self.gpu
                .add_advice(format_args!("mend that, and run `gspctl recover`"));
        }
        self.conclude(recovered, !give_up)
    }

    /// Resets the GPU and boots the firmware again, because someone asks, and waits for that.
    pub(crate) fn recover(&self, first: FirstStep) -> Result {
        if first == FirstStep::Bus && !self.gpu.pci.allows_bus_reset() {
            return Err(EOPNOTSUPP);
        }
        let _pm_ref = RuntimePmRef::resume_and_get(&self.gpu.pci)?;
        self.request(first, false)?
    }

    /// Has the boot work do that for a GPU that is awake. The outer error is that of the wait.
    pub(super) fn request(&self, first: FirstStep, wipe: bool) -> Result<Result> {
        let ours = {
            let mut requests = self.requests.lock();
            requests.made += 1;
            if first == FirstStep::Bus {
                requests.bus = requests.made;
            }
            if wipe {
                requests.wipe = requests.made;
            }
            requests.made
        };
        self.schedule();
        let outcome = || {
            let requests = self.requests.lock();
            (requests.served >= ours).then_some(requests.result)
        };
        let deadline = Deadline::after(BOOT_TIMEOUT).killable();
        self.state.wait(deadline, |state| {
            matches!(state, State::Frozen | State::Removed) || outcome().is_some()
        })?;
        outcome().ok_or(ENODEV)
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
        let (first, wants_wipe) = {
            let requests = self.requests.lock();
            let first = match requests.bus > requests.served {
                true => FirstStep::Bus,
                false => FirstStep::Function,
            };
            (first, requests.wipe > requests.served)
        };
        let booted = if wants_wipe {
            self.serve_wipe(controller, locked)
        } else {
            dev_notice!(self.gpu.dev(), "resetting the GPU on request\n");
            self.restart(controller, locked, first).map(drop)
        };
        if booted == Err(EDEADLK) {
            return booted;
        }
        let result = self.conclude(booted, false);
        let mut requests = self.requests.lock();
        (requests.served, requests.result) = (number, result);
        drop(requests);
        self.state.wake_waiters();
        self.schedule();
        result
    }
}
