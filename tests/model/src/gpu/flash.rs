// SPDX-License-Identifier: GPL-2.0

//! The flash chip that holds the ROM. On some Ada boards a driver must request access before
//! reading it.

use super::Gpu;
use crate::{Family, Fault, FaultKind};

pub(super) const FLASH_GRANT: u32 = 0x1400;
const GUARDED: u32 = 1 << 3;
const REQUESTED: u32 = 1 << 4;
const GRANTED: u32 = 1 << 5;

impl Gpu {
    fn flash_guard(&self) -> Option<Fault> {
        let fault = self.faults.held(FaultKind::FlashGuarded);
        fault.filter(|_| self.config.chip.family() == Family::Ada)
    }

    pub(super) fn flash_grant(&self) -> u32 {
        match (self.flash_guard(), self.hw.flash_asked) {
            (None, _) => 0,
            (_, None) => GUARDED,
            (Some(guard), Some(asked)) if self.now() < asked + guard.millis(20) => {
                GUARDED | REQUESTED
            }
            _ => GUARDED | REQUESTED | GRANTED,
        }
    }

    pub(super) fn ask_for_flash(&mut self, value: u32) {
        if value & REQUESTED != 0 && self.hw.flash_asked.is_none() {
            self.hw.flash_asked = Some(self.now());
        }
    }

    pub(super) fn read_flash(&mut self, at: usize, data: &mut [u8]) {
        self.report.rom_reads += 1;
        if self.flash_grant() & (GUARDED | GRANTED) == GUARDED {
            self.complain(
                "the ROM was read before the board had granted access to its flash".into(),
            );
            return data.fill(0xff);
        }
        for (at, byte) in (at..).zip(data) {
            *byte = self.rom_byte(at);
        }
    }

    /// Returns a byte of the flash chip. Bytes beyond the ROM read as erased.
    fn rom_byte(&self, at: usize) -> u8 {
        let cut = self.faults.held(FaultKind::RomShort);
        let hidden = self
            .faults
            .held(FaultKind::RomNoFwsec)
            .and(self.rom.fwsec.as_ref());
        if cut.is_some_and(|fault| at >= fault.or(self.rom.standard_end as u32) as usize) {
            0xff
        } else if hidden.is_some_and(|fwsec| fwsec.entry_at == at) {
            0
        } else {
            self.rom.window.get(at).copied().unwrap_or(0xff)
        }
    }
}
