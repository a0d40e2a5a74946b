// SPDX-License-Identifier: GPL-2.0

//! What VRAM holds, and the L2 cache in front of it. Addresses are those of aligned words.

use std::{
    collections::{BTreeMap, HashMap},
    ops::Range,
};

struct Cell {
    word: u32,
    /// Whether it was stored since the last reset.
    fresh: bool,
}

#[derive(Default)]
pub(super) struct Cells {
    /// The words that are yet to be written back. The cache never runs out of room.
    l2: HashMap<u64, u32>,
    stored: BTreeMap<u64, Cell>,
    /// What clears have left in the other cells, the latest last.
    fills: Vec<(Range<u64>, u32)>,
}

impl Cells {
    pub fn read(&self, address: u64) -> u32 {
        let stored = || self.stored.get(&address).map(|cell| cell.word);
        let filled = || {
            let fill = (self.fills.iter()).rfind(|(range, _)| range.contains(&address));
            fill.map(|&(_, word)| word)
        };
        let cached = self.l2.get(&address).copied();
        cached.or_else(stored).or_else(filled).unwrap_or(0)
    }

    /// Writes as far as L2.
    pub fn write(&mut self, address: u64, word: u32) {
        self.l2.insert(address, word);
    }

    /// Writes past L2.
    pub fn store(&mut self, address: u64, word: u32) {
        self.stored.insert(address, Cell { word, fresh: true });
    }

    pub fn write_back(&mut self) {
        for (address, word) in std::mem::take(&mut self.l2) {
            self.store(address, word);
        }
    }

    pub fn fill(&mut self, range: Range<u64>, word: u32) {
        self.stored.retain(|address, _| !range.contains(address));
        (self.fills).retain(|(old, _)| old.start < range.start || old.end > range.end);
        self.fills.push((range, word));
    }

    pub fn reset(&mut self) {
        self.l2.clear();
        self.stored.values_mut().for_each(|cell| cell.fresh = false);
    }

    pub fn is_cached(&self, address: u64) -> bool {
        self.l2.contains_key(&address)
    }

    pub fn is_fresh(&self, address: u64) -> bool {
        self.stored.get(&address).is_some_and(|cell| cell.fresh)
    }

    /// The longest run of bytes in `range` without a word that was stored since the last reset.
    pub fn widest_gap(&self, range: Range<u64>) -> u64 {
        let (mut widest, mut start) = (0, range.start);
        for (&address, cell) in self.stored.range(range.clone()) {
            if cell.fresh {
                (widest, start) = (widest.max(address - start), address + 4);
            }
        }
        widest.max(range.end.saturating_sub(start))
    }
}
