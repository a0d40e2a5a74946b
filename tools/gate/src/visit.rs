// SPDX-License-Identifier: GPL-2.0

//! One command's work on GPUs, from the start of any helper VM to the recording of the results.

use crate::absence;
use crate::gate::{sealed_steps, store_proof, Gate, Locked, Site};
use crate::hardware::Helper;
use crate::ledger::{self, book::Book};
use crate::seal::Seal;
use crate::sighting::{Sighting, AFTER_HELPER_FAULT};
use nvgsp::{remote::Fault, Address, GpuName};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::function::VFIO;
use nvgsp_host::parallel::concurrently;
use nvgsp_host::{chips, syslog};
use nvgsp_verdict::{Check, Finding, Look, Outcome, Reader, Report};
use nvgsp_vm::remote::{is_gb20x, Purpose, GB20X_WARNING};
use serde_json::Value;
use std::collections::BTreeMap;

/// Owns the helper VM, if the work needs one. Work runs once, unless it is given to
/// [`Visit::repeatable`].
pub struct Visit<'a> {
    site: Site<'a>,
    /// The helper VM must end before the locks are dropped, so this field comes first.
    helper: Option<Box<dyn Helper + 'a>>,
    locks: Vec<Locked>,
}

impl<'a> Visit<'a> {
    /// Begins work on the GPUs that the host's module holds.
    pub fn on_host(gate: &'a Gate<'a>) -> Self {
        Self {
            site: Site::new(gate, gate.system, BTreeMap::new()),
            helper: None,
            locks: Vec::new(),
        }
    }

    /// Boots a helper VM for the `named` GPUs and, with `idle`, for those that wait for a VM on
    /// vfio-pci or pci-stub.
    pub fn in_helper_vm(
        gate: &'a Gate<'a>,
        named: &[Address],
        idle: bool,
        purpose: Purpose,
    ) -> Result<Self> {
        let is_waiting = |book: &Book, gpu: &nvgsp::Gpu| {
            let is_on_vfio = gpu.driver().as_deref() == Some(VFIO);
            !chips::predates_gsp(gpu) && (is_on_vfio || absence::is_parked(book, gpu))
        };
        let read = || ledger::read(gate.system).unwrap_or_default();
        let (book, mut locks) = (read(), Vec::new());
        // The GPUs come in the order of their addresses, so two runs cannot wait for each other.
        for gpu in gate.system.gpus() {
            let (address, is_named) = (gpu.address(), named.contains(&gpu.address()));
            if !(is_named || idle && is_waiting(&book, &gpu)) {
                continue;
            }
            let lock = gate.lock(address)?;
            let is_free = |book: Book| {
                let is_unclaimed = book.slot(address).claim.is_none();
                is_unclaimed && is_waiting(&book, &gpu) && gate.require_idle(address).is_ok()
            };
            if !is_named && is_gb20x(&gpu) {
                let text = format!("{address} is left out unless --gpu names it: {GB20X_WARNING}");
                syslog::notice(gate.system, &text);
            } else if is_named || is_free(read()) {
                locks.push(lock);
            }
        }
        if locks.is_empty() && named.is_empty() {
            let hint = "`gspctl list` shows the GPUs, and --gpu ADDRESS takes one from its driver";
            return Err(Failure::new(Kind::NotFound, "no GPU is idle on vfio-pci").hint(hint));
        }
        let mut visit = Self::lending(gate, &locks.iter().collect::<Vec<_>>(), &[], purpose)?;
        visit.locks = locks;
        Ok(visit)
    }

    /// Boots a helper VM for GPUs whose locks the caller keeps until the visit has ended.
    pub(crate) fn lending(
        gate: &'a Gate<'a>,
        gpus: &[&Locked],
        companions: &[Address],
        purpose: Purpose,
    ) -> Result<Self> {
        let (system, mut lent) = (gate.system, BTreeMap::new());
        // If the ledger cannot be written, the verdicts will say so.
        let _ = ledger::update(system, |book| {
            for gpu in gpus.iter().map(|gpu| gpu.address) {
                lent.insert(gpu, sealed_steps(book, gpu, &Seal::of(system, gpu)));
                book.slot_mut(gpu).proof = None;
            }
        });
        gpus.iter()
            .for_each(|gpu| _ = lent.entry(gpu.address).or_default());
        let files: Vec<_> = gpus.iter().map(|gpu| (gpu.address, &gpu.file)).collect();
        let helper = gate
            .hardware
            .start_helper(system, &files, companions, purpose)?;
        Ok(Self {
            site: Site::new(gate, helper.system(), lent),
            helper: Some(helper),
            locks: Vec::new(),
        })
    }

    pub fn site(&self) -> &Site<'a> {
        &self.site
    }

    /// Runs `work`. If the helper VM fails meanwhile, this says so and runs `work` once more, with a
    /// helper VM for each GPU.
    pub fn repeatable<T>(&self, work: impl Fn(&Site<'a>) -> T) -> T {
        let first = work(&self.site);
        match self.helper.as_ref().is_some_and(|helper| helper.isolate()) {
            true => work(&self.site),
            false => first,
        }
    }

    /// Notes that the helper VM's GPUs have been changed, so that they are checked again.
    pub fn expire_checks(&self) {
        (self.site.unsealed().values_mut()).for_each(|steps| steps.checked = false);
    }

    /// Ends the helper VM, and returns the faults that only the host has seen.
    pub fn finish(mut self) -> Result<Vec<(Address, Fault)>> {
        self.end_helper()
    }

    /// Ends the helper VM, and seals the proof of each GPU that has come back without a fault.
    fn end_helper(&mut self) -> Result<Vec<(Address, Fault)>> {
        let Some(helper) = self.helper.take() else {
            return Ok(Vec::new());
        };
        let (faults, system) = (helper.finish()?, self.site.gate.system);
        let is_sound = |gpu| {
            faults
                .iter()
                .all(|(at, fault)| *at != gpu || fault.corrected)
        };
        let lent = std::mem::take(&mut *self.site.unsealed());
        // Without this write the GPUs have no proof, which is the safe outcome.
        let _ = ledger::update(system, |book| {
            for (gpu, steps) in lent.into_iter().filter(|(gpu, _)| is_sound(*gpu)) {
                store_proof(book, gpu, Seal::of(system, gpu), steps);
            }
        });
        Ok(faults)
    }

    /// Ends the helper VM, and then gives and records the verdict on each sighting.
    pub(crate) fn conclude(mut self, sightings: Vec<Sighting>, look: Look) -> Result<Vec<Report>> {
        let lent = self.site.unsealed().clone();
        let faults = self.end_helper()?;
        let judge = |mut sighting: Sighting| {
            if let Some(gpu) = sighting.address.filter(|gpu| lent.contains_key(gpu)) {
                sighting.seal = Seal::of(self.site.gate.system, gpu);
                sighting.report.checks.extend(host_check(&faults, gpu));
            }
            self.site.judge(&sighting, look)
        };
        Ok(sightings.into_iter().map(judge).collect())
    }

    /// Returns the GPUs that a check covers when the user names none.
    pub fn expected(&self) -> Vec<GpuName> {
        let book = ledger::read(self.site.gate.system).unwrap_or_default();
        absence::expected(&self.site.system, &book)
    }

    /// Checks these GPUs side by side, and ends the visit.
    pub fn check(self, names: &[GpuName], look: Look) -> Result<Vec<Report>> {
        let wake = look.reader != Reader::Monitor;
        let sight = |site: &Site<'_>| concurrently(names, |&name| site.sight(name, look, wake));
        let site = &self.site;
        let repair = |first: &Sighting| site.repair_and_sight(first, look);
        let sightings = match &self.helper {
            _ if !look.repair => self.repeatable(sight),
            // The reading may have to be repeated, so no repair begins before it has ended.
            Some(_) => concurrently(&self.repeatable(sight), repair),
            // A GPU that hangs must not delay the repair of another.
            None => concurrently(names, |&name| repair(&site.sight(name, look, wake))),
        };
        self.conclude(sightings, look)
    }
}

impl Site<'_> {
    /// Repairs a GPU if its `first` sighting calls for that, and returns the sighting to report.
    fn repair_and_sight(&self, first: &Sighting, look: Look) -> Sighting {
        if !first.is_observed() {
            return first.clone();
        }
        // Changes are told only once, and the user sees only the last report.
        let quiet = Look {
            reader: Reader::Monitor,
            strict: false,
            ..look
        };
        let report = self.judge(first, quiet);
        let repaired = self.repair(&report);
        let mut last = match repaired {
            Some(_) => self.sight(report.gpu, look, true),
            None => first.clone(),
        };
        let accepted = report
            .checks
            .into_iter()
            .filter(|check| check.name == "accept");
        last.report.checks.extend(accepted.chain(repaired));
        last
    }
}

/// Returns the check `host`, if the host saw a fault around `gpu`.
fn host_check(faults: &[(Address, Fault)], gpu: Address) -> Option<Check> {
    let own = faults
        .iter()
        .filter(|(at, _)| *at == gpu)
        .map(|(_, fault)| fault);
    let worst = own.clone().min_by_key(|fault| fault.corrected)?;
    let outcome = if worst.corrected {
        Outcome::Warn
    } else {
        Outcome::Unknown
    };
    let texts: Value = own.map(|fault| fault.text.as_str()).collect();
    Some(
        Finding::ok(texts)
            .but(outcome, &worst.text, AFTER_HELPER_FAULT)
            .of("host"),
    )
}
