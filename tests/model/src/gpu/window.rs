// SPDX-License-Identifier: GPL-2.0

//! The 1 MiB window through which BAR0 shows VRAM, and the rules for which VRAM a driver may
//! access.

use std::ops::Range;

use super::{bar1::outside, Gpu};
use crate::{bytes::PAGE, FaultKind};

pub(super) const VRAM_WINDOW: Range<u32> = 0x70_0000..0x80_0000;

impl Gpu {
    /// Returns the register that selects which part of VRAM the window shows.
    pub(super) fn window_register(&self) -> u32 {
        match self.firmware.fmc {
            Some(_) => 0x10_fd40,
            None => 0x1700,
        }
    }

    /// Splits an access into words. Each item has a word's address, the bytes of that word that are
    /// accessed, and the matching bytes of the access.
    ///
    /// The window register's upper bits select other memory, which the model treats as lying beyond
    /// the end of VRAM.
    fn words_at(
        &self,
        at: u32,
        len: usize,
    ) -> impl Iterator<Item = (u64, Range<usize>, Range<usize>)> {
        let base = u64::from(self.plain(self.window_register())) << 16;
        let start = base + u64::from(at - VRAM_WINDOW.start);
        let end = start + len as u64;
        (start & !3..end).step_by(4).map(move |word| {
            let (first, last) = (word.max(start), end.min(word + 4));
            let from = |origin| (first - origin) as usize..(last - origin) as usize;
            (word, from(word), from(start))
        })
    }

    pub(super) fn read_window(&mut self, at: u32, data: &mut [u8]) {
        self.settle_clear();
        for (address, of_word, of_data) in self.words_at(at, data.len()) {
            self.report.vram_words_read += 1;
            self.complain_about_vram("read", address, self.read_violation(address));
            let word = match self.window_blind {
                true => 0,
                false => self.cells.read(address),
            };
            data[of_data].copy_from_slice(&word.to_le_bytes()[of_word]);
        }
    }

    pub(super) fn write_window(&mut self, at: u32, data: &[u8]) {
        self.settle_clear();
        let dropped = self.window_blind || self.faults.held(FaultKind::WindowReadOnly).is_some();
        for (address, of_word, of_data) in self.words_at(at, data.len()) {
            self.report.vram_words_written += 1;
            self.complain_about_vram("written", address, self.write_violation(address));
            if !dropped && address < self.vram().size {
                let mut bytes = self.cells.read(address).to_le_bytes();
                bytes[of_word].copy_from_slice(&data[of_data]);
                self.cells.write(address, u32::from_le_bytes(bytes));
            }
        }
    }

    /// Complains about an access to VRAM if there is a reason. Only the first address of each kind
    /// is reported, so that one wrong loop cannot crowd out all other complaints.
    pub(super) fn complain_about_vram(&mut self, verb: &str, address: u64, reason: Option<&str>) {
        // A replay knows neither the regions nor the repairs.
        let Some(reason) = reason.filter(|_| self.replay_mode.is_none()) else {
            return;
        };
        let breach = format!("VRAM was {verb} {reason}");
        if !self.complaints.iter().any(|old| old.starts_with(&breach)) {
            self.complain(format!("{breach}, first at {address:#x}"));
        }
    }

    fn access_violation(&self, address: u64) -> Option<&'static str> {
        if address >= self.vram().size {
            Some("beyond its end")
        } else if self.rm.regions().is_reserved(address) {
            Some("in a reserved region")
        } else if (self.rm.retired_pages()).any(|page| page == address / PAGE as u64) {
            Some("in a retired page")
        } else {
            None
        }
    }

    fn write_violation(&self, address: u64) -> Option<&'static str> {
        let pending = self.rm.repair_pending();
        (self.access_violation(address))
            .or(pending.then_some("while a row's remapping or a page's retirement was pending"))
    }

    fn read_violation(&self, address: u64) -> Option<&'static str> {
        let vram = self.vram();
        // nouveau looks for a copy of the VBIOS in the VGA workspace.
        let is_vbios = (vram.workspace).is_some_and(|start| (start..vram.size).contains(&address));
        if is_vbios || self.is_in_crash_queue(address) {
            return None;
        }
        let too_soon =
            self.rm.ecc_is_on() && !self.cells.is_cached(address) && self.awaits_clear(address);
        (self.access_violation(address))
            .or(too_soon.then_some("with ECC on, before the clear had reached it"))
    }

    /// Returns the free regions of the last boot without the retired pages, lowest first.
    pub(super) fn free_ranges(&self) -> Vec<Range<u64>> {
        let page_range = |page| page * PAGE as u64..(page + 1) * PAGE as u64;
        let retired: Vec<_> = self.rm.retired_pages().map(page_range).collect();
        let regions = self.rm.regions().free();
        regions.flat_map(|range| outside(&retired, range)).collect()
    }

    /// Returns the ranges that the host may overwrite now, lowest first.
    pub(super) fn writable_ranges(&self) -> Vec<Range<u64>> {
        match self.rm.repair_pending() {
            true => Vec::new(),
            false => self.free_ranges(),
        }
    }

    /// Explains why an address is not in [`Self::writable_ranges`].
    pub(super) fn why_not_writable(&self, address: u64) -> &'static str {
        self.write_violation(address)
            .unwrap_or("in a reserved region")
    }

    /// Records the widest gap between the markers that the driver has stored in VRAM.
    pub(super) fn note_widest_gap(&mut self) {
        self.settle_clear();
        let ranges = self.free_ranges();
        let gaps = ranges.into_iter().map(|range| self.cells.widest_gap(range));
        self.report.vram_widest_gap = gaps.max().unwrap_or(0);
    }
}
