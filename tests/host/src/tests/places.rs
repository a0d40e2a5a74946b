// SPDX-License-Identifier: GPL-2.0

//! Where a wipe puts its markers.

use super::for_all;
use crate::gsp::wipe::places::{is_usable, places};
use proptest::{collection::vec, prelude::*};
use std::{ops::Range, slice};

const MIB: u64 = 1 << 20;

fn range(most: u64) -> impl Strategy<Value = Range<u64>> {
    (0..64 * MIB, 0..most).prop_map(|(start, len)| start..start + len)
}

#[test]
fn markers_avoid_the_holes_and_leave_no_wide_gap() {
    let holes = vec(prop_oneof![range(8192), range(8 * MIB)], 0..6);
    let input = (range(64 * MIB), holes, any::<u32>());
    for_all(2000, input, |(region, holes, shift)| {
        let regions = slice::from_ref(&region);
        let found: Vec<_> = places(regions, &holes, shift).collect();
        assert!(found.windows(2).all(|pair| pair[0] < pair[1]));
        for &at in &found {
            let is_free = |byte| region.contains(&byte) && !holes.iter().any(|h| h.contains(&byte));
            assert!(at % 4 == 0 && (at..at + 4).all(is_free), "{at:#x}");
            assert!(is_usable(regions, &holes, at));
        }
        for hole in holes.iter().filter(|hole| !hole.is_empty()) {
            assert!(!is_usable(regions, &holes, hole.start & !3));
        }

        let mut taken: Vec<_> = found.iter().map(|&at| at..at + 4).collect();
        taken.extend(holes.iter().cloned());
        taken.push(region.end..u64::MAX);
        taken.sort_by_key(|range| range.start);
        taken.iter().fold(region.start, |end, next| {
            assert!(next.start.saturating_sub(end) < 2 * MIB, "{end:#x}");
            end.max(next.end)
        });
    });
}

#[test]
fn the_end_of_the_address_space_is_no_overflow() {
    let region = u64::MAX - 9..u64::MAX;
    let found: Vec<_> = places(slice::from_ref(&region), &[], 0).collect();
    assert_eq!(found, [u64::MAX - 7]);
}
