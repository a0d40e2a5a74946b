// SPDX-License-Identifier: GPL-2.0

//! Takes GPUs back from a VM, and cleans them for the next VM.

use crate::claims::START_WINDOW;
use crate::cleaning::Obstacles;
use crate::gate::{Gate, Locked};
use crate::ledger::{self, book::Book};
use crate::proxmox::reservations;
use crate::seal;
use crate::status::{Horizon, State, Status};
use nvgsp::Address;
use nvgsp_host::failure::{Kind, Result};
use nvgsp_host::preflight::NextVm;
use std::collections::BTreeSet;

/// Which GPUs a cleaning may take.
#[derive(Clone, Copy, PartialEq)]
enum Mandate<'a> {
    /// An operator or a script asks. It may end the claim of this VM, or of any VM.
    Release(Option<&'a str>),
    /// A VM has stopped. The next VM may have claimed its GPUs already.
    AfterStop,
}

impl Gate<'_> {
    /// Ends the claims on these GPUs, cleans the GPUs side by side, and returns their statuses.
    /// With `guest`, a GPU that another VM has claimed is left alone.
    pub fn release(&self, gpus: &[Address], guest: Option<&str>) -> Result<Vec<Status>> {
        self.clean_released(gpus, gpus, Mandate::Release(guest))
    }

    /// Cleans those of a stopped VM's `functions` that are managed GPUs and that no VM has claimed.
    pub fn clean_after_stop(&self, functions: &[Address]) -> Result<Vec<Status>> {
        let mut gpus = self.managed();
        gpus.retain(|gpu| functions.contains(gpu));
        self.clean_released(&gpus, functions, Mandate::AfterStop)
    }

    fn clean_released(
        &self,
        gpus: &[Address],
        companions: &[Address],
        mandate: Mandate<'_>,
    ) -> Result<Vec<Status>> {
        let (mut locks, mut obstacles) = (Vec::new(), Obstacles::new());
        // Locks are taken in the order of the addresses, so two callers cannot wait for each other.
        let gpus = BTreeSet::from_iter(gpus.iter().copied());
        for &gpu in &gpus {
            self.require_traceable(gpu)?;
            let (lock, has_waited) = match self.try_lock(gpu)? {
                Some(lock) => (Ok(lock), false),
                None => (self.lock(gpu), true),
            };
            match lock.and_then(|lock| self.require_idle(gpu).map(|()| lock)) {
                Ok(lock) => locks.push((lock, has_waited)),
                Err(why) => drop(obstacles.insert(gpu, why)),
            }
        }
        let due: Vec<&Locked> = ledger::update(self.system, |book| {
            let due = locks
                .iter()
                .filter(|(gpu, waited)| self.take_back(book, gpu.address, mandate, *waited));
            due.map(|(gpu, _)| gpu).collect()
        })?;
        let next = NextVm {
            companions,
            takes_display: false,
        };
        obstacles.extend(self.clean(&due, next)?);
        let book = ledger::read(self.system)?;
        let status =
            |&gpu: &Address| self.status_after_cleaning(&book, gpu, &obstacles, Horizon::Later);
        Ok(gpus.iter().map(status).collect())
    }

    /// Ends the claim on a GPU if the `mandate` allows that, and returns whether to clean the GPU.
    fn take_back(
        &self,
        book: &mut Book,
        gpu: Address,
        mandate: Mandate<'_>,
        has_waited: bool,
    ) -> bool {
        let slot = book.slot(gpu);
        match (&slot.claim, mandate) {
            (Some(_), _) if reservations::is_held_for_start(self.system, gpu) => return false,
            (Some(claim), Mandate::Release(guest))
                if guest.is_none_or(|name| name == claim.guest) =>
            {
                self.end_claim(book, gpu, "released by a command");
            }
            (Some(_), _) => return false,
            (None, _) => {}
        }
        let now = seal::uptime(self.system);
        let is_expected = slot
            .expected
            .is_some_and(|vm| now < vm.uptime + START_WINDOW);
        match self.status(book, gpu, Horizon::Later).state {
            _ if is_expected && mandate == Mandate::AfterStop => false,
            // Whether this is the GPU that the operator meant is known only after a probe.
            _ if book.identified(gpu).is_none() => true,
            State::OutOfService => false,
            // The cleaning that has just ended has tried all that this one would.
            State::Quarantined => mandate != Mandate::AfterStop && !has_waited,
            _ => true,
        }
    }

    /// Returns a GPU's status, taking into account an obstacle that kept it from being cleaned.
    pub(crate) fn status_after_cleaning(
        &self,
        book: &Book,
        gpu: Address,
        obstacles: &Obstacles,
        horizon: Horizon,
    ) -> Status {
        let status = self.status(book, gpu, horizon);
        match obstacles.get(&gpu).filter(|why| why.kind == Kind::InUse) {
            Some(why) if book.slot(gpu).claim.is_none() => {
                status.because(State::InUse, why.clone())
            }
            _ => status,
        }
    }
}
