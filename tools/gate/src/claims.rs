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
            unused: false,
            heir_of: None,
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
        // This is a new start of the VM, so its earlier start did fail.
        let others = book.slots.values_mut().flat_map(|slot| &mut slot.claim);
        others.for_each(|other| _ = other.heir_of.take_if(|vm| *vm == claim.guest));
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

    /// Gives a VM the claim on a GPU that the VM has taken without the gate.
    fn transfer(&self, book: &mut Book, gpu: Address, claim: Claim) {
        self.end_claim(book, gpu, "another VM has taken the GPU");
        let how = match &claim.heir_of {
            Some(other) => format!("ready; it was cleaned for the VM {other}, which did not start"),
            None => "the VM took the GPU without the gate".into(),
        };
        self.record_claim(book, gpu, claim, &how);
        book.slot_mut(gpu).homes.clear();
    }

    /// Records that a running VM has a GPU, unless the ledger knows that already.
    pub(crate) fn adopt(&self, gpu: Address, guest: &str, manager: &dyn Manager) -> Result<()> {
        ledger::update(self.system, |book| {
            if !belongs(&book.slot(gpu).claim, guest) && !self.is_testing(book, gpu, guest) {
                self.transfer(book, gpu, self.new_claim(guest, manager));
            }
        })
    }

    /// Records that a VM has started with the GPUs `taken`. Returns each GPU that a VM has got
    /// although the GPU was not clean, with that VM.
    ///
    /// A start that fails frees its GPU at once, so another start may take that GPU in place of its
    /// own. The GPU is then still clean, unless the first VM turns out to have run after all.
    pub(crate) fn confirm_start(
        &self,
        guest: &str,
        manager: &dyn Manager,
        taken: &[Address],
    ) -> Result<Vec<(Address, String)>> {
        ledger::update(self.system, |book| {
            let mut intruders = Vec::new();
            for (&gpu, slot) in &mut book.slots {
                let is_own = belongs(&slot.claim, guest);
                let Some(claim) = &mut slot.claim else {
                    continue;
                };
                claim.unused &= !is_own;
                if claim.heir_of.take_if(|other| other == guest).is_some() {
                    intruders.push((gpu, claim.guest.clone()));
                }
            }
            for &gpu in taken {
                let old = book.slot(gpu).claim;
                if !belongs(&old, guest) && !self.is_testing(book, gpu, guest) {
                    let heir_of = old.filter(|old| old.unused).map(|old| old.guest);
                    intruders.extend(heir_of.is_none().then(|| (gpu, guest.into())));
                    self.transfer(
                        book,
                        gpu,
                        Claim {
                            heir_of,
                            ..self.new_claim(guest, manager)
                        },
                    );
                }
            }
            intruders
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
