// SPDX-License-Identifier: GPL-2.0

//! Judges a running GPU against its stored record, and updates the record.

use crate::facts::{Facts, Past};
use crate::look::{Look, Reader};
use crate::record::{Debt, Record};
use crate::report::{verdict_of, Check, Finding, Outcome};
use crate::{changes, rules};
use nvgsp::{RecoveryAction, State};

/// The checks whose symptom can vanish while the fault lasts until a reset. When one of them asks
/// for a reset, the record keeps that request as a [`Debt`].
const FLEETING: [&str; 6] = [
    "recovery_action",
    "xids",
    "ecc_errors",
    "ecc_poison",
    "nvlink_state",
    "nvlink_errors",
];

/// Runs every check on `facts`, updates `record`, and returns the results. `now` is in seconds
/// since 1970.
pub fn assess(record: &mut Record, facts: &Facts, look: Look, now: u64) -> Vec<Check> {
    let links = (record.first.nvlinks, record.accepted.nvlinks);
    let was_waiting = !record.debts.is_empty();
    record.note(facts, now);
    if was_waiting && record.debts.is_empty() {
        record.note_repair(now);
    }
    let mut checks = judge(record, facts, look.reader, now);
    if look.accept {
        record.accept(facts);
        record.note(facts, now);
        let before = std::mem::replace(&mut checks, judge(record, facts, look.reader, now));
        checks.push(accepted(&before, &checks).of("accept"));
    }
    for Check { name, finding } in &checks {
        // Do not let a link that has failed become one that is expected to be down.
        if *name == "nvlink_state" && finding.outcome == Outcome::Reset {
            (record.first.nvlinks, record.accepted.nvlinks) = links;
        }
        if FLEETING.contains(name) && finding.outcome == Outcome::Reset {
            record.debts.entry(name.to_string()).or_insert(Debt {
                detail: finding.detail.clone().unwrap_or_default(),
                epoch: facts.past.epoch.clone(),
                reboot: finding.value == RecoveryAction::Reboot.name(),
            });
        }
    }
    record.verdict = verdict_of(&checks, false);
    checks
}

/// Judges a GPU that is suspended. The GPU keeps its last verdict, unless the driver knows worse.
pub fn assess_asleep(record: &Record, past: &Past) -> Vec<Check> {
    let mut record = record.clone();
    record.note_past(past);
    let (outcome, why) = match record.verdict {
        Some(last) => (last.outcome(), format!("its last verdict was {last}")),
        None => (Outcome::Unknown, "it has not been checked".into()),
    };
    let state = Finding::ok(State::Suspended.name()).unless(
        outcome > Outcome::Ok,
        outcome,
        format!("the GPU is suspended, and {why}"),
        "`gspctl check` wakes the GPU and checks it",
    );
    [vec![state.of("state")], rules::judge_past(past, &record)].concat()
}

fn judge(record: &mut Record, facts: &Facts, reader: Reader, now: u64) -> Vec<Check> {
    let mut checks = rules::judge(facts, record, now);
    checks.push(changes::tell(record, facts, reader, now).of("changes"));
    checks
}

/// Builds a finding that lists the problems which `--accept` has silenced, since the user may not
/// have known of them all.
fn accepted(before: &[Check], after: &[Check]) -> Finding {
    let pairs = before.iter().zip(after);
    let eased = pairs.filter(|(old, new)| old.finding.outcome > new.finding.outcome);
    let (names, details): (Vec<&str>, Vec<&str>) = eased
        .filter_map(|(old, _)| Some((old.name, old.finding.detail.as_deref()?)))
        .unzip();
    Finding {
        detail: Some(match details[..] {
            [] => "the GPU's current state is now recorded as intended".into(),
            _ => format!("taken as intended: {}", details.join("; ")),
        }),
        ..Finding::ok(names)
    }
}
