// SPDX-License-Identifier: GPL-2.0

//! Derives a GPU's state from the evidence in the ledger. No state is stored as such, so none can
//! outlive its evidence.

use crate::gate::{sealed_steps, Gate};
use crate::ledger::entry::{Entry, LastVerdict, Slot, Steps};
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use crate::settings::OnUnknown;
use nvgsp::{Address, Uuid};
use nvgsp_host::failure::{Failure, Kind};
use nvgsp_host::lock::Lock;
use nvgsp_verdict::Verdict;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum State {
    Ready,
    /// The GPU must be cleaned before a VM gets it.
    Dirty,
    Cleaning,
    Quarantined,
    OutOfService,
    InUse,
    /// The ledger or the settings cannot be read.
    Unknown,
}

impl State {
    pub const ALL: [Self; 7] = [
        Self::Ready,
        Self::Dirty,
        Self::Cleaning,
        Self::Quarantined,
        Self::OutOfService,
        Self::InUse,
        Self::Unknown,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ready => "ready",
            Self::Dirty => "dirty",
            Self::Cleaning => "cleaning",
            Self::Quarantined => "quarantined",
            Self::OutOfService => "out_of_service",
            Self::InUse => "in_use",
            Self::Unknown => "unknown",
        }
    }
}

/// What the gate knows about the GPU at one address.
#[derive(Clone, Debug)]
pub struct Status {
    pub address: Address,
    /// Until the GPU has been identified in this boot, this is the GPU that was last seen here.
    pub uuid: Option<Uuid>,
    pub name: Option<String>,
    pub state: State,
    /// Why the GPU is not ready, with one finding on each line. Its kind is the exit code.
    pub reason: Option<Failure>,
    /// The VM that has a claim on the GPU.
    pub guest: Option<String>,
    pub verdict: Option<LastVerdict>,
}

impl Status {
    pub(crate) fn unknown(address: Address, why: &Failure) -> Self {
        Self {
            address,
            uuid: None,
            name: None,
            state: State::Unknown,
            reason: Some(why.clone()),
            guest: None,
            verdict: None,
        }
    }

    pub(crate) fn because(self, state: State, reason: Failure) -> Self {
        Self {
            state,
            reason: Some(reason),
            ..self
        }
    }

    /// Returns the GPU's address, name and state, followed by the reason or by any warnings.
    pub fn describe(&self) -> String {
        let name = self.name.as_ref().map(|name| format!(" ({name})"));
        let details = match (&self.reason, &self.verdict) {
            (Some(reason), _) => reason.message.clone(),
            (None, Some(last)) => verdict_lines(last, last.verdict),
            (None, None) => String::new(),
        };
        let (address, state) = (self.address, self.state.name().replace('_', " "));
        let details = details.replace('\n', "\n  ");
        format!(
            "{address}{} is {state}: {details}",
            name.unwrap_or_default()
        )
    }

    /// Returns the error with which the gate refuses this GPU, unless the GPU is ready.
    pub fn refusal(&self) -> Option<Failure> {
        let reason = self.reason.clone()?;
        Some(Failure {
            message: self.describe(),
            ..reason
        })
    }
}

fn verdict_lines(last: &LastVerdict, verdict: Verdict) -> String {
    let caveat = last.report["caveat"]
        .as_str()
        .filter(|_| verdict == Verdict::Ok);
    let lines = [verdict.name()].into_iter().chain(caveat);
    let lines = lines.chain(last.findings.iter().map(String::as_str));
    lines.collect::<Vec<_>>().join("\n")
}

/// How long the proof of a cleaning has to hold.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Horizon {
    /// Until some later call, so only a driver that keeps VMs out will do.
    Later,
    /// For a hand-over by the caller, which has held the GPU's lock since the cleaning.
    Now,
}

impl Gate<'_> {
    /// Returns the status of the GPU at each address. This changes nothing.
    pub fn statuses(&self, addresses: &[Address]) -> Vec<Status> {
        let book = ledger::read(self.system);
        let status = |&address: &Address| match &book {
            Ok(book) => self.status(book, address, Horizon::Later),
            Err(failure) => Status::unknown(address, failure),
        };
        addresses.iter().map(status).collect()
    }

    pub(crate) fn status(&self, book: &Book, address: Address, horizon: Horizon) -> Status {
        let (slot, entry) = (book.slot(address), book.occupant(address));
        let status = Status {
            address,
            uuid: book.keys_at(address).iter().find_map(|key| key.uuid()),
            name: entry.record.name.clone(),
            state: State::Ready,
            reason: None,
            guest: slot.claim.as_ref().map(|claim| claim.guest.clone()),
            verdict: entry.verdict.clone(),
        };
        let enable = format!("`gspctl enable {address}` returns the GPU to service");
        if let Some(why) = &self.settings.error {
            status.because(State::Unknown, Failure::new(Kind::Usage, why))
        } else if let Some(guest) = status.guest.clone() {
            let (state, how) = match entry.lent_to.as_ref() == Some(&guest) {
                true => (State::OutOfService, " on loan"),
                false => (State::InUse, ""),
            };
            let hint = format!("stop that VM; if it has stopped, run `gspctl release {address}`");
            let why = Failure::new(Kind::InUse, format!("the VM {guest} has it{how}"));
            status.because(state, why.hint(hint))
        } else if let Some(reason) = &entry.disabled {
            let why = Failure::new(Kind::OutOfService, format!("an operator wrote: {reason}"));
            status.because(State::OutOfService, why.hint(enable))
        } else if let Some(findings) = &entry.condemned {
            let why = Failure::new(Kind::Replace, format!("replace\n{findings}"));
            let hint = format!("`gspctl history {address} --evidence FILE` prepares a return");
            status.because(State::Quarantined, why.hint(hint))
        } else if let Some(failure) = &entry.failed_test {
            let why = Failure::new(Kind::OutOfService, failure);
            status.because(State::Quarantined, why.hint(enable))
        } else if self.is_being_cleaned(&slot, address) {
            let why = Failure::new(Kind::InUse, "another gspctl is cleaning it");
            status.because(State::Cleaning, why)
        } else if let Some(why) = self.failed_step(&slot, &entry, address) {
            status.because(State::Quarantined, why)
        } else if let Some(why) = self.missing_step(book, address, horizon) {
            let why = Failure::new(Kind::Unhealthy, slot.obstacle.unwrap_or(why));
            let hint = format!("`gspctl release {address}` cleans the GPU");
            status.because(State::Dirty, why.hint(hint))
        } else {
            status
        }
    }

    /// A cleaner that was killed leaves its id in the ledger, but not its lock.
    fn is_being_cleaned(&self, slot: &Slot, address: Address) -> bool {
        let holder = || Lock::of_gpu(self.system, address).holder();
        slot.cleaner.is_some() && slot.cleaner == holder().map(|(pid, _)| pid)
    }

    /// Returns the verdict as the settings count it.
    pub(crate) fn effective(&self, last: &LastVerdict) -> Verdict {
        match self.settings.strict && !last.findings.is_empty() {
            true => last.verdict.max(Verdict::Unknown),
            false => last.verdict,
        }
    }

    /// Returns why the check or the wipe of the last cleaning failed, if either did.
    fn failed_step(&self, slot: &Slot, entry: &Entry, address: Address) -> Option<Failure> {
        let vm = if self.uses_helper(address) {
            "--vm "
        } else {
            ""
        };
        let last = entry.verdict.as_ref().filter(|_| slot.judged);
        let unfit = last.and_then(|last| {
            let verdict = self.effective(last);
            let why = Failure::new(verdict.kind()?, verdict_lines(last, verdict));
            Some(why.hint(format!(
                "`gspctl {vm}--gpu {address} check` checks the GPU again"
            )))
        });
        let unwiped = slot.failed_wipe.as_ref().map(|wipe| {
            let kind = if wipe.survived {
                Kind::NotCleared
            } else {
                Kind::Unhealthy
            };
            let text = format!(
                "it may hold another VM's data, as its wipe ended {}",
                wipe.summary
            );
            Failure::new(kind, text).hint(format!(
                "`gspctl {vm}--gpu {address} wipe --overwrite` tries again, and `wipe --forget` lets the GPU \
                 go without a wipe"
            ))
        });
        match (unfit, unwiped) {
            (Some(unfit), Some(unwiped)) => Some(Failure {
                kind: unfit.kind.max(unwiped.kind),
                message: format!("{}\n{}", unfit.message, unwiped.message),
                ..unfit
            }),
            (unfit, unwiped) => unfit.or(unwiped),
        }
    }

    pub(crate) fn needs_wipe(&self, entry: &Entry, steps: Steps) -> bool {
        !steps.wiped && (entry.wipe_owed.is_some() || self.settings.wipe && !steps.wipe_waived)
    }

    pub(crate) fn needs_test(&self, steps: Steps) -> bool {
        self.settings.test.is_some() && !steps.tested
    }

    /// Returns the steps that count for a GPU over this `horizon`.
    pub(crate) fn proven(&self, book: &Book, address: Address, horizon: Horizon) -> Steps {
        let seal = Seal::of(self.system, address);
        let steps = sealed_steps(book, address, &seal);
        match horizon == Horizon::Now || seal.is_some_and(|seal| seal.keeps_vms_out()) {
            true => steps,
            false => Steps::default(),
        }
    }

    /// Returns which proof is missing before the GPU can be ready.
    fn missing_step(&self, book: &Book, address: Address, horizon: Horizon) -> Option<String> {
        let (steps, entry) = (self.proven(book, address, horizon), book.occupant(address));
        Some(if self.system.gpu(address).is_none() {
            "it is not on the PCI bus".into()
        } else if book.identified(address).is_none() {
            "it has not been checked since the host booted or the GPU was plugged in".into()
        } else if !steps.checked || !book.slot(address).judged {
            "it has not been checked since a VM could last have used it".into()
        } else if self.needs_wipe(&entry, steps) {
            let why = entry.wipe_owed.unwrap_or("a VM could have used it".into());
            format!("it may hold another VM's data, as {why}")
        } else if self.needs_test(steps) {
            "it has not passed the operator's test since a VM could last have used it".into()
        } else {
            return None;
        })
    }

    /// Returns whether `unknown = "warn"` lets a VM have this GPU. That setting excuses a missing
    /// verdict. It excuses no known fault, and no missing wipe or test.
    pub(crate) fn tolerates(&self, book: &Book, status: &Status) -> bool {
        let address = status.address;
        let (steps, entry) = (
            self.proven(book, address, Horizon::Now),
            book.occupant(address),
        );
        let is_unknown = (status.reason.as_ref()).is_some_and(|why| why.kind == Kind::Unhealthy);
        let may_be_stray = book.identified(address).is_none() && book.has_stray_suspect();
        let is_clean = !self.needs_wipe(&entry, steps) && !self.needs_test(steps);
        let is_harmless = is_unknown && is_clean && !entry.is_suspect() && !may_be_stray;
        self.settings.unknown == OnUnknown::Warn && is_harmless
    }
}
