// SPDX-License-Identifier: GPL-2.0

//! The ledger on disk: the files of earlier releases, damage, and the bound on the history.

use super::world::{address, Ailment, World};
use crate::ledger::{self, entry::Key};
use crate::{State, HISTORY_LIMIT};
use nvgsp::{GpuName, Uuid};
use nvgsp_verdict::Verdict;
use serde_json::Value;
use std::{fs, thread};

const UUID: Uuid = Uuid([1; 16]);
const RECORD: &str = "/var/lib/gspctl/GPU-01010101-0101-0101-0101-010101010101.json";
const VERSION_1: &str = include_str!("../../../../tests/scenarios/released/c730e51/record.json");
const VERSION_2: &str = include_str!("../../../../tests/scenarios/released/a83fe17/record-2.json");

/// Returns the verdict of a check, and the text of its findings.
fn check(world: &World, accept: bool) -> (Option<Verdict>, String) {
    let report = world.gate("").check(GpuName::Address(address(0)), accept);
    (report.verdict, report.findings().join("\n"))
}

/// Checks that each value of `old` is also in `new`.
fn assert_within(old: &Value, new: &Value) {
    match old.as_object() {
        Some(members) => members
            .iter()
            .for_each(|(key, old)| assert_within(old, &new[key])),
        None => assert_eq!(old, new),
    }
}

#[test]
fn released_records_are_imported_whole_and_kept() {
    for text in [VERSION_1, VERSION_2] {
        let world = World::new(1, false);
        world.machine.file(RECORD, text);
        let book = ledger::read(&world.machine.system).unwrap();
        let mut old: Value = serde_json::from_str(text).unwrap();
        old.as_object_mut().unwrap().remove("version");
        let new = serde_json::to_value(&book.get(Key::Gpu(UUID)).unwrap().record).unwrap();
        assert_within(&old, &new);
        assert!(new["wear"]["dram_corrected"].is_u64());
        let kept = RECORD.replace("gspctl/", "gspctl/imported/");
        assert_eq!(
            (world.machine.text(RECORD), world.machine.text(&kept)),
            (None, Some(text.into()))
        );
    }
}

#[test]
fn a_released_dirty_mark_follows_its_gpu_and_demands_a_wipe() {
    for (mark, slot) in [
        (format!("0000:02:00.0_{UUID}"), 0),
        ("0000:02:00.0".into(), 1),
    ] {
        let world = World::new(2, false);
        world
            .machine
            .file(&format!("/var/lib/gspctl/dirty/{mark}"), "");
        assert_eq!(
            (world.gate("").code("a", &[1 - slot]), world.bench().wipes),
            (0, 0)
        );
        assert_eq!(
            (world.gate("").code("b", &[slot]), world.bench().wipes),
            (0, 1)
        );
    }
}

#[test]
fn a_damaged_record_is_kept_aside_and_gives_unknown_until_it_is_accepted() {
    let huge = vec![b' '; 2 << 20];
    for (damage, cause) in [
        (&VERSION_2.as_bytes()[..200], "EOF"),
        (b"", "EOF"),
        (b"[]", "record"),
        (br#"{"version": 3}"#, "version 1 or 2"),
        (br#"{"version": 2, "crashes": 3}"#, "invalid type"),
        (&huge, "larger than 1 MiB"),
    ] {
        let world = World::new(1, true);
        world.machine.file(RECORD, damage);
        let kept = world
            .machine
            .system
            .path(&RECORD.replace("gspctl/", "gspctl/imported/"));
        for _ in 0..2 {
            let (verdict, text) = check(&world, false);
            assert_eq!(verdict, Some(Verdict::Unknown));
            assert!(
                text.contains(cause) && text.contains("imported/GPU-"),
                "{text}"
            );
        }
        assert_eq!(world.gate("unknown = 'warn'").code("a", &[0]), 7);
        assert_eq!(fs::read(kept).unwrap(), damage);
        assert_eq!(check(&world, true).0, Some(Verdict::Ok));
    }
}

#[test]
fn a_ledger_that_is_cut_anywhere_never_gives_ok() {
    let fill = || {
        let world = World::new(1, true);
        world.afflict(0, Some(Ailment::NeedsReset));
        assert_eq!(check(&world, false).0, Some(Verdict::Reset));
        world.afflict(0, None);
        let path = ledger::path(&world.machine.system);
        (world, fs::read(&path).unwrap(), path)
    };
    for length in (0..fill().1.len()).step_by(1024) {
        let (world, whole, path) = fill();
        fs::write(&path, &whole[..length]).unwrap();
        let (verdict, text) = check(&world, false);
        assert!(
            verdict == Some(Verdict::Unknown) && text.contains("ledger.damaged"),
            "{length}: {text}"
        );
        assert_eq!(
            fs::read(path.with_extension("damaged")).unwrap(),
            whole[..length]
        );
    }
}

#[test]
fn a_ledger_that_cannot_be_used_gives_unknown_and_accepts_nothing() {
    for (path, cause) in [
        ("/var/lib/gspctl", "cannot write"),
        ("/run/gspctl", "cannot lock"),
    ] {
        let world = World::new(1, true);
        world.machine.file(path, "");
        for accept in [false, true] {
            let (verdict, text) = check(&world, accept);
            assert!(
                verdict == Some(Verdict::Unknown) && text.contains(cause),
                "{text}"
            );
        }
        assert_ne!(world.gate("").state(0), State::Ready);
        assert_ne!(world.gate("unknown = 'warn'").code("a", &[0]), 0);
        assert!(world.gate("log_only = true").take_for("a", &[0]).granted);
    }
}

#[test]
fn a_ledger_from_a_newer_release_is_left_alone() {
    let world = World::new(1, true);
    check(&world, false);
    let path = ledger::path(&world.machine.system);
    let db = rusqlite::Connection::open(&path).unwrap();
    db.execute_batch("PRAGMA user_version = 2").unwrap();
    let before = fs::read(&path).unwrap();
    assert!(check(&world, false).1.contains("newer gspctl"));
    assert_eq!(fs::read(&path).unwrap(), before);
}

#[test]
fn writers_at_the_same_time_lose_nothing_and_text_stays_text() {
    const TEXT: &str = "'); DROP TABLE events; --\u{0}\n";
    let world = World::new(1, false);
    let gate = world.gate("");
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| (0..5).for_each(|_| gate.note(address(0), TEXT).unwrap()));
        }
    });
    // The notes follow the GPU once its UUID is known.
    gate.give_back(0);
    let events = gate.history(Some(GpuName::Uuid(UUID))).unwrap();
    assert_eq!(events.iter().filter(|event| event.text == TEXT).count(), 20);
}

#[test]
fn the_history_keeps_the_newest_events_of_each_gpu() {
    let world = World::new(2, true);
    let gate = world.gate("");
    gate.note(address(1), "other").unwrap();
    ledger::update(&world.machine.system, |book| {
        (0..HISTORY_LIMIT + 5)
            .for_each(|number| book.log(address(0), "note", None, &number.to_string()))
    })
    .unwrap();
    let events = gate.history(None).unwrap();
    assert_eq!(events.len() as u32, HISTORY_LIMIT + 1);
    assert_eq!([&events[0].text, &events[1].text], ["other", "5"]);
}
