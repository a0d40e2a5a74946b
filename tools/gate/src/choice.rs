// SPDX-License-Identifier: GPL-2.0

//! Picks the GPUs for a VM from its alternatives, and locks them.

use crate::gate::{Gate, Locked};
use crate::ledger::entry::Claim;
use crate::ledger::{self, book::Book};
use crate::request::Request;
use crate::seal;
use crate::status::{Horizon, State, Status};
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Kind, Result};
use std::collections::BTreeMap;

/// One alternative for each of the VM's devices, with the locks of the managed GPUs among them.
#[derive(Default)]
pub struct Choice {
    pub functions: Vec<Address>,
    pub gpus: Vec<Locked>,
}

pub enum Search {
    Found(Choice),
    /// Another gspctl has the lock of a GPU that may serve.
    Blocked(Address),
    /// No alternative for one of the devices can serve, for these reasons.
    Exhausted(Vec<Status>),
}

/// The state of one call of [`Gate::acquire`].
pub struct Attempt<'a> {
    pub gate: &'a Gate<'a>,
    pub request: &'a Request<'a>,
    pub managed: Vec<Address>,
    /// The GPUs that this call has tried in vain.
    pub rejected: BTreeMap<Address, Status>,
}

impl Attempt<'_> {
    /// Returns whether a claim no longer stands in this VM's way.
    pub fn is_void(&self, claim: &Claim) -> bool {
        let (guest, manager) = (self.request.guest, self.request.manager);
        let age = seal::uptime(self.gate.system).saturating_sub(claim.uptime);
        claim.guest == guest
            || claim.manager == manager.name() && manager.has_ended(&claim.guest, age)
    }

    pub fn is_lent(&self, book: &Book, gpu: Address) -> bool {
        book.occupant(gpu).lent_to.as_deref() == Some(self.request.guest)
    }

    /// Returns the GPU's state for ranking, or the status that rules the GPU out without a look.
    pub fn prospect(&self, book: &Book, gpu: Address) -> std::result::Result<State, Box<Status>> {
        let (status, slot) = (self.gate.status(book, gpu, Horizon::Later), book.slot(gpu));
        let is_barred = book.identified(gpu).is_some() && book.occupant(gpu).is_barred();
        if let Some(rejected) = self.rejected.get(&gpu) {
            Err(rejected.clone().into())
        } else if slot
            .claim
            .as_ref()
            .is_some_and(|claim| !self.is_void(claim))
        {
            Err(status.into())
        } else if let Some(guest) = self.request.manager.holder(gpu) {
            let why = Failure::new(Kind::InUse, format!("the VM {guest} has it"));
            Err(status
                .because(State::InUse, why.hint("stop that VM first"))
                .into())
        } else if self.is_lent(book, gpu) {
            Ok(State::Ready)
        } else if slot.claim.is_some() {
            Ok(State::Dirty)
        } else if is_barred {
            Err(status.into())
        } else {
            Ok(status.state)
        }
    }

    /// Picks and locks the most promising alternative for each device.
    pub fn search(&self) -> Result<Search> {
        let (book, mut choice) = (ledger::read(self.gate.system)?, Choice::default());
        let devices = &self.request.devices;
        // A manager fills each device with its first free alternative. If two different pools share
        // a GPU, only a choice in that same order is sure to come out as the gate has made it.
        let overlap =
            |one: &Vec<_>, other: &Vec<_>| one != other && one.iter().any(|a| other.contains(a));
        let keeps_order = devices
            .iter()
            .any(|one| devices.iter().any(|other| overlap(one, other)));
        for alternatives in devices {
            let (mut ranked, mut obstacles) = (Vec::new(), Vec::new());
            for functions in alternatives {
                let is_chosen = functions.iter().any(|f| choice.functions.contains(f));
                let mut gpus = functions.clone();
                gpus.retain(|gpu| self.managed.contains(gpu) && !choice.functions.contains(gpu));
                let is_taken = gpus.is_empty()
                    && functions
                        .iter()
                        .any(|&f| self.request.manager.holder(f).is_some());
                if alternatives.len() > 1 && (is_chosen || is_taken) {
                    continue;
                }
                let states = gpus.iter().map(|&gpu| self.prospect(&book, gpu));
                let (states, ruled_out): (Vec<_>, Vec<_>) =
                    states.partition(std::result::Result::is_ok);
                match ruled_out.is_empty() {
                    true => ranked.push((
                        states.into_iter().flatten().max().unwrap_or(State::Ready),
                        functions,
                        gpus,
                    )),
                    false => {
                        obstacles.extend(ruled_out.into_iter().filter_map(|why| Some(*why.err()?)))
                    }
                }
            }
            ranked.sort_by_key(|(state, _, gpus)| {
                let is_lent = gpus.iter().any(|&gpu| self.is_lent(&book, gpu));
                (
                    !is_lent,
                    if keeps_order {
                        State::Cleaning.max(*state)
                    } else {
                        *state
                    },
                )
            });
            let (mut blocked, mut is_found) = (None, false);
            for (state, functions, gpus) in ranked {
                // A GPU that another gspctl is cleaning is a better bet than one that has failed.
                if blocked.is_some() && state >= State::Quarantined {
                    break;
                }
                let locks = gpus
                    .iter()
                    .map(|&gpu| Ok(self.gate.try_lock(gpu)?.ok_or(gpu)));
                match locks.collect::<Result<std::result::Result<Vec<_>, _>>>()? {
                    Err(gpu) => blocked = blocked.or(Some(gpu)),
                    Ok(locks) => {
                        choice.functions.extend(functions);
                        choice.gpus.extend(locks);
                        is_found = true;
                        break;
                    }
                }
            }
            match (is_found, blocked) {
                (true, _) => {}
                (false, Some(gpu)) => return Ok(Search::Blocked(gpu)),
                // Only devices that are not the gate's are lacking, so the manager will refuse.
                (false, None) if obstacles.is_empty() => {}
                (false, None) => return Ok(Search::Exhausted(obstacles)),
            }
        }
        Ok(Search::Found(choice))
    }
}
