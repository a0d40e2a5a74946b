// SPDX-License-Identifier: GPL-2.0

//! What the scenarios cannot easily reach: the edges of the rules, and the record on disk.

use crate::facts::{Facts, NoValue};
use crate::{history, rules, Outcome, Reader};
use nvgsp::memory::{Cause, Page, RetiredPages};
use nvgsp::{ecc::Aggregate, Uuid, Xid};
use nvgsp_host::fake::Machine;
use std::fs;

const NOW: u64 = 1_800_000_000;
const DAY: u64 = 24 * 60 * 60;
const RECORD: &str = "/var/lib/gspctl/GPU-07070707-0707-0707-0707-070707070707.json";

/// A board that has nothing to check.
fn bare() -> Facts {
    Facts {
        uuid: Some(Uuid([7; 16])),
        reset_required: Err(NoValue::Absent),
        drain_and_reset: Err(NoValue::Absent),
        rows: Err(NoValue::Absent),
        spare_rows: Err(NoValue::Absent),
        pages: Err(NoValue::Absent),
        ecc_stored: Err(NoValue::Absent),
        ecc_active: Err(NoValue::Absent),
        volatile: Err(NoValue::Absent),
        aggregate: Err(NoValue::Absent),
        lanes: [None; 3],
        pcie_errors: Err(NoValue::Absent),
        nvlinks: Err(NoValue::Absent),
        nvlink_errors: Err(NoValue::Absent),
        throttle: Err(NoValue::Absent),
        recovery_action: Err(NoValue::Absent),
        xids: Err(NoValue::Absent),
        recoveries: Err(NoValue::Absent),
        last_error: None,
    }
}

fn worst(facts: &Facts) -> Outcome {
    let checks = rules::judge(facts, NOW);
    checks
        .iter()
        .map(|check| check.finding.outcome)
        .max()
        .unwrap()
}

#[test]
fn what_a_board_lacks_neither_passes_nor_fails() {
    assert_eq!(worst(&bare()), Outcome::NotApplicable);
}

#[test]
fn every_check_is_in_the_manual() {
    let manual = include_str!("../../../Documentation/check.rst");
    for check in rules::judge(&bare(), NOW) {
        assert!(
            manual.contains(&format!("``{}`` |", check.name)),
            "{}",
            check.name
        );
    }
}

#[test]
fn retired_pages_count_by_number_and_by_rate() {
    use Cause::{Correctable, Uncorrectable};

    for (cause, old, new, age, expected) in [
        (Uncorrectable, 0, 14, 0, Outcome::Ok),
        (Uncorrectable, 0, 15, 0, Outcome::Warn),
        (Uncorrectable, 15, 1, 0, Outcome::Warn),
        (Uncorrectable, 14, 2, 7 * DAY, Outcome::Replace),
        (Uncorrectable, 14, 2, 7 * DAY + 1, Outcome::Warn),
        (Correctable, 0, 59, 0, Outcome::Warn),
        (Correctable, 60, 0, 0, Outcome::Replace),
    ] {
        let page = |time: u64| {
            let mut page = Page::default();
            (page.cause, page.time) = (cause, time as u32);
            page
        };
        let mut record = RetiredPages::default();
        record.pages = [vec![page(1); old], vec![page(NOW - age); new]].concat();
        let facts = Facts {
            pages: Ok(record),
            ..bare()
        };
        assert_eq!(worst(&facts), expected, "{cause:?} {old} {new} {age}");
    }
}

#[test]
fn only_an_xid_since_the_boot_counts() {
    for (number, since_boot, expected) in [
        (95, 1, Outcome::Reset),
        (95, 0, Outcome::Ok),
        (94, 1, Outcome::Warn),
        (154, 1, Outcome::Ok),
        (9999, 1, Outcome::Warn),
    ] {
        let mut xid = Xid::default();
        (xid.number, xid.count, xid.count_since_boot) = (number, 5, since_boot);
        let facts = Facts {
            xids: Ok(vec![xid]),
            ..bare()
        };
        assert_eq!(worst(&facts), expected, "{number} {since_boot}");
    }
}

fn with_errors(count: u64) -> Facts {
    let mut record = Aggregate::default();
    record.counts.dram_corrected = count;
    Facts {
        aggregate: Ok(record),
        ..bare()
    }
}

/// What changed, as `from` and `to`.
fn change(machine: &Machine, facts: &Facts, reader: Reader) -> Option<(u64, u64)> {
    let finding = history::compare(&machine.system, facts, reader);
    let change = &finding.value["changed"]["dram_corrected"];
    assert_eq!(
        finding.outcome == Outcome::Warn,
        !change.is_null(),
        "{finding:?}"
    );
    change["from"].as_u64().zip(change["to"].as_u64())
}

#[test]
fn the_hook_sees_each_guest_and_uses_up_no_warning() {
    let machine = Machine::new();
    for (count, reader, expected) in [
        (1, Reader::Hook, None),
        (2, Reader::Hook, Some((1, 2))),
        (2, Reader::Hook, None),
        (5, Reader::Hook, Some((2, 5))),
        (5, Reader::User, Some((1, 5))),
        (5, Reader::User, None),
        (0, Reader::User, Some((5, 0))),
        (0, Reader::Hook, None),
    ] {
        assert_eq!(change(&machine, &with_errors(count), reader), expected);
    }
    assert_eq!(
        fs::read_dir(machine.system.path("/var/lib/gspctl"))
            .unwrap()
            .count(),
        1
    );
}

#[test]
fn a_value_that_was_not_read_is_compared_later() {
    let machine = Machine::new();
    let unread = Facts {
        ecc_active: Ok(true),
        ..bare()
    };
    assert_eq!(change(&machine, &with_errors(1), Reader::User), None);
    assert_eq!(change(&machine, &unread, Reader::User), None);
    assert_eq!(
        change(&machine, &with_errors(2), Reader::User),
        Some((1, 2))
    );
}

#[test]
fn a_bad_record_is_a_warning() {
    let warning = |machine: &Machine| {
        let finding = history::compare(&machine.system, &with_errors(1), Reader::User);
        assert_eq!(finding.outcome, Outcome::Warn);
        finding.detail.unwrap()
    };
    let machine = Machine::new();
    for damage in [&b""[..], b"\xff", b"[]", br#"{"version": 1, "seen": 3}"#] {
        machine.file(RECORD, damage);
        assert!(warning(&machine).contains("was damaged"));
        assert_eq!(
            change(&machine, &with_errors(2), Reader::User),
            Some((1, 2))
        );
    }

    machine.file(RECORD, r#"{"version": 2}"#);
    assert!(warning(&machine).contains("newer gspctl"));
    assert_eq!(machine.system.read(RECORD).unwrap(), r#"{"version": 2}"#);

    let machine = Machine::new();
    machine.file("/var/lib/gspctl", "");
    assert!(warning(&machine).starts_with("cannot write"));
}
