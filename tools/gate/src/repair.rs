// SPDX-License-Identifier: GPL-2.0

//! Repairs a GPU whose verdict is `reset`, for `check --repair` and for the setting `repair`.

use crate::gate::Site;
use crate::ledger;
use nvgsp::{Device, Gpu, ResetOutcome};
use nvgsp_host::failure;
use nvgsp_host::reset_method::{self, BUS};
use nvgsp_verdict::facts::Facts;
use nvgsp_verdict::repair::{causes, mode_to_restore};
use nvgsp_verdict::{Check, Finding, Look, Outcome, Reader, Report, Verdict};
use serde_json::{json, Value};

fn store_mode(gpu: &Gpu, on: bool) -> failure::Result<()> {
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
            let method = match self.reset_until_cured(gpu, report, facts) {
                Ok(method) => method.map(|method| format!(" (method {method})")),
                Err(not_reset) => {
                    return Some(Finding {
                        value: finding.value,
                        ..*not_reset
                    })
                }
            };
            let (causes, method) = (causes.join(", "), method.unwrap_or_default());
            done.push(format!("the GPU was reset for {causes}{method}"));
        }
        let remedy = "if the fault comes back, look into the GPU or the VMs that use it";
        (!done.is_empty()).then(|| finding.but(Outcome::Warn, done.join(", and "), remedy))
    }

    /// Resets the GPU, and then its bus if the fault is still there and the host allows that.
    ///
    /// Returns the method of the last reset, or the finding for a reset that was not verified.
    fn reset_until_cured(
        &self,
        gpu: &Gpu,
        before: &Report,
        facts: &Facts,
    ) -> Result<Option<String>, Box<Finding>> {
        let quiet = Look::by(Reader::Monitor);
        let check_again = || self.judge(&self.sight(before.gpu, quiet, true), quiet);
        let allows_bus = reset_method::allows_bus(gpu);

        let mut method = self.reset(gpu, allows_bus && facts.needs_bus_reset())?;
        if allows_bus && method.as_deref() != Some(BUS) && !causes(&check_again().checks).is_empty()
        {
            method = self.reset(gpu, true)?;
        }
        if causes(&before.checks).contains(&"nvlink_errors") {
            let Report { facts, checks, .. } = check_again();
            // If the ledger cannot be written, the errors stand and the next check says why.
            let _ = ledger::update(self.gate.system, |book| {
                let record = &mut book.entry_at(gpu.address()).record;
                facts.inspect(|facts| record.settle_nvlink_errors(facts, &checks));
            });
        }
        Ok(method)
    }

    /// Resets the GPU once, and returns the method that ran.
    ///
    /// The driver's recovery succeeds as long as the firmware boots again, so this also fails if the
    /// driver could not verify the reset.
    fn reset(&self, gpu: &Gpu, bus_first: bool) -> Result<Option<String>, Box<Finding>> {
        let hardware = &self.gate.hardware;
        let recovered = match bus_first {
            true => hardware.reset_bus(gpu),
            false => hardware.reset(gpu),
        };
        recovered.map_err(|why| Finding::unknown(Value::Null, &why))?;
        let method = gpu.last_reset_method().ok();
        let Some(why) = gpu.last_reset().ok().and_then(ResetOutcome::reason) else {
            return Ok(method);
        };
        let method = method.map(|method| format!(" (method {method})"));
        Err(Box::new(Finding::ok(Value::Null).but(
            Outcome::Reset,
            format!("the GPU was not reset: {why}{}", method.unwrap_or_default()),
            "`gspctl doctor` shows how the kernel may reset it; failing that, it needs a power cycle",
        )))
    }
}
