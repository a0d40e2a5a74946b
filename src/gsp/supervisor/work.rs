// SPDX-License-Identifier: GPL-2.0

//! The supervisor's background work: handling events, polling the firmware's health, and booting.

use kernel::{prelude::*, sync::Arc, time::Delta};

use super::{
    state::{Change, State},
    Gsp,
};
use crate::sys::{
    pm::RuntimePmRef,
    workqueue::{Work, WorkGuard},
};

/// How long a firmware must run before its recovery counts as successful, if no call succeeds
/// first.
const PROVEN: Delta = Delta::from_secs(60);
/// The interval between health checks of an idle firmware while its interrupt is in use.
const POLL: Delta = Delta::from_secs(1);
const POLL_WITHOUT_INTERRUPT: Delta = Delta::from_millis(250);
/// The delay before the boot work tries the device lock again.
const DEVICE_LOCK_RETRY: Delta = Delta::from_millis(20);
/// The time before a bus reset is tried again, if the bridge was locked.
const BRIDGE_LOCK_RETRY: Delta = Delta::from_millis(500);

/// Keeps the supervisor's work items enabled. Dropping it cancels them.
pub(crate) struct Workers(#[expect(dead_code)] [WorkGuard; 3]);

impl Gsp {
    /// Enables and starts the background work items.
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

    /// Handles pending events, frees the clients of closed files, and starts or stops the sensors.
    /// Returns whether the interrupt is in use.
    ///
    /// Errors are not returned. A firmware failure has already been handled, and any unfinished
    /// work is retried on the next run.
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
        // When this reference is dropped, an idle GPU can be runtime-suspended again.
        let _pm_ref = RuntimePmRef::get_noresume(&self.gpu.pci);
        // Only try the device lock, because its holder may be waiting for this work item. Each step
        // records its outcome in the supervisor's state.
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
            // Retry later. The task that locked the bridge may be waiting for the device lock,
            // which is now free.
            Some(Err(err)) if err == EDEADLK => self.boot_work.queue(BRIDGE_LOCK_RETRY),
            Some(_) => {}
        }
    }
}
