// SPDX-License-Identifier: GPL-2.0

//! Tests each rule's limit from both sides, at a GPU's first check.

use super::*;
use crate::time::WEEK;
use Cause::{Correctable, Uncorrectable};

#[test]
fn every_check_is_in_the_manual() {
    let manual = include_str!("../../../../Documentation/check.rst");
    let look = Look::by(Reader::User);
    for Check { name, .. } in assess(&mut Record::default(), &healthy(), look, NOW) {
        assert!(manual.contains(&format!("``{name}`` |")), "{name}");
    }
}

#[test]
fn retired_pages_count_by_number_and_by_rate() {
    for (cause, old, new, age, expected) in [
        (Uncorrectable, 0, 14, 0, ""),
        (Uncorrectable, 0, 15, 0, "retired_pages=warn"),
        (Uncorrectable, 15, 1, 0, "retired_pages=warn"),
        (Uncorrectable, 14, 2, WEEK, "retired_pages=replace"),
        (Uncorrectable, 14, 2, WEEK + 1, "retired_pages=warn"),
        (Correctable, 0, 59, 0, "retired_pages=warn"),
        (Correctable, 60, 0, 0, "retired_pages=replace"),
    ] {
        let mut facts = healthy();
        add_pages(&mut facts, old, cause, 1);
        add_pages(&mut facts, new, cause, NOW - age);
        assert_eq!(first_look(&facts), expected, "{cause:?} {old} {new} {age}");
    }
}

#[test]
fn remapped_rows_count_by_number_and_by_rate() {
    for (cause, count, gap, expected) in [
        (Correctable, 2, WEEK + 1, ""),
        (Correctable, 2, WEEK, "remapped_rows=warn"),
        (Correctable, 512, WEEK + 1, ""),
        (Uncorrectable, 511, WEEK + 1, ""),
        (Uncorrectable, 512, WEEK + 1, "remapped_rows=replace"),
    ] {
        let mut facts = healthy();
        (0..count).for_each(|index| add_rows(&mut facts, 1, cause, NOW - index * gap));
        assert_eq!(first_look(&facts), expected, "{cause:?} {count} {gap}");
    }
}

#[test]
fn corrected_errors_have_a_limit_for_each_kind_of_memory() {
    let sram = |count| with(|f| edit(&mut f.aggregate, |all| all.counts.sram_corrected = count));
    for (at, beyond) in [
        (corrected(20_000_000), corrected(20_000_001)),
        (sram(10_000), sram(10_001)),
    ] {
        assert_eq!(first_look(&at), "");
        assert_eq!(first_look(&beyond), "corrected_errors=warn");
    }
}

#[test]
fn five_crashes_in_a_week_are_too_many() {
    for (count, gap, expected) in [
        (0, 1, ""),
        (4, 1, "crashes=warn"),
        (5, WEEK / 4, "crashes=unknown"),
        (9, WEEK / 4 + 1, "crashes=warn"),
    ] {
        let times = (0..count).map(|index| (NOW - index * gap) * SECOND);
        let facts = with(|f| f.past.crashes = Ok(times.collect()));
        assert_eq!(first_look(&facts), expected, "{count} {gap}");
    }
}

#[test]
fn a_link_is_held_against_the_slower_of_its_ends() {
    for (link, gpu, port, expected) in [
        (3, 5, Some(3), ""),
        (3, 3, Some(5), ""),
        (3, 5, None, ""),
        (3, 5, Some(4), "pcie_generation=warn"),
    ] {
        let facts = with(|f| f.generation = Ok(Span { link, gpu, port }));
        assert_eq!(first_look(&facts), expected, "{link} {gpu} {port:?}");
    }
}

#[test]
fn only_some_xids_need_a_reset() {
    for (number, text, expected) in [
        (95, "Nonfatal", "xids=reset"),
        (94, "Fatal", "xids=warn"),
        (9999, "", "xids=warn"),
        (154, "", ""),
        (149, "NETIR_LINK_EVT  Fatal   XC0 i0 Link 09", "xids=reset"),
        (145, "RLW_REMAP Nonfatal XC0 i0 Link 02", "xids=warn"),
        (144, "a text without a severity", "xids=reset"),
    ] {
        let facts = with(|f| f.past.xids = Ok(vec![xid(number, text)]));
        assert_eq!(first_look(&facts), expected);
    }
}

#[test]
fn what_can_only_warn_also_only_warns_when_it_is_unreadable() {
    let facts = with(|f| {
        (f.spare_rows, f.throttle) = (unreadable(), unreadable());
        (f.lanes, f.generation) = (unreadable(), unreadable());
        (f.pcie_errors, f.nvlink_errors) = (unreadable(), unreadable());
        (f.vbios, f.mig, f.past.recoveries) = (unreadable(), unreadable(), unreadable());
    });
    let mut record = Record::default();
    assert_eq!(record.look(&healthy()), "");
    let found = record.look(&facts);
    assert_eq!(found.matches("=warn").count(), 8, "{found}");
    assert_eq!(found.matches('=').count(), 8, "{found}");
}
