// SPDX-License-Identifier: GPL-2.0

//! Wipes a GPU that nvgsp holds, and records the result.

use crate::gate::Site;
use crate::ledger::entry::FailedWipe;
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use nvgsp::{Gpu, Wipe, WipeResult};
use nvgsp_host::failure::Result;
use nvgsp_host::{state, wipe};

impl Site<'_> {
    /// Wipes a GPU at an operator's request.
    pub fn wipe(&self, gpu: &Gpu) -> Result<Wipe> {
        // The helper VM's GPUs are locked already.
        let is_locked = self.unsealed().contains_key(&gpu.address());
        let _lock = (!is_locked)
            .then(|| self.gate.lock(gpu.address()))
            .transpose()?;
        state::wait_for_probe(gpu);
        self.wipe_locked(gpu)
    }

    /// Wipes a GPU whose lock the caller holds.
    pub(crate) fn wipe_locked(&self, gpu: &Gpu) -> Result<Wipe> {
        let (system, address) = (self.gate.system, gpu.address());
        let seal = Seal::of(system, address);
        // If this process dies during the wipe, no earlier result may stand for this one.
        ledger::update(system, |book| {
            if let Ok(uuid) = gpu.uuid() {
                book.identify(address, Some(uuid));
            }
            self.prove(book, address, &seal, |steps| {
                (steps.wiped, steps.checked) = (false, false);
            });
        })?;
        let found = self.gate.hardware.wipe(gpu)?;
        let summary = wipe::summary(&found);
        let priority = wipe::kind(&found).map_or(libc::LOG_INFO, |_| libc::LOG_ERR);
        self.gate
            .log(priority, &format!("wipe of {address}: {summary}"));
        let record = |book: &mut Book| {
            book.log(address, "wipe", None, &summary);
            if found.result == WipeResult::Cleared {
                book.slot_mut(address).failed_wipe = None;
                return self.prove(book, address, &seal, |steps| steps.wiped = true);
            }
            let survived = found.result == WipeResult::NotCleared;
            if survived {
                book.entry_at(address).wipe_owed = Some("data has survived a wipe".into());
            }
            // A wipe without a result holds back only a GPU that needs a wipe.
            if (self.gate).needs_wipe(&book.occupant(address), self.steps(book, address)) {
                let summary = summary.clone();
                book.slot_mut(address).failed_wipe = Some(FailedWipe { survived, summary });
            }
        };
        ledger::update(system, record).map(|()| found)
    }
}
