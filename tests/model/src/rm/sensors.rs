// SPDX-License-Identifier: GPL-2.0

//! The shared data page (`NV00DE_SHARED_DATA`), to which the firmware writes its sensor readings.

use std::time::Duration;

use super::{
    equipment::Feature,
    faults::Faults,
    params::{Outcome, Params, Status},
    perf, Board, BoardFault, Memory,
};
use crate::bytes::words;

const PAGE_BYTES: usize = 464;
const THROTTLE_REASONS: u64 = 96;
const WRITE_IN_PROGRESS: u64 = u64::MAX;
const DEFAULT_INTERVAL: Duration = Duration::from_millis(500);

const POLL_CLOCK: u64 = 0x01;
const POLL_PERF: u64 = 0x02;
const POLL_POWER: u64 = 0x08;
const POLL_THERMAL: u64 = 0x10;

/// The value that a section holds in the middle of a write in [`SensorMode::Churn`].
const HALF_WRITTEN: u32 = 0x0bad_0bad;
const CHURN_STEP: Duration = Duration::from_millis(1);
const CHURN_BURST: usize = 32;

/// How the firmware updates the page while polling is on.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum SensorMode {
    /// The firmware writes the page at the end of each interval.
    #[default]
    Steady,
    /// The firmware never writes the page.
    Silent,
    /// The firmware writes constantly, and often pauses mid-write with invalid values in the page.
    Churn,
}

/// A section of the page, which is a timestamp followed by some values.
struct Section {
    at: u64,
    group: u64,
    words: &'static [u32],
}

const fn section(at: u64, group: u64, words: &'static [u32]) -> Section {
    Section { at, group, words }
}

/// The sections and their readings. All values differ, so a test notices if the driver reads the
/// wrong one.
const SECTIONS: [Section; 8] = [
    // The graphics, memory, video and SM clocks, in MHz.
    section(72, POLL_CLOCK, &[1695, 9751, 1515, 1680]),
    // The power cap is limiting the clocks, as on a healthy board under load.
    section(THROTTLE_REASONS, POLL_PERF, &[0x04]),
    section(112, POLL_PERF, &LOADS),
    section(264, POLL_PERF, &[perf::PSTATE]),
    // The requested and the enforced limit, in mW.
    section(280, POLL_POWER, &[360_000, 350_000]),
    // 45.5 degrees.
    section(296, POLL_THERMAL, &[0x2d80]),
    // The average and then the instantaneous power, in mW, of the GPU, the module, and the memory
    // or CPU.
    section(368, POLL_POWER, &[71_250, 88_000, 16_750]),
    section(392, POLL_POWER, &[73_500, 90_250, 0]),
];

/// The memory's temperature of 52.25 degrees. A board without that sensor writes 0.
const MEMORY_TEMPERATURE: Section = section(312, POLL_THERMAL, &[0x3440]);
const NO_MEMORY_TEMPERATURE: Section = section(312, POLL_THERMAL, &[0]);

const LOADS: [u32; 10] = {
    let ([encoder, decoder, jpeg, flow], us) = (perf::VIDEO_LOAD, perf::SAMPLING_PERIOD_US);
    let (gpu, memory) = (perf::GPU_LOAD, perf::MEMORY_LOAD);
    [gpu, memory, encoder, us, decoder, us, jpeg, us, flow, us]
};

#[derive(Default)]
pub(super) struct Sensors {
    mode: SensorMode,
    page: Option<u64>,
    mask: u64,
    interval: Option<Duration>,
    /// When the page is next written, or `None` until the first tick after a change.
    due: Option<Duration>,
    /// The last timestamp that was written. Timestamps never repeat.
    stamp: u64,
    half_written: bool,
}

impl Sensors {
    pub fn page(&self) -> Option<u64> {
        self.page
    }

    pub fn mask(&self) -> u64 {
        self.mask
    }

    pub fn interval(&self) -> Duration {
        self.interval.unwrap_or(DEFAULT_INTERVAL)
    }

    pub fn set_mode(&mut self, mode: SensorMode) {
        self.mode = mode;
        self.due = None;
    }

    pub fn detach(&mut self) {
        *self = Self {
            mode: self.mode,
            stamp: self.stamp,
            ..Self::default()
        };
    }

    pub fn attach(&mut self, p: &Params<'_>, dma: &dyn Memory) -> Outcome {
        p.expect_len(8)?;
        let address = p.u64(0);
        if address == 0 {
            self.detach();
            return Ok(());
        }
        if address % 8 != 0 {
            return Status::InvalidArgument.breach(format!("page {address:#x} is not aligned"));
        }
        if let Err(why) = dma.read(address, &mut [0; PAGE_BYTES]) {
            return Status::InvalidArgument
                .breach(format!("the page cannot be reached by DMA: {why}"));
        }
        self.page = Some(address);
        Ok(())
    }

    pub fn set_poll(&mut self, p: &Params<'_>) -> Outcome {
        p.expect_len(16)?;
        let mask = p.u64(0);
        if mask != 0 && self.page.is_none() {
            return Status::InvalidState.breach("polling was requested, but no page is attached");
        }
        self.mask = mask;
        self.due = None;
        // NVIDIA's driver sends 0 when it changes only the mask.
        if let ms @ 1.. = p.u32(8) {
            self.interval = Some(Duration::from_millis(ms.into()));
        }
        Ok(())
    }

    pub fn tick(
        &mut self,
        board: &Board,
        faults: &Faults,
        now: Duration,
        dma: &dyn Memory,
    ) -> Result<Option<Duration>, String> {
        let Some(page) = self.page else {
            return Ok(None);
        };
        let period = match self.mode {
            SensorMode::Churn if self.mask != 0 => CHURN_STEP,
            _ => self.interval(),
        };
        if now >= *self.due.get_or_insert(now + period) {
            self.due = Some(now + period);
            // The firmware may access the page for as long as it is attached, even with polling
            // off.
            dma.read(page, &mut [0; PAGE_BYTES])?;
            self.stamp = self.stamp.max(now.as_nanos() as u64);
            self.poll(board, faults, page, dma)?;
        }
        Ok(self.due)
    }

    fn poll(
        &mut self,
        board: &Board,
        faults: &Faults,
        page: u64,
        dma: &dyn Memory,
    ) -> Result<(), String> {
        let rounds = match self.mode {
            SensorMode::Steady => 1,
            SensorMode::Silent => 0,
            SensorMode::Churn => CHURN_BURST,
        };
        let churn = self.mode == SensorMode::Churn;
        self.half_written = churn && !self.half_written;

        let memory = match board.has(Feature::MemorySensor) {
            true => &MEMORY_TEMPERATURE,
            false => &NO_MEMORY_TEMPERATURE,
        };
        for section in SECTIONS.iter().chain([memory]) {
            if section.group & self.mask == 0 {
                continue;
            }
            let at = page + section.at;
            let mut values = section.words.to_vec();
            if section.at == THROTTLE_REASONS {
                let reasons = faults.arguments(BoardFault::ThermalSlowdown);
                values[0] = reasons.fold(values[0], |all, more| all | more);
            }
            let values = words(&values);
            for _ in 0..rounds {
                dma.write(at, &WRITE_IN_PROGRESS.to_le_bytes())?;
                if churn {
                    let nonsense = HALF_WRITTEN.to_le_bytes().repeat(section.words.len());
                    dma.write(at + 8, &nonsense)?;
                }
                if self.half_written {
                    break;
                }
                self.stamp += 1;
                dma.write(at + 8, &values)?;
                dma.write(at, &self.stamp.to_le_bytes())?;
            }
        }
        Ok(())
    }
}
