// SPDX-License-Identifier: GPL-2.0

//! Tests which VRAM a wipe touches, and where it puts its markers.

use super::for_all;
use crate::gsp::rm::vram::free::FreeSpace;
use crate::gsp::wipe::places::places;
use proptest::{collection::vec, prelude::*};
use std::ops::Range;

const MIB: u64 = 1 << 20;

fn range(start: u64, len: u64) -> impl Strategy<Value = Range<u64>> {
    (0..start, 0..len).prop_map(|(start, len)| start..start + len)
}

#[test]
fn the_chunks_hold_each_free_byte_once_and_no_other() {
    let input = (
        vec(range(200, 80), 0..5),
        vec(range(200, 30), 0..6),
        1..40u64,
    );
    for_all(2000, input, |(regions, holes, size)| {
        let within = |ranges: &[Range<u64>], at| ranges.iter().any(|range| range.contains(&at));
        let expected = (0..300).filter(|&at| within(&regions, at) && !within(&holes, at));
        let expected: Vec<_> = expected.collect();

        let (space, mut found) = (FreeSpace::new(&regions, &holes), Vec::new());
        for mut rest in space.pieces() {
            while rest.size() > 0 {
                let chunk;
                (chunk, rest) = rest.split(size);
                assert!((1..=size).contains(&chunk.size()) && space.contains(chunk.range()));
                found.extend(chunk.range());
            }
        }
        assert_eq!(found, expected);
        assert_eq!(space.size(), expected.len() as u64);
        for at in 0..300 {
            assert_eq!(space.contains(at..at + 1), expected.contains(&at), "{at}");
        }

        let sample = space
            .first_part(size)
            .pieces()
            .flat_map(|piece| piece.range());
        assert!(sample.eq(expected
            .iter()
            .copied()
            .take_while(|at| at - expected[0] < size)));
    });
}

#[test]
fn markers_leave_no_wide_gap_and_crowd_around_suspects() {
    let suspects = vec(range(64 * MIB, 4 * MIB), 0..3);
    let input = (range(64 * MIB, 64 * MIB), suspects, any::<u64>());
    for_all(500, input, |(piece, suspects, shift)| {
        let found: Vec<_> = places(piece.clone(), &suspects, shift).collect();
        let fits = |&at: &u64| at % 8 == 0 && piece.start <= at && at + 4 <= piece.end;
        assert!(found.iter().all(fits));
        let (Some(first), Some(last)) = (found.first(), found.last()) else {
            return assert!(piece.end - piece.start < 16);
        };
        assert!(first - piece.start < 8 && piece.end - last < 16);

        for pair in found.windows(2) {
            let is_near =
                |suspect: &Range<u64>| pair[0] + MIB > suspect.start && pair[0] < suspect.end + MIB;
            let widest = if suspects.iter().any(is_near) {
                4096
            } else {
                2 * MIB
            };
            assert!(pair[0] < pair[1] && pair[1] - pair[0] < widest, "{pair:x?}");
        }
        for suspect in suspects.iter().filter(|suspect| !suspect.is_empty()) {
            for end in [suspect.start & !7, (suspect.end - 1) & !7] {
                assert!(found.contains(&end) || !(first..=last).contains(&&end));
            }
        }
    });
}

#[test]
fn a_huge_suspect_range_adds_few_markers() {
    let vram = 0..80 << 30;
    let plain = places(vram.clone(), &[], 0).count();
    assert!(places(vram.clone(), &[vram], 0).count() <= plain + 4100);
}

#[test]
fn the_end_of_the_address_space_is_no_overflow() {
    let suspects = [0..u64::MAX, u64::MAX - 1..u64::MAX];
    let found: Vec<_> = places(u64::MAX - 24..u64::MAX, &suspects, u64::MAX).collect();
    assert_eq!(found.first(), Some(&(u64::MAX - 23)));
    assert_eq!(found.last(), Some(&(u64::MAX - 15)));
}
