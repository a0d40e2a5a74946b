// SPDX-License-Identifier: GPL-2.0

//! Short operations that take microseconds on a real GPU, but that a driver must still wait for.

use std::time::{Duration, Instant};

/// If this much time passes between two reads, the operation counts as complete.
const LONGEST_GAP: Duration = Duration::from_millis(2);

/// An operation that lasts for a number of reads. A fixed time would not work, because one emulated
/// read takes longer than the real operation.
#[derive(Default)]
pub(super) struct Busy {
    reads_left: u32,
    last: Option<Instant>,
}

impl Busy {
    pub fn new(reads_left: u32) -> Self {
        Self {
            reads_left,
            last: None,
        }
    }

    /// Counts one read by the driver, and returns whether the operation is still in progress.
    pub fn poll(&mut self) -> bool {
        if self.reads_left == 0 || self.last.is_some_and(|last| last.elapsed() > LONGEST_GAP) {
            self.reads_left = 0;
            return false;
        }
        (self.reads_left, self.last) = (self.reads_left - 1, Some(Instant::now()));
        true
    }
}
