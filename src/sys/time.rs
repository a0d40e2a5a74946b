// SPDX-License-Identifier: GPL-2.0

//! Deadlines on the host's clock, and limits on how often something is logged.

use kernel::time::{ClockSource, Delta, Monotonic, RealTime};

/// A moment on the monotonic clock.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(i64);

impl Moment {
    /// A moment that does not come.
    pub(crate) const NEVER: Self = Self(i64::MAX);

    /// The present.
    pub(crate) fn now() -> Self {
        Self(Monotonic::ktime_get())
    }

    /// The moment `delta` from now.
    pub(crate) fn after(delta: Delta) -> Self {
        Self::now().plus(delta)
    }

    /// The moment `delta` after this one.
    pub(crate) fn plus(self, delta: Delta) -> Self {
        Self(self.0.saturating_add(delta.as_nanos()))
    }

    /// Time since this moment; negative if it is yet to come.
    pub(crate) fn elapsed(self) -> Delta {
        Delta::from_nanos(Self::now().0.saturating_sub(self.0))
    }

    /// Whether the moment has come.
    pub(crate) fn has_passed(self) -> bool {
        Self::now() >= self
    }

    pub(super) fn as_ktime(self) -> i64 {
        self.0
    }
}

/// Nanoseconds since 1970.
pub(crate) fn wall_clock_ns() -> u64 {
    RealTime::ktime_get().try_into().unwrap_or(0)
}

/// Lets a burst of log lines through in each window of time.
pub(crate) struct RateLimit {
    window_end: Moment,
    used: u32,
}

impl RateLimit {
    const WINDOW: Delta = Delta::from_secs(5);
    const BURST: u32 = 10;

    /// A limit with its whole burst to spend.
    pub(crate) const fn new() -> Self {
        Self {
            window_end: Moment(0),
            used: 0,
        }
    }

    /// Whether one more line may be logged now.
    pub(crate) fn allows(&mut self) -> bool {
        if self.window_end.has_passed() {
            self.window_end = Moment::after(Self::WINDOW);
            self.used = 0;
        }
        self.used = self.used.saturating_add(1);
        self.used <= Self::BURST
    }
}
