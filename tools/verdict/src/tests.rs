// SPDX-License-Identifier: GPL-2.0

//! What the scenarios cannot easily reach: the edges of the rules, time, and the record on disk.

mod absence;
mod evidence;
mod memory;
mod properties;
mod rules;
mod store;

use crate::assessment::assess;
use crate::facts::{Epoch, Facts, NoValue, Past, Span};
use crate::record::Record;
use crate::{Check, Look, Outcome, Reader};
use nvgsp::memory::{Cause, Page, Row};
use nvgsp::nvlink::{Link, LinkState};
use nvgsp::{ecc, mig, RecoveryAction};
use nvgsp_host::failure::{Failure, Kind};

const NOW: u64 = 1_800_000_000;
const SECOND: u64 = 1_000_000_000;

/// A sound board that has every feature.
fn healthy() -> Facts {
    let span = |most| Span {
        link: most,
        gpu: most,
        port: Some(most),
    };
    let mut status = ecc::Status::default();
    status.active = true;
    let link = |id| {
        let mut link = Link::default();
        (link.id, link.state, link.connected) = (id, LinkState::ACTIVE, true);
        link
    };
    Facts {
        reset_required: Ok(false),
        drain_and_reset: Ok(false),
        rows: Ok(Default::default()),
        spare_rows: Ok(Default::default()),
        pages: Ok(Default::default()),
        ecc_stored: Ok(true),
        ecc: Ok(status),
        volatile: Ok(Default::default()),
        aggregate: Ok(Default::default()),
        mig: Ok(mig::Mode::Off),
        vbios: Ok("1".into()),
        inforom: Ok("1".into()),
        lanes: Ok(span(16)),
        generation: Ok(span(5)),
        pcie_errors: Ok(vec![("correctable", 0), ("fatal", 0)]),
        nvlinks: Ok((0..4).map(link).collect()),
        nvlink_errors: Ok(vec![("replays", 0)]),
        nvlink_fatal: Ok(Vec::new()),
        chip_id: 0x180,
        throttle: Ok(Default::default()),
        past: Past {
            recovery_action: Ok(RecoveryAction::None),
            xids: Ok(Vec::new()),
            uncorrected: Ok(0),
            uncorrected_baseline: None,
            unread: None,
            bad_vram: Ok(false),
            crashes: Ok(Vec::new()),
            recoveries: Ok(0),
            last_error: None,
            not_reset: None,
            epoch: Epoch {
                boot: Some("a".into()),
                history: 1,
                resets: 1,
            },
        },
    }
}

/// The healthy board after `change`.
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

/// The checks that did not pass, as "name=result".
fn troubles(checks: &[Check]) -> String {
    let amiss = checks.iter().filter(|c| c.finding.outcome >= Outcome::Warn);
    let told = amiss.map(|c| format!("{}={}", c.name, c.finding.outcome.name()));
    told.collect::<Vec<_>>().join(" ")
}

/// Looks as a monitor does, which is told only of what lasts.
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
