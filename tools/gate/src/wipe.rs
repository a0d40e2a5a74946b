// SPDX-License-Identifier: GPL-2.0

//! Wipes a GPU that nvgsp holds, overwrites its VRAM when that is due, and records the result.

use crate::gate::{Gate, Locked, Site};
use crate::ledger::entry::FailedWipe;
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use crate::status::{Horizon, State};
use nvgsp::{Address, Gpu, Wipe, WipeResult};
use nvgsp_host::failure::Result;
use nvgsp_host::state;
use nvgsp_host::wipe::{self, Options, ShowProgress};
use nvgsp_vm::remote::Purpose;

/// The kinds of wipe.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Plain,
    /// A plain wipe that an overwrite follows if data survives, so its failure is not final.
    PlainFirst,
    Overwrite,
}

impl Gate<'_> {
    /// Returns what to start the helper VM for, in order to clean `gpus`.
    pub(crate) fn helper_purpose(&self, gpus: &[&Locked]) -> Result<Purpose> {
        let book = ledger::read(self.system)?;
        // A board that has once kept its data will probably do so again.
        let has_kept_data = |gpu: &&Locked| !book.occupant(gpu.address).suspect_ranges.is_empty();
        Ok(
            match self.settings.overwrite || gpus.iter().any(has_kept_data) {
                true => Purpose::Overwrite,
                false => Purpose::Manage,
            },
        )
    }

    /// Returns whether data has survived a wipe of a GPU, and no overwrite has been tried since.
    pub(crate) fn awaits_overwrite(&self, book: &Book, address: Address) -> bool {
        let is_dirty = self.status(book, address, Horizon::Now).state == State::Dirty;
        is_dirty
            && book.occupant(address).overwrite_owed
            && book.slot(address).failed_wipe.is_none()
    }
}

impl Site<'_> {
    /// Wipes a GPU at an operator's request. It overwrites VRAM only if the operator asks for that.
    pub fn wipe(
        &self,
        gpu: &Gpu,
        overwrite: bool,
        progress: Option<ShowProgress<'_>>,
    ) -> Result<Wipe> {
        // The helper VM's GPUs are locked already.
        let is_locked = self.unsealed().contains_key(&gpu.address());
        let _lock = (!is_locked)
            .then(|| self.gate.lock(gpu.address()))
            .transpose()?;
        state::wait_for_probe(gpu);
        let mode = if overwrite {
            Mode::Overwrite
        } else {
            Mode::Plain
        };
        self.wipe_once(gpu, mode, progress)
    }

    /// Wipes a GPU whose lock the caller holds, and overwrites its VRAM if the reset leaves data.
    pub(crate) fn wipe_for_next_vm(&self, gpu: &Gpu) -> Result<()> {
        let is_owed = ledger::read(self.gate.system)?
            .occupant(gpu.address())
            .overwrite_owed;
        let needs_overwrite = self.gate.settings.overwrite
            || is_owed
            || self.wipe_once(gpu, Mode::PlainFirst, None)?.result == WipeResult::NotCleared;
        if needs_overwrite && wipe::can_overwrite(gpu) {
            self.wipe_once(gpu, Mode::Overwrite, None)?;
        }
        Ok(())
    }

    fn wipe_once(&self, gpu: &Gpu, mode: Mode, progress: Option<ShowProgress<'_>>) -> Result<Wipe> {
        let (system, address) = (self.gate.system, gpu.address());
        let seal = Seal::of(system, address);
        // If this process dies during the wipe, no earlier result may stand for this one.
        let suspects = ledger::update(system, |book| {
            if let Ok(uuid) = gpu.uuid() {
                book.identify(address, Some(uuid));
            }
            self.prove(book, address, &seal, |steps| {
                (steps.wiped, steps.checked) = (false, false);
            });
            book.occupant(address).suspect_ranges
        })?;
        let options = Options {
            overwrite: mode == Mode::Overwrite,
            suspects: &suspects,
            progress,
        };
        let found = self.gate.hardware.wipe(gpu, &options)?;
        let priority = wipe::kind(&found).map_or(libc::LOG_INFO, |_| libc::LOG_ERR);
        let line = format!("wipe of {address}: {}", wipe::summary(&found));
        self.gate.log(priority, &line);
        ledger::update(system, |book| {
            self.record_wipe(book, address, &seal, mode, &found)
        })?;
        Ok(found)
    }

    /// Records a wipe that began while the GPU had the binding `seal`.
    fn record_wipe(
        &self,
        book: &mut Book,
        address: Address,
        seal: &Option<Seal>,
        mode: Mode,
        found: &Wipe,
    ) {
        let summary = wipe::summary(found);
        book.log(address, "wipe", None, &summary);
        if found.result == WipeResult::Cleared {
            book.entry_at(address).overwrite_owed = false;
            book.slot_mut(address).failed_wipe = None;
            return self.prove(book, address, seal, |steps| steps.wiped = true);
        }
        let survived = found.result == WipeResult::NotCleared;
        if survived {
            let entry = book.entry_at(address);
            entry.wipe_owed = Some("data has survived a wipe".into());
            entry.overwrite_owed = true;
            entry.add_suspect_ranges(&found.ranges);
        }
        // A wipe without a result holds back only a GPU that needs a wipe.
        let is_needed = (self.gate).needs_wipe(&book.occupant(address), self.steps(book, address));
        let is_final = !(survived && mode == Mode::PlainFirst);
        if is_needed && is_final {
            book.slot_mut(address).failed_wipe = Some(FailedWipe { survived, summary });
        }
    }
}
