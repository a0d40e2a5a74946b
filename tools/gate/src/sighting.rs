// SPDX-License-Identifier: GPL-2.0

//! Reads one GPU for a check. Reading gives no verdict, so it can be repeated.

use crate::absence;
use crate::gate::Site;
use crate::hardware::Observation;
use crate::ledger;
use crate::seal::Seal;
use nvgsp::{Address, GpuName};
use nvgsp_host::{lookup, lost, state, unsupported};
use nvgsp_verdict::{Finding, Look, Outcome, Report};

pub const AFTER_HELPER_FAULT: &str =
    "fix that and check again; if the GPU itself keeps failing, power-cycle the host";

#[derive(Clone)]
pub enum Reach {
    Observed(Observation),
    /// nvgsp was to start the GPU, and could not.
    Failed,
    /// nvgsp does not hold the GPU, so only the ledger can tell of it.
    Away,
}

/// What was found at a GPU, before any verdict.
#[derive(Clone)]
pub struct Sighting {
    /// The report so far.
    pub report: Report,
    pub address: Option<Address>,
    /// The GPU's binding when the reading began.
    pub seal: Option<Seal>,
    pub reach: Reach,
}

impl Sighting {
    /// Returns the sighting of a GPU that nvgsp could not start.
    pub fn failed(address: Address, finding: Finding) -> Self {
        let mut sighting = Self::blank(GpuName::Address(address));
        sighting.report.checks.push(finding.of("state"));
        (sighting.address, sighting.reach) = (Some(address), Reach::Failed);
        sighting
    }

    fn blank(gpu: GpuName) -> Self {
        Self {
            report: Report {
                gpu,
                board: None,
                driver: None,
                verdict: None,
                checks: Vec::new(),
                facts: None,
            },
            address: None,
            seal: None,
            reach: Reach::Away,
        }
    }

    pub fn is_observed(&self) -> bool {
        matches!(self.reach, Reach::Observed(_))
    }
}

impl Site<'_> {
    /// Reads the GPU that `name` stands for. `wake` allows booting a GPU that is suspended.
    pub(crate) fn sight(&self, name: GpuName, look: Look, wake: bool) -> Sighting {
        let (system, mut sighting) = (&self.system, Sighting::blank(name));
        // If the ledger cannot be read, `judge` says so.
        let book = || ledger::read(self.gate.system).unwrap_or_default();
        let gpu = match lookup::find(system, name) {
            Ok(gpu) => gpu,
            Err(why) => {
                let (board, finding) = absence::missing(system, &book(), name, &why, look);
                (sighting.report.board, sighting.report.checks) =
                    (board, vec![finding.of("state")]);
                return sighting;
            }
        };
        state::wait_for_probe(&gpu);
        let address = gpu.address();
        (sighting.address, sighting.seal) = (Some(address), Seal::of(self.gate.system, address));
        if let Some(why) = gpu.remote().and_then(|helper| helper.failure(address)) {
            let finding = match unsupported::why(&gpu) {
                Some(refusal) => Finding::unknown("unsupported", &refusal),
                None => Finding::ok("unreached").but(Outcome::Unknown, why, AFTER_HELPER_FAULT),
            };
            sighting = Sighting::failed(address, finding);
        } else if let Some(observation) = self.gate.hardware.observe(system, &gpu, wake) {
            lost::forget(system, address);
            sighting.report.board = observation.name.clone();
            sighting.reach = Reach::Observed(observation);
        } else {
            let finding = absence::not_held(system, &book(), &gpu, look);
            sighting
                .report
                .checks
                .extend(finding.map(|found| found.of("state")));
        }
        sighting.report.driver = gpu.driver();
        sighting
    }
}
