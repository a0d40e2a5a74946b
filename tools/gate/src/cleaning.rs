// SPDX-License-Identifier: GPL-2.0

//! Cleans GPUs: runs the operator's test, repairs, wipes and checks, as far as each step is due.
//!
//! Each step leaves its proof in the ledger only once the step has succeeded. A cleaning that is
//! killed therefore leaves the GPU dirty, and the next cleaning does what is missing.

use crate::gate::{store_proof, Gate, Locked, Site};
use crate::ledger::entry::Steps;
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use crate::sighting::Sighting;
use crate::status::{Horizon, State};
use crate::visit::Visit;
use nvgsp::{Address, GpuName};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::parallel::concurrently;
use nvgsp_host::preflight::NextVm;
use nvgsp_host::unsupported;
use nvgsp_verdict::{Finding, Look, Reader};
use std::collections::BTreeMap;

/// The GPUs that could not be cleaned at all, each with the cause.
pub(crate) type Obstacles = BTreeMap<Address, Failure>;

/// How a GPU came through the steps before its check.
enum Prepared {
    OnHost,
    ForHelper,
    /// nvgsp could not start the GPU.
    Failed(Box<Sighting>),
}

impl Gate<'_> {
    /// Cleans these GPUs side by side, with one helper VM for all that need it.
    ///
    /// # Errors
    ///
    /// Fails if the ledger cannot be written, or if a signal has interrupted the work.
    pub(crate) fn clean(&self, gpus: &[&Locked], next: NextVm<'_>) -> Result<Obstacles> {
        let mut obstacles = self.clean_once(gpus, next)?;
        // A helper VM that was not started for an overwrite leaves the overwrite to a second one.
        let (book, mut unwiped) = (ledger::read(self.system)?, gpus.to_vec());
        unwiped.retain(|gpu| {
            !obstacles.contains_key(&gpu.address) && self.awaits_overwrite(&book, gpu.address)
        });
        if !unwiped.is_empty() {
            obstacles.extend(self.clean_once(&unwiped, next)?);
        }
        if self.settings.test.is_some() {
            // The test is skipped for a GPU that is barred, but the GPU may turn out to be another.
            let book = ledger::read(self.system)?;
            let mut untested = gpus.to_vec();
            untested.retain(|gpu| {
                let is_dirty = self.status(&book, gpu.address, Horizon::Now).state == State::Dirty;
                is_dirty && !obstacles.contains_key(&gpu.address)
            });
            obstacles.extend(self.clean_once(&untested, next)?);
        }
        Ok(obstacles)
    }

    fn clean_once(&self, gpus: &[&Locked], next: NextVm<'_>) -> Result<Obstacles> {
        let book = ledger::read(self.system)?;
        let is_ready = |gpu| self.status(&book, gpu, Horizon::Later).state == State::Ready;
        let (mut ready, due): (Vec<&Locked>, Vec<_>) =
            gpus.iter().partition(|gpu| is_ready(gpu.address));
        // A fault can strike a GPU that waits on nvgsp, and checking that GPU costs no boot.
        ready.retain(|gpu| self.function(gpu.address).is_bound_to(nvgsp::DRIVER));
        let mut obstacles = Obstacles::new();
        let mut prepared: Vec<_> = ready
            .into_iter()
            .map(|gpu| (gpu, Prepared::OnHost))
            .collect();
        if !due.is_empty() {
            ledger::update(self.system, |book| {
                due.iter().for_each(|gpu| self.begin(book, gpu.address))
            })?;
        }
        let results = concurrently(&due, |gpu| self.prepare(&book, gpu, next));
        for (&gpu, result) in due.iter().zip(results) {
            match result {
                Ok(outcome) => prepared.push((gpu, outcome)),
                Err(failure) => drop(obstacles.insert(gpu.address, failure)),
            }
        }
        let worked = self.work(prepared, next, &mut obstacles);
        if !due.is_empty() {
            ledger::update(self.system, |book| {
                (due.iter())
                    .for_each(|gpu| self.end(book, gpu.address, obstacles.get(&gpu.address)))
            })?;
        }
        worked.map(|()| obstacles)
    }

    fn begin(&self, book: &mut Book, address: Address) {
        self.note_homes(book, address);
        // From here on, any proof counts for a hand-over, so proof that a VM could have undone goes.
        let steps = self.proven(book, address, Horizon::Later);
        store_proof(book, address, Seal::of(self.system, address), steps);
        let slot = book.slot_mut(address);
        (slot.cleaner, slot.testing, slot.obstacle) = (Some(std::process::id()), false, None);
        (slot.judged, slot.failed_wipe) = (false, None);
    }

    fn end(&self, book: &mut Book, address: Address, obstacle: Option<&Failure>) {
        let slot = book.slot_mut(address);
        (slot.cleaner, slot.testing) = (None, false);
        let is_ready =
            |book: &Book, horizon| self.status(book, address, horizon).state == State::Ready;
        let is_clean = is_ready(book, Horizon::Now);
        let unkept = "it was cleaned, but pci-stub is not available to keep VMs from it";
        let unkept = (is_clean && !is_ready(book, Horizon::Later)).then(|| unkept.to_owned());
        let text = obstacle
            .map(|why| format!("it could not be cleaned: {why}"))
            .or(unkept);
        if is_clean {
            book.entry_at(address).lent_to = None;
        }
        let state = self.status(book, address, Horizon::Later).state;
        book.log(
            address,
            "clean",
            None,
            text.as_deref().unwrap_or(state.name()),
        );
        book.slot_mut(address).obstacle = text;
    }

    /// Runs the operator's test if it is due, and moves the GPU to where it will be checked.
    fn prepare(&self, book: &Book, gpu: &Locked, next: NextVm<'_>) -> Result<Prepared> {
        let address = gpu.address;
        if let Some(refusal) = self
            .system
            .gpu(address)
            .as_ref()
            .and_then(unsupported::by_id)
        {
            return Err(refusal);
        }
        self.require_idle(address)?;
        let mut steps = self.proven(book, address, Horizon::Later);
        let is_due = self.needs_test(steps) && !book.occupant(address).is_barred();
        if let (Some(command), true) = (&self.settings.test, is_due) {
            self.guard(address, next)?;
            steps = Steps {
                tested: self.test(gpu, command, next.companions)?,
                ..Steps::default()
            };
        }
        match self.take(gpu, next, steps) {
            Ok(()) if self.uses_helper(address) => Ok(Prepared::ForHelper),
            Ok(()) => Ok(Prepared::OnHost),
            Err(why) if why.kind == Kind::Unhealthy => {
                let sighting = Sighting::failed(address, Finding::unknown("unbound", &why));
                Ok(Prepared::Failed(sighting.into()))
            }
            Err(why) => Err(why),
        }
    }

    /// Repairs, wipes and checks the `prepared` GPUs, and records the results.
    fn work(
        &self,
        mut prepared: Vec<(&Locked, Prepared)>,
        next: NextVm<'_>,
        obstacles: &mut Obstacles,
    ) -> Result<()> {
        let lent = prepared
            .iter()
            .filter(|(_, how)| matches!(how, Prepared::ForHelper));
        let lent: Vec<_> = lent.map(|(gpu, _)| *gpu).collect();
        let start = || Visit::lending(self, &lent, next.companions, self.helper_purpose(&lent)?);
        let started = (!lent.is_empty()).then(start);
        let visit = match started {
            Some(Ok(visit)) => visit,
            Some(Err(why)) => {
                nvgsp_vm::interrupt::check().map_err(|_| why.clone())?;
                obstacles.extend(lent.iter().map(|gpu| (gpu.address, why.clone())));
                prepared.retain(|(gpu, _)| !obstacles.contains_key(&gpu.address));
                Visit::on_host(self)
            }
            None => Visit::on_host(self),
        };
        let sightings = visit.repeatable(|site| {
            concurrently(&prepared, |(gpu, how)| match how {
                Prepared::Failed(sighting) => Ok((**sighting).clone()),
                _ => site.repair_and_wipe(gpu.address),
            })
        });
        let sightings = sightings.into_iter().collect::<Result<_>>()?;
        let reports = visit.conclude(sightings, Look::by(Reader::Hook))?;
        // A verdict that the ledger could not take must not leave an older one in force.
        let mut checks = reports.iter().flat_map(|report| &report.checks);
        match checks.find(|check| check.name == "record" && check.finding.value == "unavailable") {
            Some(check) => Err(Failure::new(
                Kind::Unhealthy,
                check.finding.detail.clone().unwrap_or_default(),
            )),
            None => Ok(()),
        }
    }
}

impl Site<'_> {
    /// Repairs and wipes a GPU as far as that is due, and returns the GPU as the next VM will get it.
    fn repair_and_wipe(&self, address: Address) -> Result<Sighting> {
        let (gate, name, quiet) = (
            self.gate,
            GpuName::Address(address),
            Look::by(Reader::Monitor),
        );
        let needs_wipe =
            |book: &Book| gate.needs_wipe(&book.occupant(address), self.steps(book, address));
        let book = ledger::read(gate.system)?;
        let is_settled = self.steps(&book, address).checked && !needs_wipe(&book);
        let first = self.sight(name, quiet, !is_settled);
        if !first.is_observed() || is_settled && !gate.settings.repair {
            return Ok(first);
        }
        // This records the GPU's faults before a reset takes their signs away.
        let report = self.judge(&first, quiet);
        let book = ledger::read(gate.system)?;
        let may_change = book.occupant(address).disabled.is_none();
        let repaired = (may_change && gate.settings.repair).then(|| self.repair(&report));
        let gpu = self
            .system
            .gpu(address)
            .filter(|_| may_change && needs_wipe(&book));
        let (repaired, wiped) = (
            repaired.flatten(),
            gpu.map(|gpu| self.wipe_for_next_vm(&gpu)).transpose()?,
        );
        let mut last = match repaired.is_some() || wiped.is_some() {
            true => self.sight(name, quiet, true),
            false => first,
        };
        last.report.checks.extend(repaired);
        Ok(last)
    }
}
