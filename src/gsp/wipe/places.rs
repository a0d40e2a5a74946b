// SPDX-License-Identifier: GPL-2.0

//! The addresses in VRAM at which a wipe plants its markers.

use core::{iter, ops::Range};

/// Each marker's address is a multiple of this.
const ALIGN: u64 = 8;
/// The distance between markers. It is a little under 2 MiB, so that the markers do not all fall
/// into the same memory channel and bank.
const STRIDE: u64 = (2 << 20) - 4096 - ALIGN;
/// The distance between markers in a suspect range, which puts a marker into every page.
const DENSE_STRIDE: u64 = 4096 - ALIGN;
/// A suspect range gets about this many extra markers at most, which bounds the time of a wipe.
const DENSE_MARKERS: u64 = 4096;

fn align_down(address: u64) -> u64 {
    address - address % ALIGN
}

/// Returns the first address above `at` in a grid of `stride` bytes, which `shift` displaces.
fn next_in_grid(at: u64, stride: u64, shift: u64) -> u64 {
    let (offset, wanted) = (at % stride, align_down(shift % stride));
    at.saturating_add(stride - (offset + stride - wanted) % stride)
}

/// Returns the first address above `at` that gets an extra marker because of the range `suspect`.
///
/// Markers at both ends of a suspect range survived an earlier wipe, so both ends get a marker
/// again. The uncleared memory may extend to the next ordinary marker on either side, so that
/// distance is sampled densely too.
fn next_for_suspect(at: u64, suspect: &Range<u64>, shift: u64) -> Option<u64> {
    let zone = suspect.start.saturating_sub(STRIDE)..suspect.end.saturating_add(STRIDE);
    let stride = align_down(zone.end.checked_sub(zone.start)? / DENSE_MARKERS).max(DENSE_STRIDE);
    let dense = next_in_grid(at.max(zone.start), stride, shift);
    let ends = [suspect.start, suspect.end.saturating_sub(1)].map(align_down);
    (ends.into_iter().chain([dense]))
        .filter(|&place| place > at && place < zone.end)
        .min()
}

/// Returns the markers' addresses in `piece`, in ascending order.
///
/// There is one at each end of the piece, at least one in every 2 MiB, and more in and around the
/// `suspects`. `shift` moves those in between, so that each wipe samples other addresses.
pub(crate) fn places(
    piece: Range<u64>,
    suspects: &[Range<u64>],
    shift: u64,
) -> impl Iterator<Item = u64> + '_ {
    let last = align_down(piece.end.saturating_sub(ALIGN));
    let first = (piece.start.checked_next_multiple_of(ALIGN))
        .filter(|first| piece.end.saturating_sub(*first) >= ALIGN);
    iter::successors(first, move |&at| {
        let dense = (suspects.iter()).filter_map(|suspect| next_for_suspect(at, suspect, shift));
        let next = dense.fold(next_in_grid(at, STRIDE, shift), u64::min);
        (at < last).then_some(next.min(last))
    })
}
