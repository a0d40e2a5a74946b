// SPDX-License-Identifier: GPL-2.0

//! Rules that compare a GPU's settings and lifetime counts with its record.

use super::common::ACCEPT;
use crate::facts::{Facts, NoValue, Reading, ECC_MODE, PAGES, ROWS};
use crate::record::Record;
use crate::report::{Check, Finding, Outcome};
use serde_json::{json, Value};

pub fn checks(facts: &Facts, record: &Record) -> Vec<Check> {
    let settings = facts.settings();
    let drift = settings
        .iter()
        .filter_map(|(key, now)| Some((*key, drift(key, now, record)?)));
    let wear = facts.wear();
    let lost = wear
        .iter()
        .filter_map(|(key, now)| Some((*key, loss(key, now, facts, record)?)));
    vec![
        join(drift.collect()).of("drift"),
        join(lost.collect()).of("lost_counts"),
    ]
}

fn drift(key: &str, now: &Reading<String>, record: &Record) -> Option<Finding> {
    let (intended, is_accepted) = record.intended(key)?;
    let grave = if is_accepted {
        Outcome::Unknown
    } else {
        Outcome::Warn
    };
    let finding = Finding::ok(json!({ "intended": intended, "now": now.as_ref().ok() }));
    let (outcome, remedy) = match now {
        Ok(now) if now == intended => return None,
        Err(NoValue::Unreadable(failure)) => {
            let unread = Finding::unknown(finding.value, failure);
            return Some(Finding {
                outcome: grave,
                ..unread
            });
        }
        Ok(_) if key == ECC_MODE && is_accepted => (
            Outcome::Reset,
            "`gspctl check --repair` restores the ECC mode",
        ),
        Ok(_) if key == ECC_MODE => (grave, "`gspctl ecc enable|disable` sets the ECC mode"),
        _ => (
            grave,
            "gspctl cannot restore this: use NVIDIA's tools, in a VM",
        ),
    };
    let now = now.as_deref().unwrap_or("not there");
    let was = if is_accepted {
        "accepted"
    } else {
        "first seen"
    };
    Some(finding.but(
        outcome,
        format!("{key} is {now}, and was {was} as {intended}"),
        format!("{remedy}; or {ACCEPT}"),
    ))
}

/// Returns a finding if a lifetime count has vanished, or a count of repairs has fallen. Neither
/// can happen unless the GPU's InfoROM was erased or damaged.
fn loss(key: &str, now: &Reading<u64>, facts: &Facts, record: &Record) -> Option<Finding> {
    let most = *record.wear.get(key).filter(|&&most| most > 0)?;
    let is_repair = [ROWS, PAGES].contains(&key);
    let (outcome, words) = match now {
        // A GPU need not report its error counts while ECC is off.
        Err(NoValue::Absent) if !is_repair && facts.ecc.as_ref().is_ok_and(|ecc| !ecc.active) => {
            return None
        }
        Err(NoValue::Absent) => (Outcome::Unknown, "the GPU no longer reports it".into()),
        Ok(now) if is_repair && *now < record.forgiven(key) => {
            (Outcome::Unknown, format!("is now {now}"))
        }
        Ok(now) if is_repair && *now < most => (Outcome::Warn, format!("is now {now}")),
        _ => return None,
    };
    Some(
        Finding::ok(json!({ "highest": most, "now": now.as_ref().ok() })).but(
            outcome,
            format!("{key} was {most}, and {words}"),
            format!(
                "the GPU's InfoROM may have been erased, so have the GPU tested; then {ACCEPT}"
            ),
        ),
    )
}

/// Merges findings into one that has all their details, and the outcome and remedy of the worst.
fn join(findings: Vec<(&str, Finding)>) -> Finding {
    let worst = findings.iter().map(|(_, finding)| finding);
    let worst = worst.max_by_key(|finding| finding.outcome).cloned();
    let mut details: Vec<_> = findings
        .iter()
        .flat_map(|(_, f)| f.detail.clone())
        .collect();
    details.dedup();
    let values = findings.into_iter().map(|(key, found)| (key, found.value));
    let value: Value = values.collect();
    match worst {
        Some(worst) => Finding {
            value,
            detail: Some(details.join("; ")),
            ..worst
        },
        None => Finding::ok(value),
    }
}
