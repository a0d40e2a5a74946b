// SPDX-License-Identifier: GPL-2.0

//! The size of VRAM, the firmware's place in it, and the errors that a bad page causes.

use super::{faults::FaultSet, Gpu};
use crate::{
    bytes::MIB,
    error::{demand, CheckResult},
    layout::{Vram, SCRUBBED},
    Config, Family, FaultKind, Layout,
};

const FBPA_STRIDE: u32 = 0x4000;
const POISON_VECTOR: u32 = 135;

pub(super) fn vram(config: &Config, faults: &FaultSet) -> Vram {
    let mib = config.vram_mib.unwrap_or(config.chip.vram_mib());
    let size = faults
        .held(FaultKind::Vram)
        .map_or(mib, |fault| fault.or(0).into())
        * MIB;
    let lock = faults
        .held(FaultKind::VramLock)
        .filter(|_| !config.chip.traits().has_frts);
    Vram {
        size,
        // The address is not a multiple of 128 KiB, so a driver has to round the end of WPR2.
        workspace: (config.display && config.chip.has_display())
            .then(|| size.saturating_sub(0x5_0000)),
        lock: lock.map(|fault| size.saturating_sub(u64::from(fault.or(16)) * MIB)),
        margin: 0,
    }
}

impl Gpu {
    pub(super) fn vram(&self) -> Vram {
        Vram {
            margin: self.hw.margin,
            ..vram(&self.config, &self.faults)
        }
    }

    pub(super) fn plan(&self) -> Layout {
        Layout::plan(self.config.chip.family(), self.vram(), &self.firmware)
    }

    /// Accepts the driver's choice for the end of WPR2, if NVIDIA's driver could have made that
    /// choice.
    pub(super) fn choose_margin(&mut self, wpr_end: u64) {
        self.hw.margin = 0;
        let margin = self.plan().wpr_end.saturating_sub(wpr_end);
        let alignment = match self.firmware.fmc {
            Some(_) => 2 * MIB,
            None => 0x2_0000,
        };
        if margin >= MIB && margin % alignment == 0 {
            self.hw.margin = margin;
        }
    }

    pub(super) fn check_scrubbed(&self) -> CheckResult {
        let plan = self.plan();
        let depth = plan.vram_size - plan.reserved_start;
        demand!(
            depth <= SCRUBBED || self.hw.scrubbed || self.config.chip.family() != Family::Ada,
            "booter_load was started without the scrubber, for a layout of {} MiB",
            depth / MIB
        );
        Ok(())
    }

    /// Returns whether the firmware's layout covers the bad page, and if so counts an ECC error.
    pub(super) fn meets_bad_page(&mut self) -> bool {
        let (plan, fault) = (self.plan(), self.faults.held(FaultKind::BadPage));
        let page =
            fault.and_then(|fault| plan.vram_size.checked_sub(u64::from(fault.or(40)) * MIB));
        let met = page.is_some_and(|page| (plan.reserved_start..plan.wpr_end).contains(&page));
        if met {
            self.count_ecc_errors(1);
            self.report.bad_page_hits += 1;
        }
        met
    }

    pub(super) fn count_ecc_errors(&mut self, count: u32) {
        self.hw.ecc_errors = self.hw.ecc_errors.saturating_add(count);
        if matches!(self.config.chip.family(), Family::Ga100 | Family::Hopper) {
            self.hw.tree.latch(POISON_VECTOR);
        }
    }

    /// Reads a counter of uncorrectable errors, on the chips where NVIDIA's driver reads those
    /// counters.
    pub(super) fn ecc_counter(&self, at: u32) -> Option<u32> {
        let (dram, is_hopper) = match self.config.chip.family() {
            Family::Tu10x | Family::Tu11x | Family::Ga100 => (0x90_0488, false),
            Family::Hopper => (0x90_25a0, true),
            _ => return None,
        };
        let within = |first: u32, stride: u32, width: u32| {
            let offset = at.checked_sub(first)?;
            (offset / stride < 24 && offset % stride < width).then_some(offset)
        };
        let is_other = within(dram, FBPA_STRIDE, 4 * 24).is_some()
            || within(0x14_04f8, 0x2000, 0x800).is_some_and(|offset| offset % 0x200 == 0)
            // The counters of the MMU, and on Hopper also those of the PCIe blocks.
            || matches!(at, 0x10_0e78 | 0x10_0e8c | 0x10_0ea0)
            || is_hopper
                && matches!(at, 0x10_f364 | 0x10_f37c | 0x8_4a54 | 0x8_4a58 | 0x9_13c8 | 0x9_143c);
        match at - dram.min(at) {
            offset if offset == FBPA_STRIDE + 4 => Some(self.hw.ecc_errors),
            _ => is_other.then(|| self.timed_out(FaultKind::EccCountTimeout).unwrap_or(0)),
        }
    }
}
