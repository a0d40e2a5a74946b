// SPDX-License-Identifier: GPL-2.0

//! The clearing of VRAM after a reset or power-on. The board clears its part first, and on some
//! families the firmware then scrubs the rest.
//!
//! Each part takes effect only when it ends, so a driver that reads too early finds all the old
//! data.

use std::{ops::Range, time::Duration};

use super::{bar1::outside, Gpu};
use crate::{
    bytes::MIB,
    layout::SCRUBBED,
    rm::{MemorySystem, Scrub, PLAIN_REGION},
    Family, FaultKind,
};

/// The start of the range that the fault `clear-part` skips.
const CLEAR_PART_START: u64 = 1 << 30;
const HIDDEN: u32 = 0xbadf_5040;
/// NVIDIA's gpu-admin-tools wait this long for the clear after the boot firmware has finished.
/// NVIDIA's driver does not wait at all, so the model demands no more.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Clear {
    board_done: bool,
    /// The time of the first INIT_DONE since the reset. Later boots scrub nothing.
    firmware_up: Option<Duration>,
    firmware_done: bool,
}

impl Gpu {
    /// Returns the address from which the board clears VRAM. The firmware scrubs everything below
    /// it.
    fn board_clears_from(&self) -> u64 {
        match self.config.chip.family() {
            Family::Tu10x | Family::Tu11x | Family::Ga10x | Family::Ada => {
                self.vram().size.saturating_sub(SCRUBBED)
            }
            Family::Ga100 | Family::Hopper | Family::Gb10x | Family::Gb20x => 0,
        }
    }

    fn lateness(&self, kind: FaultKind) -> Duration {
        Duration::from_millis(self.argument_or_0(kind, 2000).into())
    }

    fn board_clear_due(&self) -> Option<Duration> {
        Some(self.boot_firmware_due()? + self.lateness(FaultKind::ClearLate))
    }

    fn scrub_due(&self) -> Option<Duration> {
        let due = self.hw.clear.firmware_up? + self.lateness(FaultKind::ScrubLate);
        Some(due.max(self.board_clear_due()?))
    }

    fn clears_nothing(&self) -> bool {
        self.faults.held(FaultKind::ClearNone).is_some()
    }

    pub(super) fn begin_scrub(&mut self) {
        let now = self.now();
        self.hw.clear.firmware_up.get_or_insert(now);
    }

    /// Applies each part of the clear whose time has come.
    pub(super) fn settle_clear(&mut self) {
        if self.hw.clear.firmware_done || self.clears_nothing() {
            return;
        }
        let now = self.now();
        let is_over = |due: Option<Duration>| due.is_some_and(|due| due <= now);
        if !self.hw.clear.board_done && is_over(self.board_clear_due()) {
            self.hw.clear.board_done = true;
            self.clear(self.board_clears_from()..self.vram().size);
        }
        if self.hw.clear.board_done && is_over(self.scrub_due()) {
            self.hw.clear.firmware_done = true;
            self.clear(0..self.board_clears_from());
        }
    }

    fn clear(&mut self, range: Range<u64>) {
        if self.faults.held(FaultKind::ClearLies).is_some() || self.window_blind {
            return;
        }
        let word = self.argument_or_0(FaultKind::ClearPattern, 0xdead_beef);
        let resume =
            CLEAR_PART_START + u64::from(self.argument_or_0(FaultKind::ClearPart, 64)) * MIB;
        let skips_plain = self.faults.held(FaultKind::ClearSkipsPlain).is_some();
        let plain = skips_plain.then_some(PLAIN_REGION);
        let skipped: Vec<_> = plain
            .into_iter()
            .chain(Some(CLEAR_PART_START..resume))
            .collect();
        for part in outside(&skipped, range) {
            self.cells.fill(part, word);
        }
    }

    /// Returns whether the driver must still wait for the clear to reach this address.
    pub(super) fn awaits_clear(&self, address: u64) -> bool {
        let done = match address < self.board_clears_from() {
            true => self.hw.clear.firmware_done,
            false => self.hw.clear.board_done,
        };
        let waited = (self.boot_firmware_due()).is_some_and(|due| self.now() >= due + LONGEST_WAIT);
        !done && !waited && !self.clears_nothing()
    }

    pub(super) fn clear_flag_register(&self) -> u32 {
        match self.is_blackwell() {
            true => 0x8a_004c,
            false => 0x10_0b20,
        }
    }

    pub(super) fn clear_flag(&mut self) -> u32 {
        if self.faults.held(FaultKind::ClearFlagHidden).is_some() {
            return HIDDEN;
        }
        self.settle_clear();
        // Turing clears several times, and its flag already reads 1 before the last clear begins.
        let early = matches!(self.config.chip.family(), Family::Tu10x | Family::Tu11x)
            && self.boot_firmware_due().is_none_or(|due| self.now() < due)
            && !self.clears_nothing();
        (self.hw.clear.board_done || early).into()
    }

    fn scrub(&self) -> Scrub {
        let (range, left) = match self.board_clears_from() {
            _ if self.clears_nothing() && !self.hw.clear.firmware_done => (0..0, None),
            // The firmware scrubs nothing here, so it reports idle even if the board's clear is
            // late.
            0 => (0..self.vram().size, None),
            end if self.hw.clear.firmware_done => (0..end, None),
            end => {
                let due = self.scrub_due().unwrap_or(Duration::MAX);
                (0..end, Some(due.saturating_sub(self.now())))
            }
        };
        Scrub { range, left }
    }

    pub(super) fn memory_system(&mut self) -> MemorySystem {
        self.settle_clear();
        let holds = |kind| self.faults.held(kind).is_some();
        MemorySystem {
            scrub: self.scrub(),
            hides_scrub: holds(FaultKind::ScrubStatusUnsupported),
            evict_fails: holds(FaultKind::L2EvictError),
            stubs_scrub: holds(FaultKind::ScrubStatusStub),
            fill_unsupported: holds(FaultKind::FillUnsupported),
            fill_busy: holds(FaultKind::FillRetry),
            evicted: false,
            fill: None,
        }
    }
}
