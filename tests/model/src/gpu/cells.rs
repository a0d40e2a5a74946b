// SPDX-License-Identifier: GPL-2.0

//! The contents of VRAM, and the L2 cache in front of it.
//!
//! VRAM is stored as runs of equal words, so its size costs no host memory. While BAR1 is in
//! physical mode, the ranges that BAR1 reaches are *shared*: the guest changes them directly in
//! BAR1's file, so that file holds their current contents. All addresses are word-aligned.

use std::{
    collections::{BTreeMap, BTreeSet, HashMap},
    ops::Range,
    sync::Arc,
};

use crate::{bytes::PAGE, sparse_file::SparseFile};

pub(super) fn overlap(a: &Range<u64>, b: &Range<u64>) -> Range<u64> {
    a.start.max(b.start)..a.end.min(b.end)
}

/// Maps the start of each run to its end and its word. Words outside every run are 0.
#[derive(Clone, Default)]
struct Runs(BTreeMap<u64, (u64, u32)>);

impl Runs {
    fn get(&self, address: u64) -> u32 {
        let run = self.within(address..address + 4).next();
        run.map_or(0, |(_, word)| word)
    }

    /// Returns the parts of the runs that lie in `range`, lowest first.
    fn within(&self, range: Range<u64>) -> impl Iterator<Item = (Range<u64>, u32)> + '_ {
        let before = self.0.range(..range.start).next_back();
        let runs = before.into_iter().chain(self.0.range(range.clone()));
        runs.map(move |(&start, &(end, word))| (overlap(&(start..end), &range), word))
            .filter(|(part, _)| !part.is_empty())
    }

    fn split_at(&mut self, address: u64) {
        if let Some((_, run)) = self.0.range_mut(..address).next_back() {
            let (end, word) = *run;
            if end > address {
                run.0 = address;
                self.0.insert(address, (end, word));
            }
        }
    }

    fn set(&mut self, range: Range<u64>, word: u32) {
        if range.is_empty() {
            return;
        }
        self.split_at(range.start);
        self.split_at(range.end);
        while let Some((&start, _)) = self.0.range(range.clone()).next() {
            self.0.remove(&start);
        }
        if word != 0 {
            self.0.insert(range.start, (range.end, word));
        }
    }
}

struct Shared {
    file: Arc<SparseFile>,
    ranges: Vec<Range<u64>>,
}

impl Shared {
    fn covers(&self, address: u64) -> bool {
        self.ranges.iter().any(|range| range.contains(&address))
    }

    /// Copies the shared ranges from the file. Returns the bytes of allocated pages that hold 0.
    fn copy_into(&self, runs: &mut Runs) -> u64 {
        let mut zeroed = 0;
        for range in &self.ranges {
            runs.set(range.clone(), 0);
            for (run, word) in self.file.runs(range.clone()) {
                let pages = (run.end / PAGE as u64).saturating_sub(run.start.div_ceil(PAGE as u64));
                zeroed += u64::from(word == 0) * pages * PAGE as u64;
                runs.set(run, word);
            }
        }
        zeroed
    }
}

#[derive(Default)]
pub(super) struct Cells {
    /// The words that have not been written back yet. The cache never runs out of room.
    l2: HashMap<u64, u32>,
    stored: Runs,
    /// The addresses of the single words that were stored since the last reset.
    fresh: BTreeSet<u64>,
    shared: Option<Shared>,
}

impl Cells {
    fn file_at(&self, address: u64) -> Option<&SparseFile> {
        let shared = self.shared.as_ref()?;
        shared.covers(address).then_some(&shared.file)
    }

    pub fn read(&self, address: u64) -> u32 {
        let shared = self.file_at(address).map(|file| file.word(address));
        let cached = self.l2.get(&address).copied();
        (shared.or(cached)).unwrap_or_else(|| self.stored.get(address))
    }

    /// Writes a word into L2, where a reset loses it.
    pub fn write(&mut self, address: u64, word: u32) {
        if let Some(file) = self.file_at(address) {
            let old = file.word(address);
            file.write(address, &word.to_le_bytes());
            if !self.is_cached(address) {
                self.stored.set(address..address + 4, old);
            }
        }
        self.l2.insert(address, word);
    }

    /// Stores a word behind L2.
    pub fn store(&mut self, address: u64, word: u32) {
        self.stored.set(address..address + 4, word);
        self.fresh.insert(address);
    }

    pub fn write_back(&mut self) {
        for (address, word) in std::mem::take(&mut self.l2) {
            self.store(address, word);
        }
    }

    /// Repeats a word over a range behind L2, as the hardware's clear does.
    pub fn fill(&mut self, range: Range<u64>, word: u32) {
        if range.is_empty() {
            return;
        }
        while let Some(&address) = self.fresh.range(range.clone()).next() {
            self.fresh.remove(&address);
        }
        if let Some(Shared { file, ranges }) = &self.shared {
            (ranges.iter()).for_each(|shared| file.fill(overlap(shared, &range), word));
        }
        self.stored.set(range, word);
    }

    /// Repeats a word over a range, and replaces the cached words there too.
    pub fn overwrite(&mut self, range: Range<u64>, word: u32) {
        self.l2.retain(|address, _| !range.contains(address));
        self.fill(range, word);
    }

    /// Copies `ranges` into `file`, which must be empty, and keeps them there until
    /// [`Self::stop_sharing`].
    pub fn share(&mut self, file: Arc<SparseFile>, ranges: Vec<Range<u64>>) {
        for range in &ranges {
            (self.stored.within(range.clone())).for_each(|(run, word)| file.fill(run, word));
        }
        self.shared = Some(Shared { file, ranges });
        for (&address, word) in &self.l2 {
            if let Some(file) = self.file_at(address) {
                file.write(address, &word.to_le_bytes());
            }
        }
    }

    /// Takes the shared ranges back, and returns the bytes of the pages that the guest zeroed.
    pub fn stop_sharing(&mut self) -> u64 {
        let Some(shared) = self.shared.take() else {
            return 0;
        };
        let is_intact =
            |address, word| !shared.covers(address) || shared.file.word(address) == word;
        self.l2.retain(|&address, word| is_intact(address, *word));
        (self.fresh).retain(|&address| is_intact(address, self.stored.get(address)));
        // The file shows cached words too, but those have not reached VRAM.
        let cached = self.l2.keys();
        let behind_l2: Vec<_> = cached.map(|&at| (at, self.stored.get(at))).collect();
        let zeroed = shared.copy_into(&mut self.stored);
        for (address, word) in behind_l2 {
            self.stored.set(address..address + 4, word);
        }
        zeroed
    }

    /// Drops what is in L2, as a reset does.
    pub fn reset(&mut self) {
        self.l2.clear();
        self.fresh.clear();
    }

    pub fn is_cached(&self, address: u64) -> bool {
        self.l2.contains_key(&address)
    }

    /// Returns the longest run of bytes in `range` with no word stored since the last reset.
    pub fn widest_gap(&self, range: Range<u64>) -> u64 {
        let (mut widest, mut start) = (0, range.start);
        for &address in self.fresh.range(range.clone()) {
            (widest, start) = (widest.max(address - start), address + 4);
        }
        widest.max(range.end.saturating_sub(start))
    }

    /// Counts the bytes, and the pages, that hold `word`. The ranges must be in ascending order.
    pub fn count(&self, ranges: &[Range<u64>], word: u32) -> (u64, u64) {
        let mut contents = self.stored.clone();
        if let Some(shared) = &self.shared {
            shared.copy_into(&mut contents);
        }
        let (mut bytes, mut pages, mut next_page) = (0, 0, 0);
        let runs = ranges
            .iter()
            .flat_map(|range| contents.within(range.clone()));
        for (run, _) in runs.filter(|&(_, other)| other == word) {
            let end_page = run.end.div_ceil(PAGE as u64);
            bytes += run.end - run.start;
            pages += end_page - next_page.max(run.start / PAGE as u64);
            next_page = end_page;
        }
        (bytes, pages)
    }
}
