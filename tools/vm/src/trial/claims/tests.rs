// SPDX-License-Identifier: GPL-2.0

use super::super::walk::{Counters, Record, STEPS};
use super::super::{pages, Report};
use super::*;
use serde_json::Value;
use std::time::Duration;

/// Returns a trial on `chip` in which all steps before `failing` have passed.
fn walk(chip: &str, failing: Option<Step>) -> Walk {
    let mut walk = Walk {
        chip: nvgsp_host::chips::CHIPS
            .into_iter()
            .find(|known| known.name == chip),
        ..Walk::default()
    };
    for (step, name, _) in STEPS {
        walk.records.push(Record {
            step,
            name,
            passed: Some(step) != failing,
            note: String::new(),
            details: Value::Null,
            log: String::new(),
            time: Duration::ZERO,
        });
        if Some(step) == failing {
            break;
        }
    }
    walk
}

fn verdict(walk: &Walk, id: &str) -> &'static str {
    match judge(id, walk) {
        Holds(_) => "holds",
        Fails(_) => "fails",
        Open(_) => "open",
    }
}

#[test]
fn the_rules_are_those_of_the_manuals_rows() {
    let rows = pages::assumptions().into_iter().chain(pages::differences());
    let mut rows: Vec<_> = rows.map(|row| row.id).collect();
    let mut rules: Vec<_> = RULES.iter().map(|(id, _)| *id).collect();
    rows.sort();
    rules.sort();
    assert_eq!(rows, rules, "each row needs a rule in trial/claims.rs");
    assert!(rules.windows(2).all(|pair| pair[0] != pair[1]));
}

#[test]
fn a_failure_that_points_nowhere_decides_nothing() {
    for chip in ["tu102", "ad102", "gh100"] {
        let walk = walk(chip, Some(Step::Boot));
        for (id, _) in RULES {
            assert_eq!(verdict(&walk, id), "open", "{id} on {chip}");
        }
    }
}

#[test]
fn only_a_physical_gpu_confirms() {
    let walk = walk("gh100", None);
    for physical in [true, false] {
        let report = Report::new(&walk, physical, Value::Null);
        let confirmed = report.marks().any(|mark| mark["verdict"] == "confirmed");
        assert_eq!(confirmed, physical);
        assert_eq!(report.summary().contains("confirms nothing"), !physical);
    }
}

#[test]
fn a_chip_confirms_only_what_is_about_it() {
    assert_eq!(verdict(&walk("gh100", None), "fsp-unload"), "holds");
    assert_eq!(verdict(&walk("ga102", None), "fsp-unload"), "open");
    assert_eq!(verdict(&walk("ga102", None), "forced-unload"), "open");
    for (chip, registers, expected) in [
        ("tu116", (0x1680_00a1, 0x168a_1000), "holds"),
        ("tu116", (0x1690_00a1, 0x168a_1000), "fails"),
        ("ga102", (0xb720_00a1, 0x172a_1000), "open"),
        ("ga102", (0xb720_00a1, 0x172a_1001), "fails"),
    ] {
        let mut walk = walk(chip, None);
        walk.boot_registers = Some(registers);
        assert_eq!(verdict(&walk, "boot-id"), expected, "{registers:x?}");
    }
}

#[test]
fn wpr2_must_reach_past_the_image() {
    let mut walk = walk("ga102", None);
    for (mib, expected) in [(0, "fails"), (63, "fails"), (190, "holds")] {
        walk.wpr2 = vec![0x0100_0000, 0x0100_0000 + (mib << 12)];
        assert_eq!(verdict(&walk, "wpr2-extent"), expected);
    }
}

#[test]
fn a_refused_read_is_no_mailbox() {
    let mut walk = walk("gb202", None);
    for (mailbox, expected) in [
        (0x8000_0000, "holds"),
        (0x8000_0001, "fails"),
        (0xbadf_4100, "open"),
        (0, "open"),
    ] {
        walk.mailbox = Some(mailbox);
        assert_eq!(verdict(&walk, "unload-mailbox"), expected, "{mailbox:#x}");
    }
}

#[test]
fn interrupts_that_events_explain_confirm_nothing() {
    let counters = |values: [u64; 3]| {
        let names = ["interrupt_driven", "interrupts", "events"].map(String::from);
        Counters(names.into_iter().zip(values).collect())
    };
    let mut walk = walk("ga102", None);
    for (after, expected) in [
        ([1, 14, 5], "holds"),
        ([1, 14, 6], "open"),
        ([1, 10, 5], "fails"),
        ([0, 10, 5], "open"),
    ] {
        walk.counters = Some([counters([1, 10, 5]), counters(after)]);
        assert_eq!(verdict(&walk, "reply-interrupt"), expected, "{after:?}");
    }
}

#[test]
fn what_an_xid_quotes_is_no_evidence() {
    let mut walk = walk("ga102", None);
    walk.records[3].log = "nvgsp 0000:01:00.0: Xid 13: wrong reply to you".into();
    assert_eq!(verdict(&walk, "reply-order"), "holds");
}
