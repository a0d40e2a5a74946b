// SPDX-License-Identifier: GPL-2.0

//! The firmware's control that fills VRAM, and the tenant data that a wipe has to remove.

use std::{ops::Range, time::Duration};

use super::{bar1::outside, cells::overlap, Gpu};
use crate::{bytes::MIB, rm::Fill, FaultKind};

/// The word with which `tenant-data` fills VRAM.
const TENANT_WORD: u32 = u32::from_le_bytes(*b"TNNT");
/// A driver may stop waiting for a fill that takes longer than this.
const DRIVER_TIMEOUT: Duration = Duration::from_secs(1);

impl Gpu {
    /// Carries out a fill that RM was asked for, and returns how long it delays the reply.
    ///
    /// Like the real firmware, the model fills whatever range it is given, protected or not.
    pub(super) fn fill(&mut self, fill: Fill) -> Duration {
        if let Some(gap) = outside(&self.writable_ranges(), fill.range.clone()).first() {
            let reason = self.why_not_writable(gap.start);
            self.complain_about_vram("filled", gap.start, Some(reason));
        }
        if !fill.accepted {
            self.faults.count_down(FaultKind::FillRetry, 3);
            return Duration::ZERO;
        }
        let range = overlap(&fill.range, &(0..self.vram().size));
        let len = range.end.saturating_sub(range.start);
        if len > 0 && self.faults.held(FaultKind::FillLies).is_none() {
            self.report.fills += 1;
            self.report.fill_bytes += len;
            self.fill_bytes(range, fill.byte);
        }
        let millis_per_mib = u64::from(self.argument_or_0(FaultKind::FillSlow, 10));
        let delay = Duration::from_millis(millis_per_mib * len.div_ceil(MIB));
        self.hw.session.may_abandon_command |= delay > DRIVER_TIMEOUT;
        delay
    }

    fn fill_bytes(&mut self, range: Range<u64>, byte: u8) {
        let words = range.start.next_multiple_of(4)..range.end & !3;
        let head = range.start..words.start.min(range.end);
        for address in head.chain(words.end.max(words.start)..range.end) {
            let aligned = address & !3;
            let mut bytes = self.cells.read(aligned).to_le_bytes();
            bytes[address as usize % 4] = byte;
            (self.cells).overwrite(aligned..aligned + 4, u32::from_le_bytes(bytes));
        }
        self.cells.overwrite(words, u32::from_le_bytes([byte; 4]));
    }

    pub(super) fn plant_tenant_data(&mut self) {
        self.cells.overwrite(0..self.vram().size, TENANT_WORD);
        self.had_tenant = true;
    }

    /// Counts the bytes, and the pages, of free VRAM that still hold the tenant's data.
    pub(super) fn count_tenant_data(&mut self) -> (u64, u64) {
        if !self.had_tenant {
            return (0, 0);
        }
        self.settle_clear();
        let mut ranges = self.free_ranges();
        if ranges.is_empty() {
            // No firmware has listed the regions yet.
            ranges.push(0..self.vram().size);
        }
        self.cells.count(&ranges, TENANT_WORD)
    }
}
