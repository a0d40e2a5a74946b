// SPDX-License-Identifier: GPL-2.0

//! How long each step of the latest boot took.

use kernel::{
    prelude::*,
    sync::{new_mutex, Mutex},
    time::Delta,
};

use crate::sys::{text::Cursor, time::Instant};

const MAX_STEPS: usize = 16;

/// The name and duration of each step of one GPU's latest boot.
#[pin_data]
pub(crate) struct Times {
    #[pin]
    steps: Mutex<KVec<(&'static str, Delta)>>,
}

impl Times {
    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            steps <- new_mutex!(KVec::with_capacity(MAX_STEPS, GFP_KERNEL)?),
        })
    }

    /// Discards the times of the previous boot.
    pub(crate) fn clear(&self) {
        self.steps.lock().clear();
    }

    /// Runs a step of the boot, and records how long it took.
    pub(crate) fn step<R>(&self, name: &'static str, step: impl FnOnce() -> R) -> R {
        let start = Instant::now();
        let result = step();
        // If the list is full, only this measurement is lost, so the error is ignored.
        let _ = self
            .steps
            .lock()
            .push_within_capacity((name, start.elapsed()));
        result
    }

    /// Writes one line for each step, with its duration in microseconds.
    pub(crate) fn show(&self, out: &mut Cursor<'_>) -> Result {
        for (name, time) in self.steps.lock().iter() {
            writeln!(out, "{name}: {}", time.as_micros_ceil());
        }
        Ok(())
    }
}
