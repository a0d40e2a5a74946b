// SPDX-License-Identifier: GPL-2.0

//! The part of VRAM that the firmware leaves to the host.

use core::{iter, marker::PhantomData, ops::Range};

/// The addresses that are in one of `regions` and in none of `holes`.
///
/// The lists come from the firmware, so their entries may be empty, overlap or be out of order.
#[derive(Clone, Copy)]
pub(crate) struct FreeSpace<'a> {
    regions: &'a [Range<u64>],
    holes: &'a [Range<u64>],
    end: u64,
}

/// A range of VRAM that the host may overwrite. Only a [`FreeSpace`] can create one.
///
/// # Invariants
///
/// `start <= end`, and every address in `start..end` is free.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct FreeRange<'a> {
    start: u64,
    end: u64,
    space: PhantomData<FreeSpace<'a>>,
}

impl<'a> FreeSpace<'a> {
    pub(crate) fn new(regions: &'a [Range<u64>], holes: &'a [Range<u64>]) -> Self {
        Self {
            regions,
            holes,
            end: u64::MAX,
        }
    }

    /// Returns the part that lies within `len` bytes of the lowest free address.
    pub(crate) fn first_part(self, len: u64) -> Self {
        let start = self.piece_from(0).map_or(0, |piece| piece.start);
        let end = start.saturating_add(len).min(self.end);
        Self { end, ..self }
    }

    /// Returns the free ranges in ascending order. None is empty, and no two overlap.
    pub(crate) fn pieces(self) -> impl Iterator<Item = FreeRange<'a>> {
        iter::successors(self.piece_from(0), move |piece| self.piece_from(piece.end))
    }

    /// Returns the number of free bytes.
    pub(crate) fn size(self) -> u64 {
        self.pieces().map(FreeRange::size).sum()
    }

    /// Returns the address after the last free byte.
    pub(crate) fn end(self) -> u64 {
        self.pieces().last().map_or(0, |piece| piece.end)
    }

    /// Returns whether all of `range` is free and lies in one region.
    pub(crate) fn contains(self, range: Range<u64>) -> bool {
        self.piece_from(range.start)
            .is_some_and(|piece| piece.start == range.start && range.end <= piece.end)
    }

    /// Returns the first free range at or above `start`.
    fn piece_from(self, mut start: u64) -> Option<FreeRange<'a>> {
        loop {
            let region = (self.regions.iter())
                .filter(|region| region.start.max(start) < region.end)
                .min_by_key(|region| region.start)?;
            start = start.max(region.start);
            if let Some(hole) = self.holes.iter().find(|hole| hole.contains(&start)) {
                start = hole.end;
                continue;
            }
            let end = (self.holes.iter())
                .filter(|hole| hole.start > start && !hole.is_empty())
                .fold(region.end.min(self.end), |end, hole| end.min(hole.start));
            // INVARIANT: The range starts in `region` outside every hole, and it ends no later
            // than the region or the start of the next hole.
            return (start < end).then_some(FreeRange {
                start,
                end,
                space: PhantomData,
            });
        }
    }
}

impl FreeRange<'_> {
    /// Returns the addresses.
    pub(crate) fn range(self) -> Range<u64> {
        self.start..self.end
    }

    /// Returns the number of bytes.
    pub(crate) fn size(self) -> u64 {
        self.end - self.start
    }

    /// Splits the range at the first multiple of `size` above its start. The second part is empty
    /// if the range ends before that address.
    pub(crate) fn split(self, size: u64) -> (Self, Self) {
        let next = self.start.saturating_add(1).checked_next_multiple_of(size);
        let at = next.map_or(self.end, |next| next.min(self.end));
        // INVARIANT: `at` is between `start` and `end`.
        (Self { end: at, ..self }, Self { start: at, ..self })
    }
}
