// SPDX-License-Identifier: GPL-2.0

//! What the rules share: remedies, and what becomes of a fact that has no value.

use crate::facts::{NoValue, Reading};
use crate::report::{Check, Finding, Outcome};
use crate::time::WEEK;
use serde_json::Value;

pub const RESET: &str = "`gspctl check --repair` resets the GPU";
pub const REPLACE: &str = "take the board out of service and ask its vendor for a return; `gspctl inventory` has its numbers";
pub const ACCEPT: &str = "`gspctl check --accept` takes it as intended";

/// Applies a rule that can make a GPU unfit, so that there is no `ok` without its fact.
pub fn decide<T>(
    name: &'static str,
    reading: &Reading<T>,
    rule: impl FnOnce(&T) -> Finding,
) -> Check {
    let finding = match reading {
        Ok(value) => rule(value),
        Err(NoValue::Absent) => Finding::not_applicable(),
        Err(NoValue::Unreadable(failure)) => Finding::unknown(Value::Null, failure),
    };
    finding.of(name)
}

/// Applies a rule that can only warn. So can the lack of its fact.
pub fn advise<T>(
    name: &'static str,
    reading: &Reading<T>,
    rule: impl FnOnce(&T) -> Finding,
) -> Check {
    let mut check = decide(name, reading, rule);
    check.finding.outcome = check.finding.outcome.min(Outcome::Warn);
    check
}

pub fn reset_if(set: bool, why: &str) -> Finding {
    Finding::ok(set).unless(set, Outcome::Reset, why, RESET)
}

pub fn replace_if(set: bool, why: &str) -> Finding {
    Finding::ok(set).unless(set, Outcome::Replace, why, REPLACE)
}

/// The most of these times, which are in seconds and in order, that lie within one week. Which
/// week does not matter, so neither waiting nor setting the clock makes them fewer.
pub fn most_in_a_week(times: &[u64]) -> usize {
    let from = |start: usize| times[start..].partition_point(|&time| time - times[start] <= WEEK);
    (0..times.len()).map(from).max().unwrap_or(0)
}
