// SPDX-License-Identifier: GPL-2.0

//! The work items, which do what no caller does.

use kernel::{prelude::*, sync::Arc, time::Delta};

use super::{
    state::{Change, State},
    Gsp,
};
use crate::sys::{
    pm::RuntimePmRef,
    workqueue::{Work, WorkGuard},
};

/// A firmware that has run for this long has recovered, even if nobody has called it.
const PROVEN: Delta = Delta::from_secs(60);
/// The time between two checks on an idle firmware, with and without an interrupt.
const POLL: Delta = Delta::from_secs(1);
const POLL_WITHOUT_INTERRUPT: Delta = Delta::from_millis(250);
/// The time between two tries at the device lock.
const DEVICE_LOCK_RETRY: Delta = Delta::from_millis(20);
/// The time before a bus reset is tried again, if the bridge was locked.
const BRIDGE_LOCK_RETRY: Delta = Delta::from_millis(500);

/// The work items run for as long as this lives.
pub(crate) struct Workers(#[expect(dead_code)] [WorkGuard; 3]);

impl Gsp {
    /// Starts the work in the background.
    pub(crate) fn start_workers(self: &Arc<Self>) -> Result<Workers> {
        let enable = |work: &Arc<Work>, function: fn(&Self)| {
            let gsp = self.clone();
            work.enable(move || function(&gsp))
        };
        let workers = Workers([
            enable(&self.event_work, |gsp| _ = gsp.service())?,
            enable(&self.poll_work, Self::poll)?,
            enable(&self.boot_work, Self::boot_in_background)?,
        ]);
        self.schedule();
        Ok(workers)
    }

    pub(super) fn schedule(&self) {
        if self.needs_boot() {
            self.boot_work.queue(Delta::ZERO);
        } else if self.state.get() == State::Running {
            self.irq.queue_work();
            self.poll_work.queue(POLL_WITHOUT_INTERRUPT);
        }
    }

    fn needs_boot(&self) -> bool {
        match self.state.get() {
            State::Booting | State::Recovering => true,
            State::Running | State::Failed | State::Gone => self.newest_request().is_some(),
            _ => false,
        }
    }

    /// Does what no caller does, and says whether the interrupt is in use. A failure has been acted
    /// on, and whatever else is left undone waits for the next time.
    fn service(&self) -> bool {
        let deadline = self.call_deadline();
        let mut has_interrupt = false;
        let _ = self.call_if_running(deadline, |controller| {
            has_interrupt = controller.queue.waiter.has_interrupt();
            controller.queue.service()?;
            self.state.announce_action();
            let (mut rm, running) = controller.rm(deadline)?;
            let proven = running.since.elapsed() > PROVEN;
            self.clients.reap(&mut rm)?;
            self.sensors.update(&mut rm)?;
            if proven {
                controller.attempts = 0;
            }
            Ok(())
        });
        has_interrupt
    }

    fn poll(&self) {
        let has_interrupt = self.service();
        if self.state.get() == State::Running {
            self.poll_work.queue(if has_interrupt {
                POLL
            } else {
                POLL_WITHOUT_INTERRUPT
            });
        }
    }

    fn boot_in_background(&self) {
        if !self.needs_boot() {
            return;
        }
        // Dropping this lets a GPU that is idle afterwards be suspended.
        let _pm_ref = RuntimePmRef::get_noresume(&self.gpu.pci);
        // Only tried, since its holder may be waiting for this work to end. The outcome of each
        // step is in the state.
        let tried = self.gpu.pci.try_locked(|locked| {
            self.exclusively(
                |controller| match (self.newest_request(), self.state.get()) {
                    (Some(number), state)
                        if state == State::Recovering || self.change(Change::Requested) =>
                    {
                        self.serve_request(controller, number, locked)
                    }
                    (_, State::Recovering) => self.try_to_recover(controller, locked),
                    (_, State::Booting) => self.start(controller, locked),
                    _ => Ok(()),
                },
            )
        });
        match tried {
            None => self.boot_work.queue(DEVICE_LOCK_RETRY),
            // The bridge's holder may be waiting for the device lock, which is now free.
            Some(Err(err)) if err == EDEADLK => self.boot_work.queue(BRIDGE_LOCK_RETRY),
            Some(_) => {}
        }
    }
}
