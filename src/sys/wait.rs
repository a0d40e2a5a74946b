// SPDX-License-Identifier: GPL-2.0

//! Sleeping until a condition holds, with a deadline finer than a jiffy.

use kernel::{
    bindings,
    prelude::*,
    sync::LockClassKey,
    task::{TASK_FREEZABLE, TASK_NORMAL, TASK_UNINTERRUPTIBLE},
    types::Opaque,
};

use super::{helpers, time::Moment};

/// How a task sleeps.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Sleep {
    /// A fatal signal ends the wait with `EINTR`.
    Killable,
    /// Only the deadline ends it.
    Uninterruptible,
    /// For a kernel thread with nothing to do: it adds no load, and may be frozen.
    Idle,
}

impl Sleep {
    fn task_state(self) -> c_int {
        // CAST: Task states are a few low bits.
        let extra = match self {
            Self::Killable => bindings::TASK_WAKEKILL as c_int,
            Self::Uninterruptible => 0,
            Self::Idle => bindings::TASK_NOLOAD as c_int | TASK_FREEZABLE,
        };
        TASK_UNINTERRUPTIBLE | extra
    }
}

/// How long, and in which way, someone is willing to wait.
#[derive(Clone, Copy)]
pub(crate) struct Patience {
    pub(crate) until: Moment,
    pub(crate) sleep: Sleep,
}

impl Patience {
    /// Waits until `until`, unless killed first.
    pub(crate) fn killable(until: Moment) -> Self {
        let sleep = Sleep::Killable;
        Self { until, sleep }
    }

    /// Waits until `until`, whatever happens.
    pub(crate) fn firm(until: Moment) -> Self {
        let sleep = Sleep::Uninterruptible;
        Self { until, sleep }
    }

    /// The same, but ending no later than `until`.
    pub(crate) fn at_most(self, until: Moment) -> Self {
        let until = self.until.min(until);
        Self { until, ..self }
    }

    /// Gives `EINTR` or `ETIMEDOUT` once it is time to give up.
    pub(crate) fn check(self) -> Result {
        if self.sleep == Sleep::Killable && helpers::nvgsp_fatal_signal_pending() {
            Err(EINTR)
        } else if self.until.has_passed() {
            Err(ETIMEDOUT)
        } else {
            Ok(())
        }
    }
}

/// A wait queue.
#[pin_data]
pub(crate) struct WaitQueue {
    #[pin]
    head: Opaque<bindings::wait_queue_head>,
}

// SAFETY: A wait queue has its own lock, and belongs to no thread.
unsafe impl Send for WaitQueue {}
// SAFETY: As above.
unsafe impl Sync for WaitQueue {}

impl WaitQueue {
    /// An empty queue.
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

    /// Wakes every waiter. This may be called from an interrupt handler.
    pub(crate) fn wake_all(&self) {
        // SAFETY: `head` is initialised.
        unsafe { bindings::__wake_up(self.head.get(), TASK_NORMAL, 0, core::ptr::null_mut()) };
    }

    /// Sleeps until `ready`, which must not sleep, holds, or until `patience` runs out.
    pub(crate) fn wait(&self, patience: Patience, mut ready: impl FnMut() -> bool) -> Result {
        let entry = Opaque::<bindings::wait_queue_entry>::uninit();
        // SAFETY: `entry` is writable, and stays in place until `finish_wait()` has unlinked it.
        unsafe { bindings::init_wait(entry.get()) };
        let result = loop {
            // SAFETY: Both are initialised.
            unsafe {
                bindings::prepare_to_wait(self.head.get(), entry.get(), patience.sleep.task_state())
            };
            if ready() {
                break Ok(());
            }
            if let Err(err) = patience.check() {
                break Err(err);
            }
            let mut until = patience.until.as_ktime();
            // SAFETY: `until` outlives the call.
            unsafe {
                bindings::schedule_hrtimeout_range(
                    &mut until,
                    TIMER_SLACK_NS,
                    bindings::hrtimer_mode_HRTIMER_MODE_ABS,
                )
            };
        };
        // SAFETY: Both are initialised.
        unsafe { bindings::finish_wait(self.head.get(), entry.get()) };
        result
    }
}

/// What user space gets by default, which lets timers share an interrupt.
const TIMER_SLACK_NS: u64 = 50_000;
