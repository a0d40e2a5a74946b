// SPDX-License-Identifier: GPL-2.0

//! The thread that looks after a GSP while no caller does: events, crashes, and recovery.

use kernel::time::Delta;

use super::{health::State, lifecycle::Firmware, Gsp};
use crate::sys::{thread::Job, time::Moment};

/// The shortest time between two rounds. It bounds what a flood of events or interrupts can cost.
const REST: Delta = Delta::from_millis(20);
/// The longest, and so the time in which a lost interrupt or a lost GPU is noticed.
const ROUND: Delta = Delta::from_millis(250);
/// A firmware that has run for this long has recovered, even if nobody has called it.
const PROVEN: Delta = Delta::from_secs(60);

impl Job for Gsp {
    fn run(&self) {
        while !self.signal.is_leaving() {
            match self.health.state() {
                State::Running => self.tend(),
                State::Recovering | State::Booting => self.revive(),
                State::Suspended | State::Failed | State::Gone => {}
            }
            self.signal.doze(Moment::after(REST), Moment::after(ROUND));
        }
    }

    fn stop(&self) {
        self.refuse_callers();
    }
}

impl Gsp {
    fn tend(&self) {
        let patience = self.patience();
        // A failure has been acted on, and whatever else is left undone waits for the next round.
        let _ = self.converse(patience, |link, internal| {
            link.queue.tend()?;
            if matches!(link.firmware, Firmware::Running { since, .. } if since.elapsed() > PROVEN)
            {
                link.attempts = 0;
            }
            self.clients.reap(&mut link.queue, patience)?;
            link.feed.rest(&mut link.queue, internal, patience)
        });
    }

    /// Does nothing if the device lock is taken: its holder may be waiting for this thread to end.
    fn revive(&self) {
        self.gpu.pci.try_locked(|locked| match self.health.state() {
            State::Recovering => self.try_to_recover(locked),
            // The outcome is in the state.
            State::Booting => _ = self.boot(locked),
            _ => {}
        });
    }
}
