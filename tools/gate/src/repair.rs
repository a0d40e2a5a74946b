// SPDX-License-Identifier: GPL-2.0

//! Repairs a GPU whose verdict is `reset`, for `check --repair` and for the setting `repair`.

use crate::gate::Site;
use crate::ledger;
use nvgsp::{Device, Gpu};
use nvgsp_host::failure::Result;
use nvgsp_verdict::repair::{causes, mode_to_restore};
use nvgsp_verdict::{Check, Finding, Outcome, Report, Verdict};
use serde_json::{json, Value};

fn store_mode(gpu: &Gpu, on: bool) -> Result<()> {
    Ok(Device::open(gpu)?.configure_ecc(on)?)
}

impl Site<'_> {
    /// Does what can help the GPU of a `report`, and returns a check that says what was done.
    /// Returns `None` if the verdict is not `reset`, or if nothing can help.
    pub(crate) fn repair(&self, report: &Report) -> Option<Check> {
        let gpu = self.system.find(report.gpu)?;
        let finding =
            (report.verdict == Some(Verdict::Reset)).then(|| self.apply(&gpu, report))??;
        let text = finding.detail.as_deref().unwrap_or_default();
        // The check that follows reports a ledger that cannot be written.
        let _ = ledger::update(self.gate.system, |book| {
            book.log(gpu.address(), "repair", None, text)
        });
        Some(finding.of("repair"))
    }

    fn apply(&self, gpu: &Gpu, report: &Report) -> Option<Finding> {
        let mut causes = causes(&report.checks);
        let (facts, finding) = (report.facts.as_ref()?, Finding::ok(json!(causes)));
        let book = ledger::read(self.gate.system).unwrap_or_default();

        let mut done = Vec::new();
        if let Some(on) = mode_to_restore(facts, &book.occupant(gpu.address()).record) {
            if let Err(why) = store_mode(gpu, on) {
                return Some(Finding::unknown(finding.value, &why));
            }
            done.push("the ECC mode was put back".to_owned());
            if facts.ecc.as_ref().is_ok_and(|ecc| ecc.active == on) {
                causes.retain(|cause| !["ecc_mode", "drift"].contains(cause));
            }
        }
        if !causes.is_empty() {
            if let Some(not_reset) = self.try_reset(gpu, finding.value.clone()) {
                return Some(not_reset);
            }
            done.push(format!("the GPU was reset for {}", causes.join(", ")));
        }
        let remedy = "if the fault comes back, look into the GPU or the VMs that use it";
        (!done.is_empty()).then(|| finding.but(Outcome::Warn, done.join(", and "), remedy))
    }

    /// Returns a finding if the GPU was not reset. The driver's recovery succeeds even then, as long
    /// as the firmware boots again.
    fn try_reset(&self, gpu: &Gpu, causes: Value) -> Option<Finding> {
        if let Err(why) = self.gate.hardware.reset(gpu) {
            return Some(Finding::unknown(causes, &why));
        }
        let why = gpu.last_reset().ok()?.reason()?;
        Some(Finding::ok(causes).but(
            Outcome::Reset,
            format!("the GPU was not reset: {why}"),
            "`gspctl doctor` shows how the kernel may reset it; failing that, it needs a power cycle",
        ))
    }
}
