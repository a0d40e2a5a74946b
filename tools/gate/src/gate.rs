// SPDX-License-Identifier: GPL-2.0

//! The types through which every operation reaches the host, the settings and the ledger.

use crate::hardware::{Hardware, Real};
use crate::ledger::book::Book;
use crate::ledger::entry::{Proof, Steps};
use crate::seal::Seal;
use crate::settings::{Scope, Settings};
use nvgsp::{Address, System};
use nvgsp_host::failure::Result;
use nvgsp_host::function::Function;
use nvgsp_host::lock::Lock;
use nvgsp_host::{chips, lookup, permanent, syslog};
use std::collections::BTreeMap;
use std::fs::File;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// The gate of one host.
pub struct Gate<'a> {
    pub system: &'a System,
    pub settings: Settings,
    pub hardware: &'a dyn Hardware,
    /// The start of each line in the system's log, such as "before guest 100". Without it, the
    /// gate logs nothing of its routine work.
    pub log_prefix: Option<String>,
}

/// A GPU whose lock this process holds. No other gspctl moves, wipes or hands out the GPU meanwhile.
pub(crate) struct Locked {
    pub address: Address,
    pub file: File,
}

impl<'a> Gate<'a> {
    pub fn new(system: &'a System, settings: Settings) -> Self {
        Self {
            system,
            settings,
            hardware: &Real,
            log_prefix: None,
        }
    }

    pub(crate) fn function(&self, address: Address) -> Function<'a> {
        Function::new(self.system, self.hardware.kernel(), address)
    }

    /// Takes a GPU's lock, and waits for it as long as the settings allow.
    pub(crate) fn lock(&self, address: Address) -> Result<Locked> {
        let file = Lock::of_gpu(self.system, address).take(self.settings.lock_timeout)?;
        Ok(Locked { address, file })
    }

    pub(crate) fn try_lock(&self, address: Address) -> Result<Option<Locked>> {
        let file = Lock::of_gpu(self.system, address).try_take()?;
        Ok(file.map(|file| Locked { address, file }))
    }

    /// Writes one line to the system's log, if the gate has a prefix for its lines.
    pub fn log(&self, priority: i32, text: &str) {
        if let Some(prefix) = &self.log_prefix {
            let line = text.lines().map(str::trim).collect::<Vec<_>>().join("; ");
            syslog::send(self.system, priority, &format!("{prefix}: {line}"));
        }
    }

    /// Returns the GPUs that the gate manages, in order. A GPU that the settings or the module's
    /// parameters name is among them even if it has left the bus.
    pub fn managed(&self) -> Vec<Address> {
        let mut capable = self.system.gpus();
        capable.retain(|gpu| !chips::predates_gsp(gpu));
        let capable = capable.iter().map(|gpu| gpu.address());
        let mut addresses: Vec<_> = match &self.settings.gpus {
            Scope::All => capable.chain(permanent::addresses(self.system)).collect(),
            Scope::Listed(addresses) => addresses.clone(),
            Scope::Module => {
                let book = crate::ledger::read(self.system).ok();
                let is_watched =
                    |&gpu: &Address| book.as_ref().is_none_or(|b| self.watches(b, gpu));
                capable.filter(is_watched).chain(self.of_module()).collect()
            }
        };
        addresses.sort();
        addresses.dedup();
        addresses
    }

    /// Returns the GPUs that the module holds or should hold.
    pub(crate) fn of_module(&self) -> Vec<Address> {
        let is_lent = |gpu| {
            self.function(gpu)
                .driver()
                .is_some_and(|d| lookup::is_vfio(&d))
        };
        let mut addresses = lookup::ours(self.system);
        addresses.retain(|&gpu| !is_lent(gpu) || permanent::is_own(self.system, gpu));
        addresses
    }

    /// Returns whether the ledger gives a reason to guard a GPU that is not the module's.
    fn watches(&self, book: &Book, address: Address) -> bool {
        let (slot, entry) = (book.slot(address), book.occupant(address));
        let is_at_work = slot.claim.is_some() || slot.cleaner.is_some() || !slot.homes.is_empty();
        let is_unfit = (entry.verdict.as_ref()).is_some_and(|last| last.verdict.kind().is_some());
        let may_be_stray = book.identified(address).is_none() && book.has_stray_suspect();
        let is_known = entry.address.is_some();
        is_at_work
            || is_unfit
            || entry.is_suspect()
            || may_be_stray
            || self.settings.wipe && is_known
    }
}

/// The place where work on GPUs happens: the host, or the host with a helper VM.
pub struct Site<'a> {
    pub gate: &'a Gate<'a>,
    /// A view of the host in which nvgsp also holds the helper VM's GPUs.
    pub system: System,
    /// The steps that have succeeded for the helper VM's GPUs. They become proof only when the
    /// helper VM has ended and the GPUs are back on their drivers.
    unsealed: Mutex<BTreeMap<Address, Steps>>,
}

impl<'a> Site<'a> {
    pub(crate) fn new(gate: &'a Gate<'a>, system: &System, lent: BTreeMap<Address, Steps>) -> Self {
        Self {
            gate,
            system: system.clone(),
            unsealed: Mutex::new(lent),
        }
    }

    pub(crate) fn unsealed(&self) -> MutexGuard<'_, BTreeMap<Address, Steps>> {
        self.unsealed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Returns the steps that count for a GPU now.
    pub(crate) fn steps(&self, book: &Book, address: Address) -> Steps {
        let sealed = || sealed_steps(book, address, &Seal::of(self.gate.system, address));
        self.unsealed()
            .get(&address)
            .copied()
            .unwrap_or_else(sealed)
    }

    /// Records the result of a step that began while the GPU had the binding `before`. If the GPU
    /// has been rebound since, then no step counts any more.
    pub(crate) fn prove(
        &self,
        book: &mut Book,
        address: Address,
        before: &Option<Seal>,
        change: impl FnOnce(&mut Steps),
    ) {
        if let Some(steps) = self.unsealed().get_mut(&address) {
            return change(steps);
        }
        let seal = Seal::of(self.gate.system, address).filter(|now| before.as_ref() == Some(now));
        let mut steps = sealed_steps(book, address, &seal);
        change(&mut steps);
        store_proof(book, address, seal, steps);
    }
}

/// Returns the steps that were done while the GPU had the binding `seal`.
pub(crate) fn sealed_steps(book: &Book, address: Address, seal: &Option<Seal>) -> Steps {
    let proof = book.slot(address).proof;
    let intact = proof.filter(|proof| seal.as_ref() == Some(&proof.seal));
    intact.map(|proof| proof.steps).unwrap_or_default()
}

/// Stores `steps` as proof under `seal`. A wipe settles the GPU's debt of one, unless a VM has a
/// claim on the GPU and so may still write to it.
pub(crate) fn store_proof(book: &mut Book, address: Address, seal: Option<Seal>, steps: Steps) {
    let slot = book.slot_mut(address);
    slot.proof = seal.map(|seal| Proof { seal, steps });
    if steps.wiped && slot.proof.is_some() && slot.claim.is_none() {
        book.entry_at(address).wipe_owed = None;
    }
}
