// SPDX-License-Identifier: GPL-2.0

//! Unaligned, bounds-checked reads from a ROM that gives only whole words.

use super::{Rom, WINDOW};
use crate::firmware::{bytes, Result};

/// The number of words remembered. Tables are read forwards, so a few prevent any second read.
const CACHED: usize = 8;

/// A [`Rom`] read by bytes. Offsets count from the start of the window.
pub(super) struct Reader<'a> {
    rom: &'a mut dyn Rom,
    /// Where the ROM ends; at most [`WINDOW`].
    limit: usize,
    /// Offsets and their words, each in the place that its offset selects.
    cache: [(usize, u32); CACHED],
}

impl<'a> Reader<'a> {
    /// A reader for the whole window.
    pub(super) fn new(rom: &'a mut dyn Rom) -> Self {
        Self {
            rom,
            limit: WINDOW,
            cache: [(usize::MAX, 0); CACHED],
        }
    }

    /// Refuses reads past `limit` from now on.
    pub(super) fn set_limit(&mut self, limit: usize) {
        self.limit = self.limit.min(limit);
    }

    /// Checks that the ROM has `len` bytes at `offset`, without reading them.
    pub(super) fn check(&self, what: &'static str, offset: usize, len: usize) -> Result<()> {
        bytes::range(what, offset, len, self.limit).map(drop)
    }

    /// Fills `buffer` from `offset`.
    pub(super) fn read(
        &mut self,
        what: &'static str,
        offset: usize,
        buffer: &mut [u8],
    ) -> Result<()> {
        let range = bytes::range(what, offset, buffer.len(), self.limit)?;
        for (byte, at) in buffer.iter_mut().zip(range) {
            *byte = (self.word(at & !3) >> ((at & 3) << 3)) as u8;
        }
        Ok(())
    }

    /// The `N` bytes that lie `field` bytes after `base`.
    pub(super) fn array<const N: usize>(
        &mut self,
        what: &'static str,
        base: usize,
        field: usize,
    ) -> Result<[u8; N]> {
        let mut array = [0; N];
        self.read(what, base.saturating_add(field), &mut array)?;
        Ok(array)
    }

    /// The `N`-byte number that lies `field` bytes after `base`.
    pub(super) fn value<const N: usize>(
        &mut self,
        what: &'static str,
        base: usize,
        field: usize,
    ) -> Result<usize> {
        Ok(bytes::value(&self.array::<N>(what, base, field)?))
    }

    /// The word at the aligned `offset`.
    fn word(&mut self, offset: usize) -> u32 {
        let Some(entry) = self.cache.get_mut(offset / 4 % CACHED) else {
            return self.rom.word(offset);
        };
        if entry.0 != offset {
            *entry = (offset, self.rom.word(offset));
        }
        entry.1
    }
}
