// SPDX-License-Identifier: GPL-2.0

//! Repeats a trace's accesses on the model, and finds the reads that the model answers differently.

use std::{collections::HashSet, time::Duration};

use crate::{
    bytes::Fields,
    gpu::{Comparison, Gpu},
    trace::{Access, Kind, Place},
    Config, Error, Trace,
};

/// More reads than any of the model's short operations needs to complete.
const MAX_POLLS: usize = 5;
/// More time than any of the model's long operations needs to complete.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A read that the model answers differently from the traced GPU.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Difference {
    /// The first line of the trace with this difference.
    pub place: Place,
    pub register: u32,
    pub traced: u64,
    pub modelled: u64,
    pub count: u64,
}

/// The result of a replay.
#[derive(Clone, Debug, Default)]
pub struct Replay {
    /// The number of reads whose value was compared.
    pub compared: u64,
    pub differences: Vec<Difference>,
    /// Each complaint, with the line of the trace that first caused it.
    pub complaints: Vec<(Place, String)>,
    /// Descriptions of what the replay could not check.
    pub left_out: Vec<&'static str>,
}

impl Replay {
    pub fn is_clean(&self) -> bool {
        self.differences.is_empty() && self.complaints.is_empty()
    }
}

fn read(gpu: &mut Gpu, at: u32, width: usize) -> u64 {
    let mut bytes = [0; 8];
    gpu.bar0_read(at, &mut bytes[..width]);
    gpu.advance();
    bytes.quad(0)
}

/// Repeats a read until the model agrees with the trace, and returns the model's last answer.
fn poll(gpu: &mut Gpu, access: &Access, mask: u64) -> u64 {
    let mut value = 0;
    for _ in 0..MAX_POLLS {
        value = read(gpu, access.at, access.width);
        if (value ^ access.value) & mask == 0 {
            break;
        }
    }
    value
}

/// Returns the model's answer to a read, or `None` if the read cannot be compared. Bits that cannot
/// be compared are copied from the trace.
fn answer(gpu: &mut Gpu, access: &Access, ends_poll: bool) -> Option<u64> {
    gpu.follow(access.at, access.value as u32);
    let (value, mask) = match gpu.comparison_for(access.at) {
        Comparison::Skipped => return None,
        Comparison::Steady(mask) => (read(gpu, access.at, access.width), mask),
        // The number of reads in a poll depends on timing, so only the last read is compared.
        Comparison::Polled(mask) => match poll(gpu, access, mask) {
            _ if !ends_poll => return None,
            value if (value ^ access.value) & mask == 0 => (value, mask),
            _ => {
                gpu.skip(TIMEOUT);
                (poll(gpu, access, mask), mask)
            }
        },
    };
    Some(value & mask | access.value & !mask)
}

/// Returns, for each access, whether it is the last read of its register before the next write.
fn poll_ends(accesses: &[Access]) -> Vec<bool> {
    let mut later = HashSet::new();
    let mut ends = vec![false; accesses.len()];
    for (end, access) in ends.iter_mut().zip(accesses).rev() {
        match access.kind {
            Kind::Read => *end = later.insert(access.at),
            _ if later.is_empty() => {}
            _ => later = HashSet::new(),
        }
    }
    ends
}

impl Trace {
    /// Replays the trace on a GPU with the given configuration. [`Self::chip`], [`Self::vram_mib`]
    /// and [`Self::has_display`] tell what the traced GPU was like.
    pub fn replay(&self, config: Config) -> Result<Replay, Error> {
        let mut gpu = Gpu::for_replay(config, self.rom(), self.is_excerpt)?;
        let mut replay = Replay {
            left_out: gpu.left_out(),
            ..Replay::default()
        };
        for (access, ends_poll) in self.accesses.iter().zip(poll_ends(&self.accesses)) {
            match access.kind {
                Kind::Read => {
                    if let Some(value) = answer(&mut gpu, access, ends_poll) {
                        self.compare(&mut replay, access, value);
                    }
                }
                Kind::Write => gpu.replay_write(access.at, &access.bytes()),
                Kind::ConfigWrite => gpu.config_write(access.at as usize, &access.bytes()),
                Kind::Reset => gpu.bus_reset(),
            }
            gpu.advance();
            let new = gpu.complaints().iter().skip(replay.complaints.len());
            let placed = new.map(|complaint| (self.place(access), complaint.clone()));
            replay.complaints.extend(placed.collect::<Vec<_>>());
        }
        Ok(replay)
    }

    fn compare(&self, replay: &mut Replay, access: &Access, modelled: u64) {
        replay.compared += 1;
        if modelled == access.value {
            return;
        }
        // A register that the model lacks may have a new value in every read, so group those reads.
        let mut known = replay.differences.iter_mut();
        match known.find(|known| (known.register, known.modelled) == (access.at, modelled)) {
            Some(known) => known.count += 1,
            None => replay.differences.push(Difference {
                place: self.place(access),
                register: access.at,
                traced: access.value,
                modelled,
                count: 1,
            }),
        }
    }
}
