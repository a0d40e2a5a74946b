// SPDX-License-Identifier: GPL-2.0

//! The record on disk: who is told of a change, old and bad files, and several writers.

use super::*;
use crate::examination::remembered;
use crate::store;
use nvgsp::{System, Uuid};
use nvgsp_host::fake::Machine;
use serde_json::Value;
use std::{fs, thread};

const UUID: Uuid = Uuid([7; 16]);
const RECORD: &str = "/var/lib/gspctl/GPU-07070707-0707-0707-0707-070707070707.json";
const RELEASED: &str = include_str!("../../../../tests/scenarios/released/c730e51/record.json");

fn look(system: &System, facts: &Facts, reader: Reader, accept: bool) -> Vec<Check> {
    let look = Look {
        accept,
        ..Look::by(reader)
    };
    remembered(system, Some(UUID), accept, |record| {
        assess(record, facts, look, NOW)
    })
}

/// What changed, as `from` and `to`.
fn change(machine: &Machine, facts: &Facts, reader: Reader) -> Option<(u64, u64)> {
    let checks = look(&machine.system, facts, reader, false);
    let finding = &checks.iter().find(|c| c.name == "changes")?.finding;
    let change = &finding.value["changed"]["dram_corrected"];
    assert_eq!(finding.outcome == Outcome::Warn, !change.is_null());
    change["from"].as_u64().zip(change["to"].as_u64())
}

#[test]
fn the_hook_sees_each_guest_and_only_the_user_uses_up_a_warning() {
    let machine = Machine::new();
    for (count, reader, expected) in [
        (1, Reader::Hook, None),
        (2, Reader::Monitor, None),
        (2, Reader::Hook, Some((1, 2))),
        (2, Reader::Hook, None),
        (5, Reader::Hook, Some((2, 5))),
        (5, Reader::Monitor, None),
        (5, Reader::User, Some((1, 5))),
        (5, Reader::User, None),
        (0, Reader::User, Some((5, 0))),
        (0, Reader::Hook, None),
    ] {
        assert_eq!(change(&machine, &corrected(count), reader), expected);
    }
}

#[test]
fn a_value_that_was_not_read_is_compared_later() {
    let (machine, unread) = (Machine::new(), with(|f| f.aggregate = unreadable()));
    assert_eq!(change(&machine, &corrected(1), Reader::User), None);
    assert_eq!(change(&machine, &unread, Reader::User), None);
    assert_eq!(change(&machine, &corrected(2), Reader::User), Some((1, 2)));
}

#[test]
fn a_released_record_opens_whole_and_counts_as_a_first_look() {
    let machine = Machine::new();
    machine.file(RECORD, RELEASED);
    let mut facts = with(|f| f.ecc_stored = Ok(false));
    edit(&mut facts.ecc, |status| status.active = false);
    add_rows(&mut facts, 7, Cause::Other, 1);
    let checks = look(&machine.system, &facts, Reader::Monitor, false);
    assert_eq!(troubles(&checks), "remapped_rows=warn drift=warn");

    let [old, new] = [RELEASED, &machine.text(RECORD).unwrap()]
        .map(|text| serde_json::from_str::<Value>(text).unwrap());
    assert_eq!(new["version"], 2);
    for snapshot in ["seen", "reported"] {
        assert_eq!(new[snapshot], old[snapshot]);
    }
    assert_eq!(new["wear"]["dram_corrected"], 1442);
}

#[test]
fn a_damaged_record_warns_until_it_is_accepted() {
    let machine = Machine::new();
    let found = |reader, accept| troubles(&look(&machine.system, &healthy(), reader, accept));
    for damage in [
        &b""[..],
        b"\xff",
        b"[]",
        br#"{"version": 1}"#,
        br#"{"version": 2, "crashes": 3}"#,
    ] {
        machine.file(RECORD, damage);
        for reader in [Reader::Monitor, Reader::User, Reader::User] {
            assert_eq!(found(reader, false), "record=warn");
        }
        assert_eq!(found(Reader::User, true), "");
    }
}

#[test]
fn a_record_that_cannot_be_kept_warns_and_accepts_nothing() {
    for (path, contents, cause) in [
        (RECORD, r#"{"version": 3}"#, "newer gspctl"),
        ("/var/lib/gspctl", "", "cannot write"),
        ("/run/gspctl", "", "cannot lock"),
    ] {
        let machine = Machine::new();
        machine.file(path, contents);
        for (accept, expected) in [(false, "record=warn"), (true, "record=unknown")] {
            let checks = look(&machine.system, &healthy(), Reader::User, accept);
            assert_eq!(troubles(&checks), expected);
            let text = format!("{checks:?}");
            assert!(text.contains(cause) && !text.contains("intended"), "{text}");
        }
        assert_eq!(machine.text(path).unwrap(), contents);
    }
}

#[test]
fn a_record_that_cannot_be_locked_is_still_obeyed() {
    let machine = Machine::new();
    look(&machine.system, &healthy(), Reader::User, true);
    fs::remove_dir_all(machine.system.path("/run/gspctl")).unwrap();
    machine.file("/run/gspctl", "");
    let flashed = with(|f| f.vbios = Ok("2".into()));
    let checks = look(&machine.system, &flashed, Reader::User, false);
    assert_eq!(troubles(&checks), "drift=unknown record=warn");
}

#[test]
fn looks_at_the_same_time_lose_nothing() {
    let machine = Machine::new();
    let system = &machine.system;
    thread::scope(|scope| {
        for writer in 0..4 {
            scope.spawn(move || {
                for turn in 0..10 {
                    let facts = with(|f| f.past.crashes = Ok(vec![10 * writer + turn]));
                    look(system, &facts, Reader::User, false);
                }
            });
        }
    });
    assert_eq!(store::read(system, UUID).unwrap().crashes.len(), 40);
}
