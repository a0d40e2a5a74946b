// SPDX-License-Identifier: GPL-2.0

//! Which reader is told that a GPU has changed, and when repeated resets become a finding.

use super::*;
use crate::time::DAY;

/// Returns the old and the new count of corrected errors, if `reader` is told of a change.
fn change(record: &mut Record, facts: &Facts, reader: Reader) -> Option<(u64, u64)> {
    let checks = assess(record, facts, Look::by(reader), NOW);
    let finding = &checks.iter().find(|c| c.name == "changes")?.finding;
    let change = &finding.value["changed"]["dram_corrected"];
    assert_eq!(finding.outcome == Outcome::Warn, !change.is_null());
    change["from"].as_u64().zip(change["to"].as_u64())
}

#[test]
fn the_hook_sees_each_guest_and_only_the_user_uses_up_a_warning() {
    let mut record = Record::default();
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
        assert_eq!(change(&mut record, &corrected(count), reader), expected);
    }
}

#[test]
fn a_value_that_was_not_read_is_compared_later() {
    let (mut record, unread) = (Record::default(), with(|f| f.aggregate = unreadable()));
    assert_eq!(change(&mut record, &corrected(1), Reader::User), None);
    assert_eq!(change(&mut record, &unread, Reader::User), None);
    assert_eq!(
        change(&mut record, &corrected(2), Reader::User),
        Some((1, 2))
    );
}

#[test]
fn repairs_warn_when_they_come_often() {
    for (days_apart, expected) in [(1, "repairs=warn"), (4, "")] {
        let (mut record, mut facts) = (Record::default(), healthy());
        let mut found = Vec::new();
        for round in 0..3 {
            let (now, mut sick) = (NOW + round * days_apart * DAY, facts.clone());
            sick.past.xids = Ok(vec![xid(95, "")]);
            assert_eq!(record.at(now, &sick), "xids=reset");
            facts.past.epoch.resets += 1;
            found.push(record.at(now, &facts));
        }
        assert_eq!(found, ["", "", expected]);
        assert_eq!(record.accepting(&facts), "");
    }
}
