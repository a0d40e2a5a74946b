// SPDX-License-Identifier: GPL-2.0

//! Who is woken by the GSP's interrupt: a task that waits for a reply, or else the keeper.
//!
//! The handler touches no register. The interrupt stays blocked at its source until a task that
//! holds the queue allows the next one, so a burst of quick calls takes almost none.

use kernel::{
    prelude::*,
    sync::atomic::{Atomic, Full, Relaxed},
};

use crate::sys::{
    irq,
    time::Moment,
    wait::{Patience, Sleep, WaitQueue},
};

/// The flags and wait queues that are shared with the interrupt handler.
#[pin_data]
pub(super) struct Signal {
    /// Interrupts that nobody has taken note of.
    interrupts: Atomic<u32>,
    /// Whether a task sleeps on `caller`.
    attended: Atomic<bool>,
    /// Whether the keeper has been asked for.
    nudged: Atomic<bool>,
    /// Whether the driver is unbinding, and every wait for a caller's sake should end.
    leaving: Atomic<bool>,
    #[pin]
    caller: WaitQueue,
    #[pin]
    keeper: WaitQueue,
}

impl Signal {
    pub(super) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            interrupts: Atomic::new(0),
            attended: Atomic::new(false),
            nudged: Atomic::new(false),
            leaving: Atomic::new(false),
            caller <- WaitQueue::new(),
            keeper <- WaitQueue::new(),
        })
    }

    /// Whether an interrupt waits to be taken note of.
    pub(super) fn has_fired(&self) -> bool {
        self.interrupts.load(Relaxed) != 0
    }

    /// Takes note of the interrupts so far, and gives their number.
    pub(super) fn take_interrupts(&self) -> u32 {
        self.interrupts.xchg(0, Full)
    }

    /// Sleeps until an interrupt comes, `ready` holds or `patience` runs out.
    ///
    /// The caller has to take note of any interrupt that came, since the keeper was not told.
    pub(super) fn attend(&self, patience: Patience, mut ready: impl FnMut() -> bool) {
        self.attended.store(true, Relaxed);
        // The caller looks for itself at why the wait has ended.
        let _ = self.caller.wait(patience, || self.has_fired() || ready());
        self.attended.xchg(false, Full);
    }

    /// Asks the keeper to look soon.
    pub(super) fn nudge(&self) {
        self.nudged.store(true, Relaxed);
        self.keeper.wake_all();
    }

    /// The keeper's sleep: until `earliest`, and from then until it is wanted or it is `latest`.
    pub(super) fn doze(&self, earliest: Moment, latest: Moment) {
        let sleep = Sleep::Idle;
        let wanted = || self.is_leaving() || self.has_fired() || self.nudged.xchg(false, Full);
        // Running out of time is the usual way for both to end.
        let _ = self.keeper.wait(
            Patience {
                until: earliest,
                sleep,
            },
            || self.is_leaving(),
        );
        let _ = self.keeper.wait(
            Patience {
                until: latest,
                sleep,
            },
            wanted,
        );
    }

    /// Ends the waits of callers and of the keeper, for good.
    pub(super) fn leave(&self) {
        self.leaving.store(true, Relaxed);
        self.caller.wake_all();
        self.keeper.wake_all();
    }

    pub(super) fn is_leaving(&self) -> bool {
        self.leaving.load(Relaxed)
    }
}

impl irq::Handler for Signal {
    fn handle(&self) {
        if self.interrupts.fetch_add(1, Full) != 0 {
            return;
        }
        // Fully ordered against the end of `attend`: the caller sees the count, or we see it gone.
        if self.attended.load(Relaxed) {
            self.caller.wake_all();
        } else {
            self.keeper.wake_all();
        }
    }
}
