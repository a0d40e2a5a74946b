// SPDX-License-Identifier: GPL-2.0

//! The host's clocks, and a rate limiter for log messages.

use kernel::time::{ClockSource, Delta, Monotonic, RealTime};

/// A point on the monotonic clock.
pub(crate) type Instant = kernel::time::Instant<Monotonic>;

/// Returns the wall-clock time in nanoseconds since 1970.
pub(crate) fn wall_clock_ns() -> u64 {
    RealTime::ktime_get().try_into().unwrap_or(0)
}

/// Allows at most `BURST` log messages in each `INTERVAL`.
pub(crate) struct RateLimit {
    begin: Option<Instant>,
    used: u32,
}

impl RateLimit {
    const INTERVAL: Delta = Delta::from_secs(5);
    const BURST: u32 = 10;

    /// Creates a limiter that has not counted any message yet.
    pub(crate) const fn new() -> Self {
        Self {
            begin: None,
            used: 0,
        }
    }

    /// Counts a message, and returns whether it may be logged.
    pub(crate) fn allows(&mut self) -> bool {
        if self
            .begin
            .is_none_or(|begin| begin.elapsed() >= Self::INTERVAL)
        {
            (self.begin, self.used) = (Some(Instant::now()), 0);
        }
        self.used = self.used.saturating_add(1);
        self.used <= Self::BURST
    }
}
