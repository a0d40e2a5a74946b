// SPDX-License-Identifier: GPL-2.0

//! Damages valid sample inputs, and runs the fuzz targets' checks on them.

use super::for_all;
use crate::{
    exercise::{Target, CRASHCAT, FILES, ROM, SEQUENCER},
    samples::pattern,
};
use proptest::{collection::vec, option, prelude::*, sample::Index};
use std::cell::Cell;

/// Values at which lengths and offsets tend to go wrong.
const EDGES: [u32; 8] = [0, 1, 0xff, 0x100, 0xffff, 1 << 31, !0xff, !0];

/// Overwrites up to `len` bytes at `offset` with the low bytes of `value`.
fn overwrite(input: &mut [u8], offset: usize, value: u32, len: usize) {
    for (byte, new) in input[offset..].iter_mut().zip(&value.to_le_bytes()[..len]) {
        *byte = *new;
    }
}

/// Returns the offsets of the bytes in `seed` that are not filler. Changing filler would test
/// nothing.
fn headers(seed: &[u8]) -> Vec<usize> {
    (0..seed.len())
        .filter(|&offset| seed[offset] != pattern(offset))
        .collect()
}

/// Runs `target` on damaged copies of its seeds. First each field in turn gets each value of
/// [`EDGES`], and then the damage is random.
fn survives_damage(target: &Target) {
    for seed in (target.seeds)() {
        assert!((target.run)(&seed), "a seed was refused");
        let headers = headers(&seed);
        for &offset in &headers {
            for value in EDGES {
                let mut input = seed.clone();
                overwrite(&mut input, offset, value, 4);
                (target.run)(&input);
            }
        }

        let value = prop_oneof![prop::sample::select(&EDGES[..]), 0..0x1000u32, any::<u32>()];
        let edits = vec((prop::sample::select(headers), value, 1..=4usize), 1..4);
        let cut = option::weighted(0.2, any::<Index>());
        let (cases, accepted) = (3000, Cell::new(0));
        for_all(cases, (edits, cut), |(edits, cut)| {
            let mut input = seed.clone();
            for (offset, value, len) in edits {
                overwrite(&mut input, offset, value, len);
            }
            input.truncate(cut.map_or(seed.len(), |cut| cut.index(seed.len())));
            accepted.set(accepted.get() + u32::from((target.run)(&input)));
        });
        // If the damaged inputs were nearly all refused, or all accepted, most of the parser would
        // go untested.
        assert!((cases / 100..cases * 99 / 100).contains(&accepted.get()));
    }
}

#[test]
fn damaged_roms() {
    survives_damage(&ROM);
}

#[test]
fn damaged_files() {
    survives_damage(&FILES);
}

#[test]
fn damaged_sequencer_programs() {
    survives_damage(&SEQUENCER);
}

#[test]
fn damaged_crash_reports() {
    survives_damage(&CRASHCAT);
}

#[test]
fn no_truncated_file_or_program_is_accepted() {
    for target in [FILES, SEQUENCER] {
        for seed in (target.seeds)() {
            for len in 0..seed.len() {
                assert!(!(target.run)(&seed[..len]), "{}: {len}", target.name);
            }
        }
    }
}
