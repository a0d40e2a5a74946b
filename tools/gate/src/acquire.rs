// SPDX-License-Identifier: GPL-2.0

//! Hands GPUs to a VM: all that the VM asks for, or none.

use crate::choice::{Attempt, Choice, Search};
use crate::cleaning::Obstacles;
use crate::custody::Destination;
use crate::gate::{Gate, Locked};
use crate::ledger::entry::Home;
use crate::ledger::{self, book::Book};
use crate::request::{check_text, join_refusals, Acquisition, Request};
use crate::seal::{Presence, BOOT_ID};
use crate::status::{Horizon, State, Status};
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::lock::{Lock, Wait};
use nvgsp_host::preflight::NextVm;
use nvgsp_host::{chips, lookup, vfio};
use std::collections::BTreeMap;

impl Gate<'_> {
    /// Gives a VM the managed GPUs among its devices, and cleans them first where that is needed.
    /// In log-only mode the VM gets them in any case.
    pub fn acquire(&self, request: &Request<'_>) -> Acquisition {
        let mut attempt = Attempt {
            gate: self,
            request,
            managed: self.managed(),
            rejected: BTreeMap::new(),
        };
        let mut wanted = request.devices.concat().concat();
        wanted.retain(|gpu| attempt.managed.contains(gpu));
        let (gpus, refusal) =
            match check_text("a VM's name", request.guest).and_then(|()| attempt.run(&wanted)) {
                Ok(Ok(gpus)) => (gpus, None),
                Ok(Err(gpus)) => (gpus.clone(), join_refusals(&gpus)),
                Err(failure) => (self.statuses(&wanted), Some(failure)),
            };
        let granted = refusal.is_none() || self.settings.log_only;
        if let Some(why) = &refusal {
            attempt.note_refusal(&gpus, why);
            if granted {
                attempt.let_pass(&wanted);
            }
        }
        Acquisition {
            gpus,
            refusal,
            granted,
        }
    }

    /// Fails if the settings are unknown, or if the ledger could keep no claim and no proof for a GPU.
    pub(crate) fn require_traceable(&self, address: Address) -> Result<()> {
        if let Some(why) = &self.settings.error {
            return Err(Failure::new(Kind::Usage, why).hint("fix the settings file"));
        }
        if self.system.gpu(address).is_some() && Presence::of(self.system, address).is_none() {
            let failure = Failure::new(Kind::Failed, format!("cannot read {BOOT_ID}"));
            return Err(failure.hint("mount /proc"));
        }
        Ok(())
    }
}

impl Attempt<'_> {
    /// Returns the GPUs that the VM has been given, or else the GPUs that stood in the way.
    fn run(&mut self, wanted: &[Address]) -> Result<std::result::Result<Vec<Status>, Vec<Status>>> {
        let gate = self.gate;
        if wanted.is_empty() {
            return Ok(Ok(Vec::new()));
        }
        wanted
            .iter()
            .try_for_each(|&gpu| gate.require_traceable(gpu))?;
        if let Some(gpus) = self.serve_test(wanted)? {
            return Ok(Ok(gpus));
        }
        let mut wait = Wait::new(gate.settings.lock_timeout);
        loop {
            match self.search()? {
                Search::Exhausted(gpus) => return Ok(Err(gpus)),
                Search::Blocked(gpu) => wait.pause(&Lock::of_gpu(gate.system, gpu))?,
                Search::Found(choice) => match self.hand_over(&choice)? {
                    Some(gpus) => return Ok(Ok(gpus)),
                    None => self.return_displays(&choice),
                },
            }
        }
    }

    /// Lets the VM that the operator's test starts have the GPUs under test.
    fn serve_test(&self, wanted: &[Address]) -> Result<Option<Vec<Status>>> {
        let (gate, request) = (self.gate, self.request);
        if !gate.is_test_guest(request.guest) {
            return Ok(None);
        }
        let book = ledger::read(gate.system)?;
        let is_under_test = |&gpu: &Address| gate.is_testing(&book, gpu, request.guest);
        let serves = |device: &&Vec<Address>| {
            device
                .iter()
                .filter(|gpu| wanted.contains(gpu))
                .all(is_under_test)
        };
        let chosen = request
            .devices
            .iter()
            .map(|choices| choices.iter().find(serves).cloned());
        let chosen = chosen.collect::<Option<Vec<_>>>();
        chosen
            .map(|devices| {
                request
                    .manager
                    .assign(&devices.concat())
                    .map(|()| Vec::new())
            })
            .transpose()
    }

    /// Ends the void claims on the chosen GPUs, and rejects each GPU that is not free after all.
    /// Only now that the GPUs are locked is the ledger's answer final.
    fn clear_claims(&mut self, choice: &Choice) -> Result<bool> {
        let (gate, mut void) = (self.gate, Vec::new());
        let book = ledger::read(gate.system)?;
        for gpu in choice.gpus.iter().map(|gpu| gpu.address) {
            let status = || gate.status(&book, gpu, Horizon::Later);
            match (self.prospect(&book, gpu), book.slot(gpu).claim) {
                (Err(status), _) => drop(self.rejected.insert(gpu, *status)),
                (Ok(_), Some(_)) if gate.require_idle(gpu).is_err() => {
                    drop(self.rejected.insert(gpu, status()))
                }
                (Ok(_), Some(_)) => void.push(gpu),
                (Ok(_), None) => {}
            }
        }
        if !void.is_empty() {
            ledger::update(gate.system, |book| {
                (void.iter())
                    .for_each(|&gpu| gate.end_claim(book, gpu, "the VM's stop was not seen"))
            })?;
        }
        Ok(choice
            .gpus
            .iter()
            .all(|gpu| !self.rejected.contains_key(&gpu.address)))
    }

    /// Cleans the chosen GPUs and gives them to the VM. Returns `None` if a GPU was rejected.
    fn hand_over(&mut self, choice: &Choice) -> Result<Option<Vec<Status>>> {
        let (gate, request) = (self.gate, self.request);
        if !self.clear_claims(choice)? {
            return Ok(None);
        }
        let (book, companions) = (ledger::read(gate.system)?, &choice.functions);
        let mut due: Vec<_> = choice.gpus.iter().collect();
        if request.destination == Destination::Vfio {
            let mut present = due
                .iter()
                .filter(|gpu| gate.system.gpu(gpu.address).is_some());
            present.try_for_each(|gpu| {
                vfio::check_lendable(gate.function(gpu.address), companions, false)
            })?;
        }
        due.retain(|gpu| {
            book.identified(gpu.address).is_none() || !self.is_lent(&book, gpu.address)
        });
        let next = NextVm {
            companions,
            takes_display: true,
        };
        let obstacles = gate.clean(&due, next)?;
        let (gpus, homes) =
            ledger::update(gate.system, |book| self.claim(book, choice, &obstacles))?;
        let Some(homes) = homes else {
            self.rejected
                .extend(gpus.into_iter().map(|gpu| (gpu.address, gpu)));
            return Ok(None);
        };
        let mut each = gpus.iter().zip(&homes);
        let moved = each.try_for_each(|(gpu, homes)| {
            gate.deliver(gpu.address, homes, request.destination, companions)
        });
        if let Err(mut failure) = moved.and_then(|()| request.manager.assign(companions)) {
            failure.and_undoing(ledger::update(gate.system, |book| {
                (gpus.iter())
                    .for_each(|gpu| gate.end_claim(book, gpu.address, "the hand-over failed"))
            }));
            return Err(failure);
        }
        Ok(Some(gpus))
    }

    /// Claims all the chosen GPUs, and returns them with their earlier drivers. If some GPUs may not
    /// go to the VM, this claims none and returns only those.
    fn claim(
        &self,
        book: &mut Book,
        choice: &Choice,
        obstacles: &Obstacles,
    ) -> (Vec<Status>, Option<Vec<Vec<Home>>>) {
        let gate = self.gate;
        let judge = |gpu: &Locked| {
            let status = gate.status_after_cleaning(book, gpu.address, obstacles, Horizon::Now);
            let how = match status.state {
                State::Ready => Some("ready"),
                State::InUse => None,
                _ if self.is_lent(book, gpu.address) => Some("on loan"),
                _ => gate
                    .tolerates(book, &status)
                    .then_some("its verdict is unknown, which the settings allow"),
            };
            (status, how)
        };
        let (mut gpus, reasons): (Vec<_>, Vec<_>) = choice.gpus.iter().map(judge).unzip();
        if reasons.contains(&None) {
            let mut reasons = reasons.iter();
            gpus.retain(|_| reasons.next() == Some(&None));
            return (gpus, None);
        }
        let claim = gate.new_claim(self.request.guest, self.request.manager);
        let homes = (gpus.iter().zip(reasons.into_iter().flatten()))
            .map(|(gpu, how)| gate.record_claim(book, gpu.address, claim.clone(), how))
            .collect();
        (gpus, Some(homes))
    }

    /// Gives the host back any display that was taken for a VM which will not get it.
    fn return_displays(&self, choice: &Choice) {
        let gate = self.gate;
        let is_display = |gpu: &&Locked| {
            gate.system
                .gpu(gpu.address)
                .is_some_and(|gpu| chips::drives_display(&gpu))
        };
        for gpu in choice.gpus.iter().filter(is_display) {
            let homes = ledger::read(gate.system).map(|book| book.slot(gpu.address).homes);
            let was_hosts = homes.is_ok_and(|homes| {
                homes
                    .last()
                    .is_some_and(|home| !lookup::is_vfio(&home.driver))
            });
            if let Some(Err(failure)) = was_hosts.then(|| gate.unpark(gpu)) {
                gate.log(libc::LOG_ERR, &failure.message);
            }
        }
    }

    fn note_refusal(&self, gpus: &[Status], why: &Failure) {
        let kind = if self.gate.settings.log_only {
            "would_refuse"
        } else {
            "refuse"
        };
        // The refusal stands even if the ledger cannot record it.
        let _ = ledger::update(self.gate.system, |book| {
            for gpu in gpus {
                let text = &gpu.reason.as_ref().unwrap_or(why).message;
                book.log(gpu.address, kind, Some(self.request.guest), text);
            }
        });
    }

    /// Hands over GPUs that the gate would have refused. Nothing here may stop the VM.
    fn let_pass(&self, wanted: &[Address]) {
        let (gate, request) = (self.gate, self.request);
        let claim = gate.new_claim(request.guest, request.manager);
        for &gpu in wanted.iter().filter(|&&gpu| gate.system.gpu(gpu).is_some()) {
            let record = |book: &mut Book| match book.slot(gpu).claim {
                Some(other) if !self.is_void(&other) => None,
                _ => {
                    Some(gate.record_claim(book, gpu, claim.clone(), "not ready, in log-only mode"))
                }
            };
            let Some(homes) = ledger::update(gate.system, record).unwrap_or(Some(Vec::new()))
            else {
                continue;
            };
            if let Err(failure) = gate.deliver(gpu, &homes, request.destination, wanted) {
                gate.log(libc::LOG_ERR, &failure.message);
            }
        }
    }
}
