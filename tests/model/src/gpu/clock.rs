// SPDX-License-Identifier: GPL-2.0

//! The GPU's timers. A driver sets the time of day directly or, on FSP chips, as an offset.

use super::Gpu;
use crate::{Family, FaultKind};

const TIME: u32 = 0x9400;
const TIME_HIGH: u32 = 0x9410;
const TIME_PRIVILEGES: u32 = 0x9430;
const SECURE_TIME: u32 = 0x11_8f54;
const SECURE_TIME_HIGH: u32 = 0x11_8f58;
const OFFSET: u32 = 0x11_8df4;
const OFFSET_HIGH: u32 = 0x11_8df8;
const NANOSECONDS: u64 = (1 << 61) - 32;

/// The first version of Hopper's FSP that lets a driver write the offset.
const FIRST_FSP_WITH_OFFSET: u32 = 0x44c;

#[derive(Default)]
pub(super) struct Clock {
    /// The number of nanoseconds by which the time of day is ahead of the secure timer.
    offset: u64,
    /// The last high word that was written. It takes effect when the low word is written.
    high: u32,
}

impl Gpu {
    fn secure_time(&self) -> u64 {
        self.now().as_nanos() as u64 & NANOSECONDS
    }

    pub(super) fn wall_time(&self) -> u64 {
        self.secure_time().wrapping_add(self.hw.clock.offset) & NANOSECONDS
    }

    pub(super) fn fsp_version(&self) -> u32 {
        FIRST_FSP_WITH_OFFSET - u32::from(self.faults.held(FaultKind::FspOld).is_some())
    }

    pub(super) fn read_clock(&self, at: u32) -> Option<u32> {
        let has_fsp = self.firmware.fmc.is_some();
        Some(match at {
            TIME | 0xbb_0080 => self.wall_time() as u32,
            TIME_HIGH | 0xbb_0084 => (self.wall_time() >> 32) as u32,
            TIME_PRIVILEGES if self.faults.held(FaultKind::TimerLocked).is_some() => 0x8f,
            TIME_PRIVILEGES => 0xff,
            SECURE_TIME if has_fsp => self.secure_time() as u32,
            SECURE_TIME_HIGH if has_fsp => (self.secure_time() >> 32) as u32,
            OFFSET if has_fsp => self.hw.clock.offset as u32,
            OFFSET_HIGH if has_fsp => (self.hw.clock.offset >> 32) as u32,
            _ => return None,
        })
    }

    pub(super) fn write_clock(&mut self, at: u32, value: u32) -> Option<()> {
        let whole = (u64::from(self.hw.clock.high) << 32 | u64::from(value)) & NANOSECONDS;
        let is_old = self.config.chip.family() == Family::Hopper
            && self.fsp_version() < FIRST_FSP_WITH_OFFSET;
        match at {
            TIME | TIME_HIGH if self.faults.held(FaultKind::TimerLocked).is_some() => self
                .complain("the time was written, although its privilege mask forbids that".into()),
            TIME_HIGH => self.hw.clock.high = value,
            TIME => self.hw.clock.offset = whole.wrapping_sub(self.secure_time()),
            _ if self.firmware.fmc.is_none() => return None,
            OFFSET | OFFSET_HIGH if is_old => self.complain(
                "the timer's offset was written, but this FSP is too old to allow that".into(),
            ),
            OFFSET_HIGH => self.hw.clock.high = value,
            OFFSET if value & 1 != 0 => self.hw.clock.offset = whole,
            OFFSET => {}
            _ => return None,
        }
        Some(())
    }
}
