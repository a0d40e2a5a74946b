// SPDX-License-Identifier: GPL-2.0

//! Tests of what a record keeps from one check to the next, and of what clears it.

use super::*;
use crate::record::SURGE;
use crate::repair::mode_to_restore;
use crate::time::DAY;

fn in_epoch(boot: &str, history: u64, resets: u64) -> Facts {
    let boot = Some(boot.into());
    with(|f| {
        f.past.epoch = Epoch {
            boot,
            history,
            resets,
        }
    })
}

fn ecc_modes(active: bool, stored: bool) -> Facts {
    with(|f| {
        f.ecc_stored = Ok(stored);
        edit(&mut f.ecc, |status| status.active = active);
    })
}

#[test]
fn a_call_for_a_reset_lasts_until_there_has_been_one() {
    let sick = with(|f| edit(&mut f.volatile, |counts| counts.dram_uncorrected = 1));
    for (later, expected) in [
        (in_epoch("a", 1, 1), "ecc_errors=reset"),
        (in_epoch("a", 1, 0), "ecc_errors=reset"),
        (in_epoch("a", 2, 0), "ecc_errors=reset"),
        (in_epoch("a", 1, 2), ""),
        (in_epoch("a", 2, 1), ""),
        (in_epoch("b", 2, 0), ""),
    ] {
        let mut record = Record::default();
        assert_eq!(record.look(&sick), "ecc_errors=reset");
        assert_eq!(record.accepting(&later), expected, "{:?}", later.past.epoch);
    }
}

#[test]
fn drift_warns_after_a_first_look_and_blocks_after_an_acceptance() {
    for (drifted, grave) in [
        (ecc_modes(false, false), "drift=reset"),
        (with(|f| f.mig = Ok(mig::Mode::GoingOn)), "drift=unknown"),
        (with(|f| f.vbios = Ok("2".into())), "drift=unknown"),
        (with(|f| f.inforom = Ok("2".into())), "drift=unknown"),
        (with(|f| f.vbios = Err(NoValue::Absent)), "drift=unknown"),
    ] {
        let mut record = Record::default();
        assert_eq!(record.look(&healthy()), "");
        assert_eq!(record.look(&drifted), "drift=warn");
        assert_eq!(record.look(&drifted), "drift=warn");
        assert_eq!(record.accepting(&healthy()), "");
        assert_eq!(record.look(&drifted), grave);
        assert_eq!(record.look(&drifted), grave);
        assert_eq!(record.look(&healthy()), "");
        assert_eq!(record.accepting(&drifted), "");
        assert_eq!(record.look(&drifted), "");
    }
}

#[test]
fn a_repair_completes_only_the_change_of_mode_that_was_asked_for() {
    let (pending, complete) = (ecc_modes(true, false), ecc_modes(false, false));
    let mut record = Record::default();
    record.look(&healthy());
    assert_eq!(mode_to_restore(&pending, &record), Some(true));
    assert_eq!(mode_to_restore(&complete, &record), None);
    record.accepting(&healthy());
    assert_eq!(mode_to_restore(&complete, &record), Some(true));
    record.intend("ecc_mode", "off");
    assert_eq!(mode_to_restore(&pending, &record), None);
    assert_eq!(record.look(&pending), "ecc_mode=reset");
    assert_eq!(record.look(&healthy()), "drift=reset");
}

#[test]
fn a_surge_of_corrected_errors_warns_until_it_is_accepted() {
    for (then, growth, expected) in [
        (NOW + 60, SURGE, ""),
        (NOW + 60, SURGE + 1, "corrected_errors=warn"),
        (NOW + 10 * DAY, 10 * SURGE, ""),
        (NOW + 10 * DAY, 11 * SURGE, "corrected_errors=warn"),
        // The clock was set back.
        (1, SURGE, ""),
        (1, SURGE + 1, "corrected_errors=warn"),
    ] {
        let (mut record, worn) = (Record::default(), corrected(50_000 + growth));
        assert_eq!(record.look(&corrected(50_000)), "");
        assert_eq!(record.at(then, &worn), expected, "{then} {growth}");
        assert_eq!(record.at(then + 99 * DAY, &worn), expected);
        assert_eq!(record.accepting(&worn), "");
    }
}

#[test]
fn wear_counts_from_its_acceptance_and_outlasts_the_boards_count() {
    let (mut record, mut worn) = (Record::default(), corrected(54_000_000_000));
    add_rows(&mut worn, 12, Cause::Correctable, NOW);
    add_pages(&mut worn, 20, Cause::Correctable, 1);
    let all = "remapped_rows=warn retired_pages=warn corrected_errors=warn";
    assert_eq!(record.look(&worn), all);
    assert_eq!(record.at(NOW + 999 * DAY, &worn), all);
    let cleared = "corrected_errors=warn lost_counts=warn";
    assert_eq!(record.look(&healthy()), cleared);

    assert_eq!(record.accepting(&worn), "");
    assert_eq!(record.clone().look(&healthy()), "lost_counts=unknown");
    add_rows(&mut worn, 1, Cause::Correctable, NOW);
    assert_eq!(record.look(&worn), "");
    add_rows(&mut worn, 1, Cause::Correctable, NOW);
    add_pages(&mut worn, 1, Cause::Correctable, 1);
    assert_eq!(record.look(&worn), "remapped_rows=warn retired_pages=warn");
}

#[test]
fn only_a_count_that_was_not_zero_is_missed() {
    let without = with(|f| (f.rows, f.aggregate) = (Err(NoValue::Absent), Err(NoValue::Absent)));
    for (before, expected) in [
        (healthy(), ""),
        (corrected(1), "lost_counts=unknown"),
        (
            with(|f| add_rows(f, 1, Cause::Other, 1)),
            "lost_counts=unknown",
        ),
    ] {
        let mut record = Record::default();
        record.look(&before);
        assert_eq!(record.look(&without), expected);
        assert_eq!(record.accepting(&without), "");
    }
}

#[test]
fn crashes_outlast_the_driver_and_are_told_apart_whatever_the_clock_does() {
    let crashed = |times: &[u64]| with(|f| f.past.crashes = Ok(times.into()));
    let mut record = Record::default();
    assert_eq!(record.look(&crashed(&[11, 12, 13])), "crashes=warn");
    assert_eq!(record.look(&crashed(&[14, 15])), "crashes=unknown");
    assert_eq!(record.look(&healthy()), "crashes=unknown");
    assert_eq!(record.accepting(&crashed(&[14, 15])), "");
    assert_eq!(record.look(&crashed(&[14, 15, 1])), "crashes=warn");
}

#[test]
fn links_are_accepted_for_one_slot() {
    let link = |lanes, down: usize, errors: [u64; 2]| {
        with(|f| {
            edit(&mut f.lanes, |span| span.link = lanes);
            edit(&mut f.generation, |span| span.link = lanes / 4);
            edit(&mut f.nvlinks, |links| {
                (links[..down].iter_mut()).for_each(|link| link.state = LinkState(0))
            });
            f.pcie_errors = Ok(vec![("correctable", errors[0]), ("fatal", errors[1])]);
        })
    };
    let all = "pcie_width=warn pcie_generation=warn pcie_errors=warn nvlink_state=warn";
    let (mut record, usual) = (Record::default(), link(8, 1, [9, 0]));
    record.place("here".into(), None);
    assert_eq!(record.look(&usual), all);
    assert_eq!(record.accepting(&usual), "");
    assert_eq!(record.look(&link(8, 1, [99, 0])), "");
    assert_eq!(record.look(&link(4, 2, [9, 1])), all);
    assert_eq!(record.accepting(&link(8, 1, [9, 1])), "pcie_errors=warn");
    record.place("there".into(), None);
    assert_eq!(record.look(&usual), all);
}

#[test]
fn an_action_outlasts_the_driver_unless_the_firmware_takes_it_back() {
    use nvgsp::RecoveryAction::{DrainPeers, Reboot};
    for (action, later, expected) in [
        (DrainPeers, in_epoch("a", 1, 1), ""),
        (DrainPeers, in_epoch("a", 2, 0), "recovery_action=reset"),
        (DrainPeers, in_epoch("a", 2, 1), ""),
        (Reboot, in_epoch("a", 2, 1), "recovery_action=reset"),
        (Reboot, in_epoch("b", 2, 0), ""),
    ] {
        let mut record = Record::default();
        record.look(&with(|f| f.past.recovery_action = Ok(action)));
        assert_eq!(
            record.look(&later),
            expected,
            "{action} {:?}",
            later.past.epoch
        );
    }
}

#[test]
fn a_pending_mode_that_nobody_asked_for_is_never_intended() {
    let (mut record, pending) = (Record::default(), ecc_modes(true, false));
    record.look(&pending);
    assert_eq!(mode_to_restore(&pending, &record), Some(true));
    record.accepting(&pending);
    assert_eq!(mode_to_restore(&pending, &record), Some(true));
    record.intend("ecc_mode", "off");
    record.accepting(&pending);
    assert_eq!(mode_to_restore(&pending, &record), None);
}

#[test]
fn a_link_in_its_fault_state_is_not_accepted_as_down() {
    let link = |state| with(|f| edit(&mut f.nvlinks, |links| links[0].state = state));
    let mut record = Record::default();
    record.accepting(&healthy());
    let all = record.accepted.nvlinks;
    assert!(record
        .accepting(&link(LinkState::FAULT))
        .contains("nvlink_state=reset"));
    assert_eq!(record.accepted.nvlinks, all);
}
