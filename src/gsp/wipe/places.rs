// SPDX-License-Identifier: GPL-2.0

//! Where in VRAM the markers go.

use core::{iter, ops::Range};

const WORD: u64 = 4;
/// A little under 2 MiB, so that the markers do not all meet the same channel and bank.
const STRIDE: u64 = (2 << 20) - 4100;

/// The parts of `region` that are in no hole, in order.
fn pieces<'a>(
    region: &Range<u64>,
    holes: &'a [Range<u64>],
) -> impl Iterator<Item = Range<u64>> + 'a {
    let (mut start, limit) = (region.start, region.end);
    iter::from_fn(move || {
        while let Some(hole) = holes.iter().find(|hole| hole.contains(&start)) {
            start = hole.end;
        }
        let ahead = holes.iter().map(|hole| hole.start).filter(|&at| at > start);
        let piece = start..ahead.fold(limit, u64::min);
        start = piece.end;
        (!piece.is_empty()).then_some(piece)
    })
}

/// The addresses of words, with one at least in any 2 MiB of a region that are clear of holes.
/// `shift` moves them, so that each wipe samples others.
pub(crate) fn places<'a>(
    regions: &'a [Range<u64>],
    holes: &'a [Range<u64>],
    shift: u32,
) -> impl Iterator<Item = u64> + 'a {
    let shift = (u64::from(shift) % (STRIDE / WORD) + 1) * WORD;
    let pieces = regions.iter().flat_map(|region| pieces(region, holes));
    pieces.flat_map(move |piece| {
        let first = piece.start.checked_next_multiple_of(WORD);
        let second = first.and_then(|at| at.checked_add(shift));
        let rest = iter::successors(second, |at| at.checked_add(STRIDE));
        let fits = move |&at: &u64| piece.end.saturating_sub(at) >= WORD;
        first.into_iter().chain(rest).take_while(fits)
    })
}

/// Whether all of the word at `place` is in a region, and none of it in a hole.
pub(crate) fn is_usable(regions: &[Range<u64>], holes: &[Range<u64>], place: u64) -> bool {
    let end = place.saturating_add(WORD);
    let holds = |region: &Range<u64>| region.start <= place && end <= region.end;
    let meets = |hole: &Range<u64>| hole.start.max(place) < hole.end.min(end);
    regions.iter().any(holds) && !holes.iter().any(meets)
}
