// SPDX-License-Identifier: GPL-2.0

//! Sleeps until a condition is true or a deadline passes.
//!
//! `kernel::sync::CondVar` is not used, because it has no killable wait and no timeout finer than a
//! jiffy.

use kernel::{
    bindings,
    prelude::*,
    sync::LockClassKey,
    task::{might_sleep, TASK_NORMAL},
    time::Delta,
    types::Opaque,
};

use super::{helpers, time::Instant};

/// The timer slack for sleeps, which lets nearby timers share an interrupt. User space has the same
/// default.
const TIMER_SLACK_NS: u64 = 50_000;

/// The time at which a wait times out, and whether a fatal signal ends the wait earlier.
#[derive(Clone, Copy)]
pub(crate) struct Deadline {
    at: Instant,
    killable: bool,
}

impl Deadline {
    /// Returns a deadline that is `timeout` from now and ignores signals.
    pub(crate) fn after(timeout: Delta) -> Self {
        Self {
            at: Instant::now() + timeout,
            killable: false,
        }
    }

    /// Returns a deadline that never passes in practice. Use it only to wait for tasks that have
    /// their own deadlines.
    pub(crate) fn never() -> Self {
        Self::after(Delta::from_secs(i32::MAX.into()))
    }

    /// Returns this deadline, changed so that a fatal signal ends the wait with `EINTR`.
    pub(crate) fn killable(self) -> Self {
        Self {
            killable: true,
            ..self
        }
    }

    /// Returns whether a fatal signal ends the wait.
    pub(crate) fn is_killable(self) -> bool {
        self.killable
    }

    /// Returns this deadline, moved `delta` later.
    pub(crate) fn extended(self, delta: Delta) -> Self {
        Self {
            at: self.at + delta,
            ..self
        }
    }

    /// Returns how much later this deadline is than `other`. The result is negative if it is
    /// earlier.
    pub(crate) fn beyond(self, other: Self) -> Delta {
        self.at - other.at
    }

    /// Returns this deadline, moved to the time of `other` if that is earlier.
    pub(crate) fn at_most(self, other: Self) -> Self {
        self.extended(other.beyond(self).min(Delta::ZERO))
    }

    /// Returns this deadline, moved to the time of `other` if that is later.
    pub(crate) fn at_least(self, other: Self) -> Self {
        self.extended(other.beyond(self).max(Delta::ZERO))
    }

    /// Returns whether the deadline has passed.
    pub(crate) fn has_passed(self) -> bool {
        !self.at.elapsed().is_negative()
    }

    /// Fails with `EINTR` if the wait is killable and a fatal signal is pending, or with
    /// `ETIMEDOUT` if the deadline has passed.
    pub(crate) fn check(self) -> Result {
        // SAFETY: This function has no preconditions.
        if self.killable && unsafe { helpers::nvgsp_fatal_signal_pending() } {
            Err(EINTR)
        } else if self.has_passed() {
            Err(ETIMEDOUT)
        } else {
            Ok(())
        }
    }

    /// Sleeps for `pause`. Fails as [`Self::check`] does if this deadline ends the sleep early.
    pub(crate) fn sleep(self, pause: Delta) -> Result {
        let end = Self::after(pause);
        self.at_most(end).sleep_until(|| end.has_passed())
    }

    /// Sleeps until `ready` returns true. `ready` is called after each wake-up, and must not sleep.
    pub(super) fn sleep_until(self, mut ready: impl FnMut() -> bool) -> Result {
        // SAFETY: The task's state is set back to `TASK_RUNNING` before this function returns.
        let set_state = |state| unsafe { helpers::nvgsp_set_current_state(state) };
        let wake_kill = if self.killable {
            bindings::TASK_WAKEKILL
        } else {
            0
        };
        might_sleep();
        let result = loop {
            set_state(bindings::TASK_UNINTERRUPTIBLE | wake_kill);
            // Check the deadline before `ready`, so that preemption cannot cause a false timeout.
            let verdict = self.check();
            if ready() {
                break Ok(());
            }
            if verdict.is_err() {
                break verdict;
            }
            // Clamp to 0, because an hrtimer treats a negative time as an overflow and never fires.
            let mut left = (self.at - Instant::now()).as_nanos().max(0);
            let mode = bindings::hrtimer_mode_HRTIMER_MODE_REL;
            // SAFETY: `left` outlives the call.
            unsafe { bindings::schedule_hrtimeout_range(&mut left, TIMER_SLACK_NS, mode) };
        };
        set_state(bindings::TASK_RUNNING);
        result
    }
}

/// A wait queue, which keeps its tasks in their order of arrival.
#[pin_data]
pub(crate) struct WaitQueue {
    #[pin]
    head: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue has its own lock, and is not tied to a thread.
unsafe impl Send for WaitQueue {}
// SAFETY: As above.
unsafe impl Sync for WaitQueue {}

impl WaitQueue {
    /// Creates an empty wait queue.
    pub(crate) fn new() -> impl PinInit<Self> {
        let key: Pin<&'static LockClassKey> = kernel::static_lock_class!();
        pin_init!(Self {
            head <- Opaque::ffi_init(|head| {
                // SAFETY: `head` is writable and pinned; the name and the key are static.
                unsafe {
                    bindings::__init_waitqueue_head(head, c"nvgsp".as_char_ptr(), key.as_ptr())
                }
            }),
        })
    }

    fn wake(&self, count: c_int) {
        // SAFETY: `head` is initialised.
        unsafe { bindings::__wake_up(self.head.get(), TASK_NORMAL, count, core::ptr::null_mut()) };
    }

    /// Wakes every waiter. This may be called from an interrupt handler.
    pub(crate) fn wake_all(&self) {
        self.wake(0);
    }

    /// Wakes the first waiter that is asleep.
    pub(super) fn wake_first(&self) {
        self.wake(1);
    }

    /// Sleeps on this queue until `ready` returns true or `deadline` ends the wait. `ready` must
    /// not sleep.
    pub(crate) fn wait(&self, deadline: Deadline, ready: impl FnMut() -> bool) -> Result {
        self.enqueued(|_| deadline.sleep_until(ready))
    }

    /// Runs `body` with this task on the queue.
    pub(super) fn enqueued<R>(&self, body: impl FnOnce(&Entry) -> R) -> R {
        let storage = Opaque::<bindings::wait_queue_entry>::uninit();
        let (head, entry) = (self.head.get(), storage.get());
        // SAFETY: `head` is initialised. `entry` is writable, and stays in place until it is
        // removed below; a panic does not unwind.
        unsafe {
            helpers::nvgsp_wait_entry_init(entry);
            bindings::add_wait_queue_exclusive(head, entry);
        }
        // INVARIANT: The entry was added above, and is removed only after `body` has returned.
        let result = body(&Entry { head, entry });
        // SAFETY: `entry` was added above.
        unsafe { bindings::remove_wait_queue(head, entry) };
        result
    }
}

/// A task's place on a [`WaitQueue`].
///
/// # Invariants
///
/// `entry` is on the queue `head`.
pub(super) struct Entry {
    head: *mut bindings::wait_queue_head,
    entry: *mut bindings::wait_queue_entry,
}

impl Entry {
    /// Returns whether this task is first on the queue.
    pub(super) fn is_first(&self) -> bool {
        // SAFETY: Both are live, by the invariant.
        unsafe { helpers::nvgsp_wait_entry_is_first(self.head, self.entry) }
    }
}
