// SPDX-License-Identifier: GPL-2.0

//! Short operations that take microseconds on a real GPU, but that a driver must still wait for.

use std::time::{Duration, Instant};

/// If this much time passes between two reads, the operation counts as complete.
const HELD_UP: Duration = Duration::from_millis(2);

/// An operation that lasts for a number of reads. A fixed time would not work, because one emulated
/// read takes longer than the real operation.
#[derive(Default)]
pub(super) struct Busy {
    looks: u32,
    last: Option<Instant>,
}

impl Busy {
    pub fn new(looks: u32) -> Self {
        Self { looks, last: None }
    }

    /// Counts one read by the driver, and returns whether the operation is still in progress.
    pub fn look(&mut self) -> bool {
        if self.looks == 0 || self.last.is_some_and(|last| last.elapsed() > HELD_UP) {
            self.looks = 0;
            return false;
        }
        (self.looks, self.last) = (self.looks - 1, Some(Instant::now()));
        true
    }
}
