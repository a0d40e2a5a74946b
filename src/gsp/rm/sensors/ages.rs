// SPDX-License-Identifier: GPL-2.0

//! How old each section of the sensor page is.
//!
//! A stamp is in the GPU's time, and reading that clock takes an awake GPU. So ages are told on the
//! host's clock, from the two looks between which a stamp has changed.

use kernel::{prelude::*, time::Delta};

use super::{is_reading, OFFSETS};
use crate::sys::{dma::Buffer, time::Instant};

#[derive(Clone, Copy)]
struct Age {
    stamp: u64,
    /// The last look before it was written. `None` if that was before sampling began.
    written_after: Option<Instant>,
    /// The first look that found it.
    written_before: Instant,
}

pub(super) struct Ages {
    sections: [Age; OFFSETS.len()],
    last_look: Instant,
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
            last_look: now,
        }
    }

    /// Sampling is about to begin. What the page holds from an earlier time is no reading.
    pub(super) fn restart(&mut self, page: &Buffer) -> Result {
        self.look(page)?;
        for age in &mut self.sections {
            age.written_after = None;
        }
        Ok(())
    }

    /// Notes which sections have been written since the last look.
    pub(super) fn look(&mut self, page: &Buffer) -> Result {
        let now = Instant::now();
        for (age, &offset) in self.sections.iter_mut().zip(OFFSETS) {
            let stamp = page.load64(offset)?;
            if stamp != age.stamp && is_reading(stamp) {
                *age = Age {
                    stamp,
                    written_after: Some(self.last_look),
                    written_before: now,
                };
            }
        }
        self.last_look = now;
        Ok(())
    }

    fn of(&self, offset: usize) -> Option<&Age> {
        let index = OFFSETS.iter().position(|&other| other == offset)?;
        self.sections.get(index)
    }

    /// Whether the section at `offset` is sure to be younger than `limit`.
    pub(super) fn is_younger(&self, offset: usize, limit: Delta) -> bool {
        let after = self.of(offset).and_then(|age| age.written_after);
        after.is_some_and(|after| after.elapsed() < limit)
    }

    /// Whether it is sure to be older.
    pub(super) fn is_older(&self, offset: usize, limit: Delta) -> bool {
        self.of(offset)
            .is_none_or(|age| age.written_before.elapsed() >= limit)
    }

    /// Whether every section is.
    pub(super) fn are_all_older(&self, limit: Delta) -> bool {
        OFFSETS.iter().all(|&offset| self.is_older(offset, limit))
    }
}
