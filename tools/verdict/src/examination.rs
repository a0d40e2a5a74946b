// SPDX-License-Identifier: GPL-2.0

//! One look at a GPU: finding it, reading its facts and judging them.

use crate::facts::Facts;
use crate::history::{self, Reader};
use crate::report::{verdict_of, Check, Finding, Outcome, Report, Verdict};
use crate::{rules, time};
use nvgsp::{Device, Gpu, GpuName, RecoveryAction, State, System, DRIVER};
use nvgsp_host::failure::{Failure, Kind};
use nvgsp_host::lookup::{self, bind_hint, is_vfio};
use nvgsp_host::state;
use serde_json::json;

/// One look at a GPU.
pub struct Examination {
    /// If it is on the bus.
    pub gpu: Option<Gpu>,
    /// If it runs.
    pub facts: Option<Facts>,
    pub checks: Vec<Check>,
}

fn not_held(gpu: &Gpu) -> Finding {
    let why = match gpu.driver() {
        Some(driver) => format!("{driver} holds it, not nvgsp"),
        None => "it has no driver: its probe failed, or it was unbound".into(),
    };
    Finding::ok("unbound").but(Outcome::Unknown, why, bind_hint(gpu))
}

/// The checks of a GPU that nvgsp holds, but that could not be opened.
fn not_open(gpu: &Gpu, failure: &Failure) -> Vec<Check> {
    let state = state::name(gpu);
    let cause = gpu
        .last_error()
        .map(|error| format!(": {error}"))
        .unwrap_or_default();
    let because = |remedy: String| {
        Failure::new(Kind::Unhealthy, format!("its state is {state}{cause}")).hint(remedy)
    };
    let why = match gpu.state().unwrap_or(State::Gone) {
        State::Failed => because(format!("try `gspctl recover`; {}", state::POWER_CYCLE)),
        State::Gone => because("check its power and its slot, then remove it and rescan".into()),
        State::Recovering => because("check again in a few seconds".into()),
        _ => failure.clone(),
    };
    let mut checks = vec![Finding::unknown(&*state, &why).of("state")];
    // The driver wants any dead GPU reset, which says nothing new. This wish is the firmware's.
    if let (Ok(action @ RecoveryAction::Reboot), false) =
        (gpu.recovery_action(), state == state::GONE)
    {
        checks.push(rules::recovery_action(&action).of("recovery_action"));
    }
    checks
}

impl Examination {
    /// Changes nothing, but that it wakes a GPU that sleeps.
    pub fn of(system: &System, name: GpuName) -> Self {
        let unread = |gpu, checks| Self {
            gpu,
            facts: None,
            checks,
        };
        let gpu = match lookup::find(system, name) {
            Ok(gpu) => gpu,
            Err(why) => return unread(None, vec![Finding::unknown("missing", &why).of("state")]),
        };
        state::wait_for_probe(&gpu);
        let checks = match gpu.driver() {
            Some(driver) if is_vfio(&driver) => Vec::new(),
            Some(driver) if driver == DRIVER => match Device::open(&gpu) {
                Ok(device) => return Self::running(gpu, &device),
                Err(error) => not_open(&gpu, &error.into()),
            },
            _ => vec![not_held(&gpu).of("state")],
        };
        unread(Some(gpu), checks)
    }

    fn running(gpu: Gpu, device: &Device) -> Self {
        let facts = Facts::gather(&gpu, device);
        let mut checks = vec![Finding::ok(state::RUNNING).of("state")];
        checks.extend(rules::judge(&facts, time::now()));
        if state::name(&gpu) != state::RUNNING {
            // It died under the questions, so it counts as one that was dead before them. Only
            // what the board stores still holds.
            let why = Failure::new(Kind::Unhealthy, "it stopped running during the check")
                .hint("check again");
            checks.retain(|check| check.finding.outcome == Outcome::Replace);
            checks.splice(..0, not_open(&gpu, &why));
        }
        Self {
            gpu: Some(gpu),
            facts: Some(facts),
            checks,
        }
    }

    pub fn verdict(&self) -> Option<Verdict> {
        verdict_of(&self.checks)
    }

    /// Resets the GPU if that is the verdict, and looks again.
    pub fn repaired(mut self, system: &System, name: GpuName) -> Self {
        let (Some(gpu), Some(Verdict::Reset)) = (&self.gpu, self.verdict()) else {
            return self;
        };
        let causes = self
            .checks
            .iter()
            .filter(|check| check.finding.outcome == Outcome::Reset);
        let causes: Vec<&str> = causes.map(|check| check.name).collect();
        let reset = state::reset(gpu);
        self = Self::of(system, name);
        let finding = match reset {
            Ok(()) => Finding::ok(json!(causes)).but(
                Outcome::Warn,
                format!("the GPU was reset for {}", causes.join(", ")),
                "if that comes back, the board needs service",
            ),
            Err(why) => Finding::unknown(json!(causes), &why),
        };
        self.checks.push(finding.of("repair"));
        self
    }

    /// Compares the GPU with its record, and updates that.
    pub fn into_report(mut self, system: &System, name: GpuName, reader: Reader) -> Report {
        let changes = self
            .facts
            .iter()
            .map(|facts| history::compare(system, facts, reader));
        self.checks
            .extend(changes.map(|finding| finding.of("changes")));
        Report {
            gpu: name,
            board: self.gpu.as_ref().and_then(|gpu| gpu.name().ok()),
            driver: self.gpu.as_ref().and_then(Gpu::driver),
            verdict: self.verdict(),
            checks: self.checks,
        }
    }
}
