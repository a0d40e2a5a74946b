// SPDX-License-Identifier: GPL-2.0

//! What `check --repair` does to a GPU.

use crate::facts::{Facts, ECC_MODE};
use crate::record::Record;
use crate::report::{Check, Finding, Outcome, Report};
use crate::store;
use nvgsp::{Device, Gpu, RecoveryAction, System};
use nvgsp_host::{failure::Result, state};
use serde_json::{json, Value};

/// The ECC mode to store before a reset. A change that nobody asked for is not completed, and one
/// that is complete is undone only if the user has accepted the other mode.
pub fn mode_to_restore(facts: &Facts, record: &Record) -> Option<bool> {
    let (intended, is_accepted) = record.intended(ECC_MODE)?;
    let (wanted, stored) = (intended == "on", *facts.ecc_stored.as_ref().ok()?);
    let in_force = facts.ecc.as_ref().is_ok_and(|ecc| ecc.active == wanted);
    (stored != wanted && (is_accepted || in_force)).then_some(wanted)
}

fn store_mode(gpu: &Gpu, on: bool) -> Result<()> {
    Ok(Device::open(gpu)?.configure_ecc(on)?)
}

/// Does what can help a GPU whose verdict is `reset`. `None` if nothing can.
pub fn repair(system: &System, gpu: &Gpu, report: Report) -> Option<Finding> {
    let helps = |check: &&Check| {
        check.finding.outcome == Outcome::Reset
            && check.finding.value != RecoveryAction::Reboot.name()
    };
    let mut causes: Vec<&str> = report.checks.iter().filter(helps).map(|c| c.name).collect();
    let (facts, finding) = (report.facts?, Finding::ok(json!(causes)));

    let mut done = Vec::new();
    if let Some(on) = mode_to_restore(&facts, &store::of(system, gpu)) {
        if let Err(why) = store_mode(gpu, on) {
            return Some(Finding::unknown(finding.value, &why));
        }
        done.push("the ECC mode was put back".to_owned());
        if facts.ecc.is_ok_and(|ecc| ecc.active == on) {
            causes.retain(|cause| !["ecc_mode", "drift"].contains(cause));
        }
    }
    if !causes.is_empty() {
        if let Some(not_reset) = try_reset(gpu, finding.value.clone()) {
            return Some(not_reset);
        }
        done.push(format!("the GPU was reset for {}", causes.join(", ")));
    }
    let remedy = "if that comes back, look into the board or its guests";
    (!done.is_empty()).then(|| finding.but(Outcome::Warn, done.join(", and "), remedy))
}

/// Gives a finding if there was no reset. The driver's recovery succeeds even then, if the firmware
/// boots again.
fn try_reset(gpu: &Gpu, causes: Value) -> Option<Finding> {
    if let Err(why) = state::reset(gpu) {
        return Some(Finding::unknown(causes, &why));
    }
    let why = gpu.last_reset().ok()?.reason()?;
    Some(Finding::ok(causes).but(
        Outcome::Reset,
        format!("the GPU was not reset: {why}"),
        "`gspctl doctor` shows how the kernel may reset it; failing that, it needs a power cycle",
    ))
}
