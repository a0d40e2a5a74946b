// SPDX-License-Identifier: GPL-2.0

//! Runs a wipe in the task that requested it.
//!
//! The wipe holds the controller's lock for one step at a time, like any other caller, and asks the
//! boot work item to do the reset. It never holds the device lock. It is cancelled as soon as
//! anything else changes the GPU's state.

use kernel::{prelude::*, time::Delta};

use super::{
    controller::Running,
    state::{Generation, State},
    Gsp, BOOT_TIMEOUT,
};
use crate::{
    abi::raw,
    gpu::{
        reset::{FirstStep, Reset},
        Gpu,
    },
    gsp::{
        rm::Rm,
        wipe::{self, Phase, Progress, Report, Request, Session, Stop, Summary},
    },
    sys::{
        pm::{self, RuntimePmRef},
        text::Cursor,
        wait::Deadline,
    },
};

/// How often a sleeping wipe checks whether the system is suspending. The kernel's freezer does not
/// wake a task from a killable sleep.
const FREEZER_POLL: Delta = Delta::from_millis(50);
/// The maximum number of wipes that one write to the sysfs file `wipe` runs. The first may only
/// recover a failed firmware or complete a memory repair, and the second may find that the layout
/// of VRAM has changed.
const ROUNDS: usize = 3;

/// The state of a GPU's wipes, which run one at a time.
#[derive(Default)]
pub(super) struct Wipes {
    /// This is set while a wipe runs.
    progress: Option<Progress>,
    /// The report of the last request that has ended.
    report: Option<Report>,
    summary: Option<Summary>,
}

impl Gsp {
    /// Runs the wipe that `input` requests. Succeeds whenever a report was produced, even if the
    /// report says that the wipe failed.
    pub(crate) fn request_wipe(&self, input: &[u8]) -> Result {
        self.run_wipe(&Request::parse(input)?).map(drop)
    }

    /// Wipes the GPU, and succeeds only if its VRAM was seen to be cleared.
    pub(crate) fn wipe(&self) -> Result {
        let mut rounds = 1..ROUNDS;
        loop {
            let summary = self.run_wipe(&Request::default())?;
            if !summary.is_worth_repeating || rounds.next().is_none() {
                return summary.result().1;
            }
        }
    }

    #[inline(never)]
    fn run_wipe(&self, request: &Request) -> Result<Summary> {
        let _pm_ref = RuntimePmRef::resume_and_get(&self.gpu.pci)?;
        // This wait needs no timeout, because any event that should cancel it also cancels the
        // running wipe.
        self.state
            .wait(Deadline::never().killable(), |_| self.take_turn(request))?;
        dev_notice!(self.gpu.dev(), "wiping VRAM on request\n");

        let mut report = Report::default();
        wipe::run(&mut WipeSession::new(self), request, &mut report);
        let summary = Summary::of(&report);
        let mut wipes = self.wipes.lock();
        wipes.progress = None;
        wipes.report = Some(report);
        if request.sample.is_none() {
            wipes.summary = Some(summary);
        }
        drop(wipes);
        self.state.wake_waiters();
        if request.sample.is_none() {
            dev_notice!(self.gpu.dev(), "wipe: {}\n", summary.result().0);
        }
        Ok(summary)
    }

    /// Makes `request` the running wipe, unless another one is running.
    fn take_turn(&self, request: &Request) -> bool {
        let mut wipes = self.wipes.lock();
        if wipes.progress.is_some() {
            return false;
        }
        wipes.progress = Some(Progress {
            id: request.id,
            ..Progress::default()
        });
        if request.sample.is_none() {
            wipes.summary = Some(Summary::unfinished());
        }
        true
    }

    pub(crate) fn show_wipe_progress(&self, out: &mut Cursor<'_>) -> Result {
        self.wipes
            .lock()
            .progress
            .as_ref()
            .ok_or(ENODATA)?
            .show(out);
        Ok(())
    }

    pub(crate) fn show_wipe_report(&self, out: &mut Cursor<'_>) -> Result {
        self.wipes.lock().report.as_ref().ok_or(ENODATA)?.show(out);
        Ok(())
    }

    pub(crate) fn show_last_wipe(&self, out: &mut Cursor<'_>) -> Result {
        match &self.wipes.lock().summary {
            Some(summary) => summary.show(out),
            None => writeln!(out, "result: none"),
        }
        Ok(())
    }

    /// Sleeps until `ready` returns true or `end` passes. Fails if the task is killed or the system
    /// is suspending.
    fn wait_in_wipe(&self, end: Deadline, ready: impl Fn(State) -> bool) -> Result<(), Stop> {
        loop {
            let slice = Deadline::after(FREEZER_POLL).at_most(end).killable();
            let waited = self.state.wait(slice, &ready);
            check_task()?;
            if waited.is_ok() || end.has_passed() {
                return Ok(());
            }
        }
    }
}

/// Fails if the current task has been killed, or must freeze for a system sleep.
fn check_task() -> Result<(), Stop> {
    if pm::current_is_freezing() {
        return Err(Stop::Suspended);
    }
    let alive = Deadline::never().killable().check();
    alive.map_err(|_| Stop::Killed)
}

/// One wipe's access to the GPU.
struct WipeSession<'a> {
    gsp: &'a Gsp,
    /// The state machine's counters when the wipe began. The wipe is cancelled if they change.
    generation: Generation,
    /// The firmware's number of crashes when the wipe began.
    crashes: u64,
}

impl<'a> WipeSession<'a> {
    /// Starts a session. This first waits for any pending boot or reset, which would cancel the
    /// wipe.
    fn new(gsp: &'a Gsp) -> Self {
        // Ignore errors: whatever cancels this wait also cancels the wipe's first step.
        let _ = gsp.wait_in_wipe(Deadline::after(BOOT_TIMEOUT), |state| match state {
            State::Running | State::Failed | State::Gone => gsp.newest_request().is_none(),
            other => matches!(other, State::Frozen | State::Removed),
        });
        Self {
            gsp,
            generation: gsp.state.generation(),
            crashes: gsp.diag.history.summary().crashes,
        }
    }

    /// Fails if the wipe has been cancelled.
    fn check(&self) -> Result<(), Stop> {
        check_task()?;
        if self.gsp.state.generation() == self.generation {
            return Ok(());
        }
        match self.gsp.diag.history.summary().crashes == self.crashes {
            true => Err(Stop::Interrupted),
            false => Err(Stop::Crashed),
        }
    }

    fn with_firmware<T>(
        &self,
        work: impl FnOnce(&mut Rm<'_>, &Running) -> Result<T>,
    ) -> Result<T, Stop> {
        self.check()?;
        let deadline = self.gsp.call_deadline();
        let result = self.gsp.call_if_running(deadline, |controller| {
            // The firmware may have been booted again while this task waited for the controller.
            self.check().map_err(|_| ECANCELED)?;
            let (mut rm, running) = controller.rm(deadline)?;
            work(&mut rm, running)
        });
        // Check for a cancellation first, because it explains any error and invalidates any result.
        self.check()?;
        result?.ok_or(Stop::NotRunning)
    }
}

impl Session for WipeSession<'_> {
    fn gpu(&self) -> &Gpu {
        &self.gsp.gpu
    }

    fn step<T>(
        &self,
        work: impl FnOnce(&mut Rm<'_>, &raw::gsp_static_info) -> Result<T>,
    ) -> Result<T, Stop> {
        self.with_firmware(|rm, running| work(rm, &running.info))
    }

    fn uptime(&self) -> Result<Delta, Stop> {
        self.with_firmware(|_, running| Ok(running.since.elapsed()))
    }

    fn sleep_until(&self, end: Deadline) -> Result<(), Stop> {
        let is_cancelled = |_| self.gsp.state.generation() != self.generation;
        self.gsp.wait_in_wipe(end, is_cancelled)?;
        self.check()
    }

    fn reset(&mut self) -> Result<Reset, Stop> {
        if pm::current_is_freezing() {
            return Err(Stop::Suspended);
        }
        let gsp = self.gsp;
        let number = gsp.submit_request(FirstStep::Function, true);
        gsp.wait_in_wipe(Deadline::after(BOOT_TIMEOUT), |state| {
            gsp.is_settled(number, state)
        })?;
        self.generation.requests = gsp.state.generation().requests;
        match gsp.outcome_of(number) {
            Some(outcome) => outcome.map_err(|_| Stop::NoBoot),
            None => self.check().and(Err(Stop::NoBoot)),
        }
    }

    fn show_progress(&self, phase: Phase, done: u64, total: u64) {
        if let Some(progress) = &mut self.gsp.wipes.lock().progress {
            (progress.phase, progress.done, progress.total) = (phase, done, total);
        }
    }

    fn phase(&self) -> Phase {
        self.gsp.wipes.lock().progress.unwrap_or_default().phase
    }
}
