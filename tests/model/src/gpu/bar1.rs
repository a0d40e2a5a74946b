// SPDX-License-Identifier: GPL-2.0

//! BAR1, which maps VRAM directly once the driver has put it in physical mode.
//!
//! QEMU maps BAR1's file into the guest, so the model does not see each access. Instead, the model
//! leaves every forbidden page of the file unallocated, and complains when such a page appears.

use std::{io, ops::Range, sync::Arc, time::Duration};

use super::{cells::overlap, Gpu};
use crate::{sparse_file::SparseFile, FaultKind};

/// The `PENDING` and `OUTSTANDING` bits, which show from Hopper on that the mode is changing.
const BUSY: u32 = 0b11;
/// If the driver first reads the mode later than this, the change of mode is already complete.
const BUSY_TIME: Duration = Duration::from_millis(2);
/// No real BAR1 is larger. `bar-unassigned` makes one that is too large for QEMU to map.
const LARGEST_MAPPING: u64 = 1 << 40;

/// The register that selects BAR1's mode, and its fields.
struct ModeRegister {
    address: u32,
    virtual_mode: u32,
    /// The field that selects the target memory. The value 0 selects VRAM.
    target: u32,
    busy: u32,
}

/// `NV_PBUS_BAR1_BLOCK`.
const UP_TO_ADA: ModeRegister = ModeRegister {
    address: 0x1704,
    virtual_mode: 1 << 31,
    target: 0b11 << 28,
    busy: 0,
};
/// `NV_VIRTUAL_FUNCTION_PRIV_FUNC_BAR1_BLOCK_LOW_ADDR`.
const FROM_HOPPER_ON: ModeRegister = ModeRegister {
    address: 0xb8_0f60,
    virtual_mode: 1 << 9,
    target: 0b11 << 10,
    busy: BUSY,
};

#[derive(Clone, PartialEq)]
enum Mode {
    /// No firmware has said which VRAM is free, so BAR1 is plain memory and is not checked.
    Unchecked,
    /// BAR1 goes through page tables, which the model does not have.
    Virtual,
    /// An offset in BAR1 is an address in VRAM. The driver may access these ranges.
    Physical(Vec<Range<u64>>),
}

pub(crate) struct Bar1 {
    pub file: Arc<SparseFile>,
    /// Whether QEMU may map the file. If not, each access arrives as a message.
    pub mappable: bool,
    mode: Mode,
    busy_until: Duration,
    /// Whether the driver has set up page tables for the BARs, as nouveau does. Such a driver may
    /// use BAR1 in virtual mode.
    pub(super) has_page_tables: bool,
}

impl Bar1 {
    pub(super) fn new(size: u64, slow: bool) -> io::Result<Self> {
        Ok(Self {
            file: Arc::new(SparseFile::new(size)?),
            mappable: !slow && size <= LARGEST_MAPPING,
            mode: Mode::Unchecked,
            busy_until: Duration::ZERO,
            has_page_tables: false,
        })
    }

    pub(super) fn is_physical(&self) -> bool {
        matches!(self.mode, Mode::Physical(_))
    }
}

/// Returns the parts of `whole` that lie outside `ranges`, which must be in ascending order.
pub(super) fn outside(ranges: &[Range<u64>], whole: Range<u64>) -> Vec<Range<u64>> {
    let starts = [0].into_iter().chain(ranges.iter().map(|range| range.end));
    let ends = ranges.iter().map(|range| range.start).chain([u64::MAX]);
    let gaps = starts.zip(ends);
    gaps.map(|(start, end)| overlap(&(start..end), &whole))
        .filter(|gap| !gap.is_empty())
        .collect()
}

impl Gpu {
    fn mode_register(&self) -> &'static ModeRegister {
        match self.firmware.fmc {
            Some(_) => &FROM_HOPPER_ON,
            None => &UP_TO_ADA,
        }
    }

    pub(super) fn bar1_mode_register(&self) -> u32 {
        self.mode_register().address
    }

    pub(super) fn read_bar1_mode(&mut self) -> u32 {
        let register = self.mode_register();
        let busy = self.now() < self.bar1.busy_until;
        if self.faults.held(FaultKind::Bar1Stuck).is_none() {
            self.bar1.busy_until = Duration::ZERO;
        }
        self.plain(register.address) | if busy { register.busy } else { 0 }
    }

    pub(super) fn write_bar1_mode(&mut self, value: u32) {
        if self.faults.held(FaultKind::Bar1Stuck).is_some() {
            self.bar1.busy_until = Duration::MAX;
            return;
        }
        let register = self.mode_register();
        self.bar1.busy_until = self.now() + BUSY_TIME;
        (self.hw.plain).insert(register.address, value & !register.busy);
        let physical = value & (register.virtual_mode | register.target) == 0;
        match (&self.bar1.mode, physical) {
            (Mode::Virtual, true) => self.enter_physical_mode(),
            (Mode::Physical(_), false) => self.switch_bar1(Mode::Virtual),
            _ => {}
        }
    }

    fn enter_physical_mode(&mut self) {
        let whole = 0..self.bar1.file.size();
        let writable = self.writable_ranges().into_iter();
        let mut ranges: Vec<_> = writable.map(|range| overlap(&range, &whole)).collect();
        ranges.retain(|range| !range.is_empty());
        self.switch_bar1(Mode::Physical(ranges.clone()));
        if self.faults.held(FaultKind::Bar1Blind).is_none() {
            self.cells.share(self.bar1.file.clone(), ranges);
        }
    }

    /// Checks and saves the driver's accesses in the old mode, and starts `mode` with an empty
    /// file.
    fn switch_bar1(&mut self, mode: Mode) {
        self.check_bar1();
        self.report.bar1_bytes += self.cells.stop_sharing();
        self.bar1.file.fill(0..self.bar1.file.size(), 0);
        self.bar1.mode = mode;
    }

    /// Puts BAR1 in virtual mode, as the firmware does while it boots.
    pub(super) fn bind_bar1(&mut self) {
        self.switch_bar1(Mode::Virtual);
        (self.bar1.has_page_tables, self.bar1.busy_until) = (false, Duration::ZERO);
        let register = self.mode_register();
        (self.hw.plain).insert(register.address, register.virtual_mode);
    }

    /// Cuts BAR1 off from VRAM, because the GPU is being reset or has lost its link.
    pub(super) fn disconnect_bar1(&mut self) {
        self.switch_bar1(Mode::Unchecked);
        self.bar1.busy_until = Duration::ZERO;
    }

    /// Complains if the driver has touched a page of BAR1 that it must leave alone.
    pub(super) fn check_bar1(&mut self) {
        let allowed = match &self.bar1.mode {
            Mode::Virtual if !self.bar1.has_page_tables => &[][..],
            Mode::Physical(ranges) => ranges,
            Mode::Virtual | Mode::Unchecked => return,
        };
        for gap in outside(allowed, 0..self.bar1.file.size()) {
            let Some(address) = self.bar1.file.first_touched(gap.clone()) else {
                continue;
            };
            let reason = match self.bar1.mode {
                Mode::Virtual => "while BAR1 was not in physical mode",
                _ => self.why_not_writable(address),
            };
            self.complain_about_vram("accessed through BAR1", address, Some(reason));
            self.bar1.file.fill(gap, 0);
        }
    }

    /// Serves a read that came as a message and not through the mapping.
    pub fn bar1_read(&mut self, offset: u64, data: &mut [u8]) {
        self.bar1.file.read(offset, data);
        // A read through the mapping allocates its page, and this read must leave the same trace.
        self.bar1.file.write(offset, data);
    }

    /// Serves a write that came as a message and not through the mapping.
    pub fn bar1_write(&mut self, offset: u64, data: &[u8]) {
        self.report.bar1_slow_writes += 1;
        self.bar1.file.write(offset, data);
    }
}
