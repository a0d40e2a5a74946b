// SPDX-License-Identifier: GPL-2.0

//! The rules that turn facts into findings. `Documentation/check.rst` gives each rule's source.

mod common;
mod drift;
mod firmware;
mod links;
mod memory;

pub use firmware::recovery_action;

use crate::facts::{Facts, NoValue, Past};
use crate::record::Record;
use crate::report::{Check, Outcome};
use common::RESET;

/// Applies every rule to `facts`. `record` must already have been updated from them. `now` is in
/// seconds since 1970.
pub fn judge(facts: &Facts, record: &Record, now: u64) -> Vec<Check> {
    let checks = [
        firmware::of_the_past(&facts.past, record),
        firmware::checks(facts),
        memory::checks(facts, record, now),
        links::checks(facts, record),
        drift::checks(facts, record),
    ];
    with_debts(checks.concat(), &facts.past, record)
}

/// Applies the rules that need only the driver's history, and no query to the firmware.
pub fn judge_past(past: &Past, record: &Record) -> Vec<Check> {
    let mut checks = firmware::of_the_past(past, record);
    let ecc_errors = memory::ecc_errors(&Err(NoValue::Absent), past, record);
    checks.extend((ecc_errors.finding.outcome > Outcome::Ok).then_some(ecc_errors));
    with_debts(checks, past, record)
}

fn with_debts(mut checks: Vec<Check>, past: &Past, record: &Record) -> Vec<Check> {
    for Check { name, finding } in &mut checks {
        if let (Some(debt), true) = (record.debts.get(*name), finding.outcome < Outcome::Reset) {
            let detail = format!(
                "the GPU has not been reset since an earlier check found: {}",
                debt.detail
            );
            let remedy = if debt.reboot {
                "reboot the host"
            } else {
                RESET
            };
            *finding = finding.clone().but(Outcome::Reset, detail, remedy);
        }
        if let (Some(why), Some(RESET)) = (&past.not_reset, finding.remedy.as_deref()) {
            finding.remedy = Some(format!("{RESET}, but the last try did not: {why}"));
        }
    }
    checks
}
