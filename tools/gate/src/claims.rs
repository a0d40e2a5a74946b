// SPDX-License-Identifier: GPL-2.0

//! Records which VM has which GPU.

use crate::custody::Destination;
use crate::gate::Gate;
use crate::ledger::entry::{Claim, Home};
use crate::ledger::{self, book::Book};
use crate::seal;
use crate::status::{Horizon, State, Status};
use nvgsp::Address;
use nvgsp_host::failure::Result;

/// For how many seconds after a hook's call a VM counts as starting.
pub(crate) const START_WINDOW: u64 = 300;

/// What the gate needs to know from a VM manager, and to tell it.
pub trait Manager {
    /// Returns the name under which the ledger keeps this manager's claims.
    fn name(&self) -> &'static str;

    /// Returns whether the VM of one of this manager's claims is neither running nor starting.
    /// `age` is the claim's age in seconds.
    fn has_ended(&self, _guest: &str, _age: u64) -> bool {
        false
    }

    /// Returns the other VM for which the manager itself has reserved a function, if any.
    fn holder(&self, _function: Address) -> Option<String> {
        None
    }

    /// Makes the manager give exactly these functions to the VM.
    fn assign(&self, _functions: &[Address]) -> Result<()> {
        Ok(())
    }
}

/// The caller of `gspctl acquire`. Its claims last until a release or a reboot.
pub struct Direct;

impl Manager for Direct {
    fn name(&self) -> &'static str {
        "direct"
    }
}

fn belongs(claim: &Option<Claim>, guest: &str) -> bool {
    claim.as_ref().is_some_and(|claim| claim.guest == guest)
}

impl Gate<'_> {
    pub(crate) fn new_claim(&self, guest: &str, manager: &dyn Manager) -> Claim {
        Claim {
            guest: guest.into(),
            manager: manager.name().into(),
            uptime: seal::uptime(self.system),
        }
    }

    /// Records that a VM has the GPU, which ends all proof. Returns the GPU's earlier drivers.
    pub(crate) fn record_claim(
        &self,
        book: &mut Book,
        gpu: Address,
        claim: Claim,
        how: &str,
    ) -> Vec<Home> {
        book.log(gpu, "acquire", Some(&claim.guest), how);
        if self.settings.wipe {
            book.entry_at(gpu).wipe_owed = Some(format!("the VM {} has had it", claim.guest));
        }
        let slot = book.slot_mut(gpu);
        (slot.claim, slot.expected, slot.proof) = (Some(claim), None, None);
        (slot.judged, slot.failed_wipe, slot.obstacle) = (false, None, None);
        slot.homes.clone()
    }

    pub(crate) fn end_claim(&self, book: &mut Book, gpu: Address, how: &str) {
        let slot = book.slot_mut(gpu);
        if let Some(claim) = slot.claim.take() {
            (slot.proof, slot.judged) = (None, false);
            book.log(gpu, "release", Some(&claim.guest), how);
        }
    }

    /// Ends a VM's claims on `only` some GPUs, or on all. Returns the GPUs that the VM has lost.
    pub(crate) fn end_claims(
        &self,
        guest: &str,
        only: Option<&[Address]>,
        how: &str,
    ) -> Result<Vec<Address>> {
        let is_own = |claim: &Option<Claim>| belongs(claim, guest);
        // Most VMs have no GPU, and must cost no write.
        let slots = ledger::read(self.system)?.slots;
        if !slots
            .values()
            .any(|slot| is_own(&slot.claim) || is_own(&slot.expected))
        {
            return Ok(Vec::new());
        }
        ledger::update(self.system, |book| {
            let mut gpus = Vec::new();
            for (&gpu, slot) in &mut book.slots {
                slot.expected = slot.expected.take().filter(|vm| vm.guest != guest);
                gpus.extend(
                    (is_own(&slot.claim) && only.is_none_or(|only| only.contains(&gpu)))
                        .then_some(gpu),
                );
            }
            gpus.iter().for_each(|&gpu| self.end_claim(book, gpu, how));
            gpus
        })
    }

    /// Returns whether `guest` is the VM of the operator's test, and that test is running on the GPU.
    /// Such a VM needs no claim, since the cleaning holds the GPU's lock and wipes the GPU afterwards.
    pub(crate) fn is_testing(&self, book: &Book, gpu: Address, guest: &str) -> bool {
        let is_cleaning = || self.status(book, gpu, Horizon::Later).state == State::Cleaning;
        self.is_test_guest(guest) && book.slot(gpu).testing && is_cleaning()
    }

    pub fn is_test_guest(&self, guest: &str) -> bool {
        self.settings.test_guest.as_deref() == Some(guest)
    }

    /// Records that a running VM has a GPU. Returns whether the VM took the GPU without the gate.
    pub(crate) fn adopt(&self, gpu: Address, guest: &str, manager: &dyn Manager) -> Result<bool> {
        ledger::update(self.system, |book| {
            let is_passed =
                belongs(&book.slot(gpu).claim, guest) || self.is_testing(book, gpu, guest);
            if !is_passed {
                self.end_claim(book, gpu, "another VM has taken the GPU");
                let claim = self.new_claim(guest, manager);
                self.record_claim(book, gpu, claim, "the VM took the GPU without the gate");
                book.slot_mut(gpu).homes.clear();
            }
            !is_passed
        })
    }

    /// Keeps cleanings away from GPUs among which a VM is about to choose by itself, and returns
    /// their statuses. This waits for any cleaning that is under way.
    pub(crate) fn expect(
        &self,
        gpus: &[Address],
        guest: &str,
        manager: &dyn Manager,
        to: Destination,
    ) -> Result<Vec<Status>> {
        let claim = self.new_claim(guest, manager);
        let mut statuses = Vec::new();
        for &gpu in gpus {
            ledger::update(self.system, |book| {
                book.slot_mut(gpu).expected = Some(claim.clone())
            })?;
            let _lock = self.lock(gpu)?;
            let book = ledger::read(self.system)?;
            statuses.push(self.status(&book, gpu, Horizon::Later));
            if to == Destination::Unchanged {
                self.deliver(gpu, &book.slot(gpu).homes, to, &[])?;
            } else {
                self.clear_override(gpu)?;
            }
        }
        Ok(statuses)
    }
}
