// SPDX-License-Identifier: GPL-2.0

//! Tests of what the scenarios cannot easily reach: the limits of each rule, and the passing of
//! time.

mod changes;
mod evidence;
mod memory;
mod properties;
mod rules;

use crate::assessment::assess;
use crate::facts::{Epoch, Facts, NoValue, Span};
use crate::fake::healthy;
use crate::record::Record;
use crate::{Check, Look, Outcome, Reader};
use nvgsp::memory::{Cause, Page, Row};
use nvgsp::{mig, nvlink::Link, nvlink::LinkState, RecoveryAction};
use nvgsp_host::failure::{Failure, Kind};

const NOW: u64 = 1_800_000_000;
const SECOND: u64 = 1_000_000_000;

/// Returns the facts of a healthy GPU, modified by `change`.
fn with(change: impl FnOnce(&mut Facts)) -> Facts {
    let mut facts = healthy();
    change(&mut facts);
    facts
}

/// Changes a fact, if it has a value.
fn edit<T>(reading: &mut Result<T, NoValue>, change: impl FnOnce(&mut T)) {
    if let Ok(value) = reading {
        change(value);
    }
}

fn xid(number: u32, text: &str) -> nvgsp::Xid {
    let mut xid = nvgsp::Xid::default();
    (xid.number, xid.text) = (number, text.into());
    xid
}

fn unreadable<T>() -> Result<T, NoValue> {
    Err(NoValue::Unreadable(Failure::new(Kind::Firmware, "no")))
}

fn add_rows(facts: &mut Facts, count: usize, cause: Cause, time: u64) {
    let mut row = Row::default();
    (row.cause, row.time) = (cause, time as u32);
    edit(&mut facts.rows, |all| all.rows.extend(vec![row; count]));
}

fn add_pages(facts: &mut Facts, count: usize, cause: Cause, time: u64) {
    let mut page = Page::default();
    (page.cause, page.time) = (cause, time as u32);
    edit(&mut facts.pages, |all| all.pages.extend(vec![page; count]));
}

fn corrected(count: u64) -> Facts {
    with(|f| edit(&mut f.aggregate, |all| all.counts.dram_corrected = count))
}

/// Formats the checks that did not pass, as "name=result".
fn troubles(checks: &[Check]) -> String {
    let amiss = checks.iter().filter(|c| c.finding.outcome >= Outcome::Warn);
    let told = amiss.map(|c| format!("{}={}", c.name, c.finding.outcome.name()));
    told.collect::<Vec<_>>().join(" ")
}

/// Helpers that check a GPU as a monitor does, so that one-off reports of changes are left out.
impl Record {
    fn at(&mut self, now: u64, facts: &Facts) -> String {
        troubles(&assess(self, facts, Look::by(Reader::Monitor), now))
    }

    fn look(&mut self, facts: &Facts) -> String {
        self.at(NOW, facts)
    }

    fn accepting(&mut self, facts: &Facts) -> String {
        let look = Look {
            accept: true,
            ..Look::by(Reader::Monitor)
        };
        troubles(&assess(self, facts, look, NOW))
    }
}

fn first_look(facts: &Facts) -> String {
    Record::default().look(facts)
}
