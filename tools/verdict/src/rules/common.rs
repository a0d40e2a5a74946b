// SPDX-License-Identifier: GPL-2.0

//! Helpers that the rules share: remedies, and the handling of facts that have no value.

use crate::facts::{NoValue, Reading};
use crate::report::{Check, Finding, Outcome};
use crate::time::WEEK;
use serde_json::Value;

pub const RESET: &str = "`gspctl check --repair` resets the GPU";
pub const REPLACE: &str =
    "take the GPU out of service and ask its vendor for a return; `gspctl inventory` prints its \
     serial and part numbers";
pub const ACCEPT: &str = "`gspctl check --accept` records this as intended";

/// Applies a rule that can make a GPU unfit. If the fact is unreadable, the result is `unknown`.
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

/// Applies a rule that can at most warn. An unreadable fact also gives only a warning.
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

/// Returns the largest number of `times` (sorted, in seconds) that fall within any one week. It
/// does not use the current time, so neither waiting nor setting the clock lowers the result.
pub fn most_in_a_week(times: &[u64]) -> usize {
    let from = |start: usize| times[start..].partition_point(|&time| time - times[start] <= WEEK);
    (0..times.len()).map(from).max().unwrap_or(0)
}
