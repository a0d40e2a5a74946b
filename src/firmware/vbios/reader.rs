// SPDX-License-Identifier: GPL-2.0

//! Unaligned, bounds-checked reads from a ROM that supports only aligned 32-bit reads.

use super::{Rom, WINDOW};
use crate::firmware::{bytes, Result};

/// The number of cached words. Tables are read forwards, so a few words prevent repeated reads.
const CACHED: usize = 8;

/// Reads arbitrary byte ranges from a [`Rom`]. Offsets are relative to the start of the flash.
pub(super) struct Reader<'a> {
    rom: &'a mut dyn Rom,
    /// The offset at which the ROM ends, at most [`WINDOW`].
    limit: usize,
    /// A direct-mapped cache of recently read words, each stored with its offset.
    cache: [(usize, u32); CACHED],
}

impl<'a> Reader<'a> {
    /// Creates a reader that may read the whole flash window.
    pub(super) fn new(rom: &'a mut dyn Rom) -> Self {
        Self {
            rom,
            limit: WINDOW,
            cache: [(usize::MAX, 0); CACHED],
        }
    }

    /// Makes later reads past `limit` fail.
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

    /// Reads `N` bytes at offset `base + field`.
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

    /// Reads a little-endian number of `N` bytes at offset `base + field`.
    pub(super) fn value<const N: usize>(
        &mut self,
        what: &'static str,
        base: usize,
        field: usize,
    ) -> Result<usize> {
        Ok(bytes::value(&self.array::<N>(what, base, field)?))
    }

    /// Returns the word at the aligned `offset`, from the cache if possible.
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
