// SPDX-License-Identifier: GPL-2.0

//! Uncorrected ECC errors and fatal NVLink errors, whose counts outlast a firmware.

use super::*;

const SICK: &str = "ecc_errors=reset";

/// Returns a board with that lifetime count, in the given history of the driver.
fn lifetime(count: u64, (history, resets): (u64, u64), baseline: Option<u64>) -> Facts {
    with(|f| {
        edit(&mut f.aggregate, |all| all.counts.dram_uncorrected = count);
        (f.past.epoch.history, f.past.epoch.resets) = (history, resets);
        f.past.uncorrected_baseline = baseline;
    })
}

#[test]
fn a_rise_of_the_lifetime_count_needs_a_reset_that_came_after_it() {
    for (epoch, baseline, expected) in [
        ((1, 1), None, SICK),
        ((2, 0), None, SICK),
        ((1, 2), Some(3), SICK),
        ((1, 2), None, SICK),
        ((1, 2), Some(4), ""),
    ] {
        let mut record = Record::default();
        assert_eq!(record.look(&lifetime(3, (1, 1), None)), "");
        let risen = lifetime(4, epoch, baseline);
        assert_eq!(record.look(&risen), expected, "{epoch:?} {baseline:?}");
        assert_eq!(record.accepting(&risen), expected);
        // A driver that gives no baseline must not leave the GPU unfit for ever.
        assert_eq!(record.look(&lifetime(4, (3, 1), None)), "");
    }
}

#[test]
fn errors_count_again_after_the_lifetime_count_was_cleared() {
    let mut record = Record::default();
    for (count, expected) in [(5, ""), (0, ""), (1, SICK)] {
        assert_eq!(record.look(&lifetime(count, (1, 1), Some(5))), expected);
    }
}

#[test]
fn an_older_record_gives_the_baseline() {
    let mut record = Record::default();
    record.wear.insert("dram_uncorrected".into(), 3);
    assert_eq!(record.look(&lifetime(4, (1, 0), None)), SICK);
}

#[test]
fn fatal_nvlink_errors_need_a_reset_unless_an_older_link_is_up_again() {
    for (chip_id, state, old, expected) in [
        (0x180, LinkState::ACTIVE, 0, "nvlink_errors=warn"),
        (0x180, LinkState(0), 0, "nvlink_errors=reset"),
        (0x1a0, LinkState::ACTIVE, 0, "nvlink_errors=reset"),
        (0x1a0, LinkState::ACTIVE, 1, "nvlink_errors=reset"),
        (0x1a0, LinkState::ACTIVE, 2, "nvlink_errors=warn"),
    ] {
        let mut link = Link::default();
        link.state = state;
        let facts = with(|f| (f.chip_id, f.nvlink_fatal) = (chip_id, Ok(vec![(link, 2)])));
        let mut record = Record {
            old_nvlink_errors: old,
            ..Record::default()
        };
        assert_eq!(
            record.look(&facts),
            expected,
            "{chip_id:#x} {state:?} {old}"
        );
    }
}
