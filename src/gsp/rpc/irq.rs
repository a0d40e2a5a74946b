// SPDX-License-Identifier: GPL-2.0

//! The interrupt handler. It wakes the task that waits for a reply, or queues a work item if no
//! task is waiting.
//!
//! The handler accesses no register. After an interrupt, the GPU raises no more until the task that
//! holds the message queue re-arms it, so a burst of fast commands causes almost no interrupts.

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Full, Relaxed},
        Arc,
    },
    time::Delta,
};

use crate::sys::{
    irq,
    wait::{Deadline, WaitQueue},
    workqueue::Work,
};

/// The delay before the work item runs. It limits the CPU time that a flood of events can use.
const WORK_DELAY: Delta = Delta::from_millis(20);

/// The state that tasks share with the interrupt handler.
#[pin_data]
pub(crate) struct IrqState {
    /// The number of interrupts since the last call of [`Self::take_pending`].
    pending: Atomic<u32>,
    has_waiter: Atomic<bool>,
    aborted: Atomic<bool>,
    #[pin]
    waiter: WaitQueue,
    work: Arc<Work>,
}

impl IrqState {
    /// Creates the state. `work` is the work item that handles messages while no task is waiting.
    pub(crate) fn new(work: Arc<Work>) -> impl PinInit<Self> {
        pin_init!(Self {
            pending: Atomic::new(0),
            has_waiter: Atomic::new(false),
            aborted: Atomic::new(false),
            waiter <- WaitQueue::new(),
            work,
        })
    }

    /// Schedules the work item that handles pending messages.
    pub(crate) fn queue_work(&self) {
        self.work.queue(WORK_DELAY);
    }

    /// Makes all current and future killable waits for the firmware fail with `ENODEV`.
    pub(crate) fn abort(&self) {
        self.aborted.store(true, Relaxed);
        self.waiter.wake_all();
    }

    pub(super) fn is_aborted(&self) -> bool {
        self.aborted.load(Relaxed)
    }

    /// Returns whether an interrupt has arrived since the last call of [`Self::take_pending`].
    pub(super) fn is_pending(&self) -> bool {
        self.pending.load(Relaxed) != 0
    }

    /// Returns the number of pending interrupts, and resets it to 0.
    pub(super) fn take_pending(&self) -> u32 {
        self.pending.xchg(0, Full)
    }

    /// Sleeps until an interrupt arrives, `ready` returns true or `deadline` passes.
    ///
    /// No work item is queued for an interrupt that arrives during this wait, so the caller must
    /// handle that interrupt.
    pub(super) fn wait(&self, deadline: Deadline, mut ready: impl FnMut() -> bool) {
        self.has_waiter.store(true, Relaxed);
        // The result is ignored, because the caller checks for itself why the wait ended.
        let _ = self.waiter.wait(deadline, || self.is_pending() || ready());
        self.has_waiter.xchg(false, Full);
    }
}

impl irq::Handler for IrqState {
    fn handle(&self) {
        if self.pending.fetch_add(1, Full) != 0 {
            return;
        }
        // The full barriers here and at the end of `wait` ensure that either the waiter sees the
        // new count, or this handler sees that the waiter has left.
        if self.has_waiter.load(Relaxed) {
            self.waiter.wake_all();
        } else {
            self.queue_work();
        }
    }
}
