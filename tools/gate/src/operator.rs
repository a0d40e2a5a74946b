// SPDX-License-Identifier: GPL-2.0

//! What an operator can tell the gate about a GPU, and ask about the GPU's past.

use crate::gate::{sealed_steps, store_proof, Gate};
use crate::ledger::entry::{Entry, Key, Steps};
use crate::ledger::history::Event;
use crate::ledger::{self, book::Book};
use crate::request::check_text;
use crate::seal::Seal;
use crate::status::{Horizon, State, Status};
use nvgsp::{Address, GpuName, Uuid};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::preflight::NextVm;
use nvgsp_verdict::{Record, Verdict};
use serde_json::Value;

/// What a vendor needs to see before it takes a GPU back.
pub struct Evidence {
    pub uuid: Uuid,
    pub serial: Option<String>,
    /// The findings that gave the verdict `replace`, if any did.
    pub condemned: Option<String>,
    /// The last report, as `gspctl --json check` prints it.
    pub report: Value,
    pub record: Record,
    pub events: Vec<Event>,
}

/// Returns the name of the person behind this command, for the history.
fn operator() -> String {
    std::env::var("SUDO_USER").unwrap_or("root".into())
}

impl Gate<'_> {
    /// Changes what the ledger says of a GPU, and logs that with the operator's name.
    fn decide(
        &self,
        gpu: Address,
        kind: &str,
        guest: Option<&str>,
        change: impl FnOnce(&mut Book) -> Result<String>,
    ) -> Result<Status> {
        nvgsp_host::lookup::find(self.system, GpuName::Address(gpu))?;
        self.require_traceable(gpu)?;
        let (text, status) = ledger::update(self.system, |book| {
            let text = format!("{}: {}", operator(), change(book)?);
            book.log(gpu, kind, guest, &text);
            Ok::<_, Failure>((text, self.status(book, gpu, Horizon::Later)))
        })??;
        nvgsp_host::syslog::send(self.system, libc::LOG_WARNING, &format!("{gpu}: {text}"));
        Ok(status)
    }

    /// Takes a GPU out of service, and ends any loan. A VM that has the GPU keeps it until the VM stops.
    pub fn disable(&self, gpu: Address, reason: &str) -> Result<Status> {
        check_text("the reason", reason)?;
        self.decide(gpu, "disable", None, |book| {
            (book.keys_at(gpu).into_iter()).for_each(|key| book.entry(key).lent_to = None);
            book.entry_at(gpu).disabled = Some(reason.into());
            Ok(format!("took the GPU out of service: {reason}"))
        })
    }

    /// Returns a GPU to service, and ends any quarantine or loan. The GPU is checked again before a
    /// VM gets it, so a fault that is still there puts the GPU back in quarantine.
    pub fn enable(&self, gpu: Address) -> Result<Status> {
        self.decide(gpu, "enable", None, |book| {
            for key in book.keys_at(gpu) {
                let entry = book.entry(key);
                (entry.disabled, entry.failed_test, entry.lent_to) = (None, None, None);
                if entry.condemned.take().is_some() {
                    entry.verdict = None;
                    entry
                        .record
                        .verdict
                        .take_if(|verdict| *verdict == Verdict::Replace);
                }
            }
            let slot = book.slot_mut(gpu);
            (slot.judged, slot.failed_wipe) = (false, None);
            Ok("returned the GPU to service".into())
        })
    }

    /// Lets one VM have a GPU that is quarantined or out of service, without a cleaning. The loan
    /// ends when the GPU is ready again, or with [`Gate::enable`].
    pub fn lend(&self, gpu: Address, guest: &str) -> Result<Status> {
        check_text("a VM's name", guest)?;
        self.decide(gpu, "lend", Some(guest), |book| {
            let status = self.status(book, gpu, Horizon::Later);
            if ![State::Quarantined, State::OutOfService].contains(&status.state) {
                let message = format!("{gpu} is {}, so it cannot be lent", status.state.name());
                let hint = format!("run `gspctl disable {gpu} --reason TEXT` first");
                return Err(Failure::new(Kind::Usage, message).hint(hint));
            }
            book.entry_at(gpu).lent_to = Some(guest.into());
            Ok(format!("lent the GPU to the VM {guest}"))
        })
    }

    /// Lets a GPU go to its next VM without a wipe. Returns whether the GPU needed one.
    pub fn forget_wipe(&self, gpu: Address) -> Result<bool> {
        let (lock, mut was_due) = (self.lock(gpu)?, false);
        // The exception is for the data that the GPU holds now, so no other VM may add to that.
        let is_open = Seal::of(self.system, gpu).is_some_and(|seal| !seal.keeps_vms_out());
        if self.settings.wipe && is_open {
            self.require_idle(gpu)?;
            ledger::update(self.system, |book| self.note_homes(book, gpu))?;
            self.take(&lock, NextVm::default(), Steps::default())?;
        }
        self.decide(gpu, "forget", None, |book| {
            let seal = Seal::of(self.system, gpu);
            was_due = self.needs_wipe(&book.occupant(gpu), self.proven(book, gpu, Horizon::Later));
            let mut steps = sealed_steps(book, gpu, &seal);
            steps.wipe_waived = true;
            store_proof(book, gpu, seal, steps);
            (book.keys_at(gpu).into_iter()).for_each(|key| book.entry(key).wipe_owed = None);
            book.slot_mut(gpu).failed_wipe = None;
            Ok("let the GPU go to its next VM although it was not wiped".into())
        })?;
        Ok(was_due)
    }

    /// Records that the operator has chosen an ECC mode, so that the change does not count as drift.
    pub fn intend_ecc_mode(&self, gpu: Address, uuid: Uuid, on: bool) -> Result<()> {
        ledger::update(self.system, |book| {
            book.identify(gpu, Some(uuid));
            book.entry_at(gpu).record.intend_ecc_mode(on);
            let text = format!(
                "{}: turned ECC {}",
                operator(),
                if on { "on" } else { "off" }
            );
            book.log(gpu, "accept", None, &text);
        })
    }

    /// Adds a line of the caller's to a GPU's history.
    pub fn note(&self, gpu: Address, text: &str) -> Result<()> {
        check_text("the note", text)?;
        ledger::update(self.system, |book| {
            self.keys(book, GpuName::Address(gpu))?;
            book.log(gpu, "note", None, text);
            Ok(())
        })?
    }

    /// Gives every GPU that waits on pci-stub back to the driver that the gate took it from.
    pub fn unpark_all(&self) -> Result<()> {
        let slots = ledger::read(self.system)?.slots;
        let mut parked = slots.iter().filter(|(_, slot)| !slot.homes.is_empty());
        parked.try_for_each(|(&gpu, _)| self.unpark(&self.lock(gpu)?))
    }

    /// Returns the keys of what the ledger holds about a GPU, which may have left the host.
    fn keys(&self, book: &Book, name: GpuName) -> Result<Vec<Key>> {
        let gpu = self.system.find(name).map(|gpu| gpu.address());
        let keys = match (name, gpu.or(name.address())) {
            (GpuName::Uuid(uuid), _) => vec![Key::Gpu(uuid)],
            (_, Some(address)) => book.keys_at(address),
            _ => Vec::new(),
        };
        if gpu.is_none() && keys.iter().all(|&key| book.get(key).is_none()) {
            let failure = Failure::new(Kind::NotFound, format!("the ledger knows no GPU {name}"));
            return Err(failure.hint("`gspctl history` lists the events of all GPUs"));
        }
        Ok(keys)
    }

    /// Returns the events of one GPU or of all GPUs, oldest first.
    pub fn history(&self, gpu: Option<GpuName>) -> Result<Vec<Event>> {
        let book = ledger::read(self.system)?;
        let keys = gpu.map(|name| self.keys(&book, name)).transpose()?;
        match book.entries.is_empty() {
            true => Ok(Vec::new()),
            false => ledger::events(self.system, keys.as_deref()),
        }
    }

    pub fn evidence(&self, gpu: GpuName) -> Result<Evidence> {
        let book = ledger::read(self.system)?;
        let known = |key: Key| Some((key.uuid()?, book.get(key)?.clone()));
        let found: Option<(_, Entry)> = self.keys(&book, gpu)?.into_iter().find_map(known);
        let (uuid, entry) = found
            .filter(|(_, entry)| entry.record.name.is_some())
            .ok_or_else(|| {
                let failure = Failure::new(Kind::NotFound, format!("{gpu} has never been checked"));
                failure.hint("run `gspctl check`, with --vm on a host without the module")
            })?;
        Ok(Evidence {
            uuid,
            serial: entry.serial,
            condemned: entry.condemned,
            report: entry.verdict.map(|last| last.report).unwrap_or_default(),
            record: entry.record,
            events: self.history(Some(GpuName::Uuid(uuid)))?,
        })
    }

    /// Fails if the ledger cannot be read. Returns a warning if an earlier ledger was damaged.
    pub fn check_ledger(&self) -> Result<Option<String>> {
        Ok(ledger::read(self.system)?.loss)
    }
}
