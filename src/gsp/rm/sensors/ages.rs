// SPDX-License-Identifier: GPL-2.0

//! Estimates the age of each section of the sensor page.
//!
//! A section's stamp is in the GPU's time, and the GPU's clock can be read only while the GPU is
//! awake. Ages are therefore measured on the host's clock: a section was written between the last
//! poll that saw its old stamp and the first poll that saw its new stamp.

use kernel::{prelude::*, time::Delta};

use super::{is_valid_stamp, OFFSETS};
use crate::sys::{dma::Buffer, time::Instant};

#[derive(Clone, Copy)]
struct Age {
    stamp: u64,
    /// The time of the last poll before the write, or `None` if the write was before sampling
    /// began.
    written_after: Option<Instant>,
    /// The time of the first poll that saw the write.
    written_before: Instant,
}

pub(super) struct Ages {
    sections: [Age; OFFSETS.len()],
    last_poll: Instant,
}

impl Ages {
    pub(super) fn new() -> Self {
        let now = Instant::now();
        let unwritten = Age {
            stamp: 0,
            written_after: None,
            written_before: now,
        };
        Self {
            sections: [unwritten; OFFSETS.len()],
            last_poll: now,
        }
    }

    /// Marks the page's current contents as out of date. Call this before sampling begins.
    pub(super) fn restart(&mut self, page: &Buffer) -> Result {
        self.poll(page)?;
        for age in &mut self.sections {
            age.written_after = None;
        }
        Ok(())
    }

    /// Polls the stamps, and records which sections have been written since the previous poll.
    pub(super) fn poll(&mut self, page: &Buffer) -> Result {
        let now = Instant::now();
        for (age, &offset) in self.sections.iter_mut().zip(OFFSETS) {
            let stamp = page.load64(offset)?;
            if stamp != age.stamp && is_valid_stamp(stamp) {
                *age = Age {
                    stamp,
                    written_after: Some(self.last_poll),
                    written_before: now,
                };
            }
        }
        self.last_poll = now;
        Ok(())
    }

    fn of(&self, offset: usize) -> Option<&Age> {
        let index = OFFSETS.iter().position(|&other| other == offset)?;
        self.sections.get(index)
    }

    /// Returns whether the section at `offset` is certainly younger than `limit`.
    pub(super) fn is_younger(&self, offset: usize, limit: Delta) -> bool {
        let after = self.of(offset).and_then(|age| age.written_after);
        after.is_some_and(|after| after.elapsed() < limit)
    }

    /// Returns whether the section at `offset` is certainly at least as old as `limit`.
    pub(super) fn is_older(&self, offset: usize, limit: Delta) -> bool {
        self.of(offset)
            .is_none_or(|age| age.written_before.elapsed() >= limit)
    }

    /// Returns whether every section is certainly at least as old as `limit`.
    pub(super) fn are_all_older(&self, limit: Delta) -> bool {
        OFFSETS.iter().all(|&offset| self.is_older(offset, limit))
    }
}
