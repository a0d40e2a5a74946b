// SPDX-License-Identifier: GPL-2.0

//! Counters and recent messages, for debugfs and for dumps.

use kernel::{
    prelude::*,
    sizes::SZ_8K,
    sync::{new_mutex, Mutex},
};

use crate::sys::{text::Cursor, time::Instant};

const HISTORY: usize = 32;

/// The kind of a traced message.
#[derive(Clone, Copy)]
pub(super) enum Kind {
    Command,
    Continuation,
    Reply,
    Event,
    /// A reply that was discarded because no caller was waiting for it.
    Dropped,
}

impl Kind {
    /// For each kind, its name in the history and the name of its counter.
    const NAMES: [(&str, &str); 5] = [
        ("command", "commands"),
        ("continuation", "continuations"),
        ("reply", "replies"),
        ("event", "events"),
        ("dropped", "dropped_replies"),
    ];

    fn name(self) -> &'static str {
        Self::NAMES.get(self as usize).map_or("", |(name, _)| name)
    }
}

/// One message, in either direction.
#[derive(Clone, Copy)]
pub(super) struct Entry {
    pub(super) kind: Kind,
    pub(super) function: u32,
    /// The ID of the RM control, or 0 for other messages.
    pub(super) control: u32,
    pub(super) len: usize,
    pub(super) result: u32,
}

#[derive(Default)]
struct Records {
    counts: [u64; Kind::NAMES.len()],
    timeouts: u64,
    interrupts: u64,
    interrupt_driven: bool,
    history: KVec<(Instant, Entry)>,
    /// The index of the oldest entry, once the history is full.
    oldest: usize,
}

/// One GPU's message counters and its most recent messages.
#[pin_data]
pub(crate) struct Trace {
    #[pin]
    records: Mutex<Records>,
}

impl Trace {
    /// A buffer size that fits the output of [`Self::show_counters`] or [`Self::show_history`].
    pub(crate) const TEXT_SIZE: usize = SZ_8K;

    pub(crate) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            records <- new_mutex!(Records {
                history: KVec::with_capacity(HISTORY, GFP_KERNEL)?,
                ..Records::default()
            }),
        })
    }

    pub(super) fn message(&self, entry: Entry) {
        let records = &mut *self.records.lock();
        if let Some(count) = records.counts.get_mut(entry.kind as usize) {
            *count = count.wrapping_add(1);
        }
        let stamped = (Instant::now(), entry);
        if records.history.push_within_capacity(stamped).is_err() {
            if let Some(oldest) = records.history.get_mut(records.oldest) {
                *oldest = stamped;
            }
            records.oldest = (records.oldest + 1) % records.history.len().max(1);
        }
    }

    pub(super) fn count_timeout(&self) {
        self.records.lock().timeouts += 1;
    }

    pub(super) fn count_interrupts(&self, count: u32) {
        self.records.lock().interrupts += u64::from(count);
    }

    pub(super) fn set_interrupt_driven(&self, driven: bool) {
        self.records.lock().interrupt_driven = driven;
    }

    /// Writes the counters. They count from the probe of the GPU.
    pub(crate) fn show_counters(&self, out: &mut Cursor<'_>) -> Result {
        let records = self.records.lock();
        for ((_, name), count) in Kind::NAMES.iter().zip(records.counts) {
            writeln!(out, "{name}: {count}");
        }
        writeln!(out, "timeouts: {}", records.timeouts);
        writeln!(out, "interrupts: {}", records.interrupts);
        writeln!(
            out,
            "interrupt_driven: {}",
            u8::from(records.interrupt_driven)
        );
        Ok(())
    }

    /// Writes the recent messages, oldest first.
    pub(crate) fn show_history(&self, out: &mut Cursor<'_>) -> Result {
        let records = self.records.lock();
        let round = records.history.iter().cycle().skip(records.oldest);
        for (at, entry) in round.take(records.history.len()) {
            writeln!(
                out,
                "age_us={} kind={} function={:#x} control={:#010x} length={} result={:#x}",
                at.elapsed().as_micros_ceil(),
                entry.kind.name(),
                entry.function,
                entry.control,
                entry.len,
                entry.result
            );
        }
        Ok(())
    }
}
