// SPDX-License-Identifier: GPL-2.0

//! `libvirt-hook`: checks a guest's GPUs for `packaging/libvirt-hook`.
//!
//! libvirt calls `prepare` before it detaches a managed GPU and `release` after it has reattached
//! it, so nvgsp holds the GPU both times and nothing here moves one. libvirt waits meanwhile with
//! the guest locked, so a call to it would never return.

mod domain;
#[cfg(test)]
mod tests;

use crate::select::Selector;
use crate::{input, output::Output};
use clap::{Args, ValueEnum};
use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::{function::VFIO, lookup, permanent, syslog};
use nvgsp_verdict::{Look, Reader, Report, Verdict};
use serde_json::json;
use std::path::Path;

#[derive(Args)]
pub struct Hook {
    /// The guest's name; its XML is on standard input
    guest: String,
    /// libvirt's operation
    phase: Phase,
    /// What to do about a GPU whose verdict is unknown
    #[arg(long, default_value = "refuse")]
    unknown: Unknown,
    /// Let any warning make the verdict unknown
    #[arg(long)]
    strict: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Phase {
    Prepare,
    Release,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Unknown {
    Refuse,
    Warn,
}

/// The GPUs that nvgsp holds or should hold. Being with vfio-pci does not make one ours.
fn ours(system: &System) -> Vec<Address> {
    let driver = |address| system.gpu(address).and_then(|gpu| gpu.driver());
    let mut addresses = lookup::ours(system);
    addresses.retain(|&gpu| driver(gpu).as_deref() != Some(VFIO) || permanent::is_own(system, gpu));
    addresses
}

fn examine(system: &System, addresses: &[Address], strict: bool) -> Vec<Report> {
    let look = Look {
        strict,
        ..Look::by(Reader::Hook)
    };
    let names: Vec<_> = addresses.iter().copied().map(Selector::Address).collect();
    nvgsp_verdict::examine_all(system, &names, look)
}

impl Hook {
    pub fn run(&self, system: &System) -> Result<Output> {
        let xml = input::read(Path::new("-"));
        let outcome = self.select(system, xml).and_then(|addresses| {
            let reports = examine(system, &addresses, self.strict);
            self.conclude(system, &reports)
        });
        outcome.inspect_err(|failure| self.log(system, libc::LOG_ERR, &failure.message))
    }

    /// Those of the guest's devices that are nvgsp's.
    fn select(&self, system: &System, xml: Result<Vec<u8>>) -> Result<Vec<Address>> {
        let mut gpus = ours(system);
        if !gpus.is_empty() {
            let devices = domain::host_devices(&xml?).map_err(|why| {
                Failure::new(Kind::Usage, format!("cannot read the guest's XML: {why}"))
                    .hint("give the XML of a libvirt domain on standard input")
            })?;
            gpus.retain(|gpu| devices.contains(gpu));
        }
        Ok(gpus)
    }

    /// libvirt shows a hook's output only if it fails, so each verdict goes to the system's log.
    fn log(&self, system: &System, priority: i32, text: &str) {
        let when = match self.phase {
            Phase::Prepare => "before",
            Phase::Release => "after",
        };
        let line = format!("{when} guest {}: {text}", self.guest);
        syslog::send(system, priority, &line);
    }

    fn refuses(&self, verdict: Verdict) -> bool {
        let tolerated = verdict == Verdict::Unknown && self.unknown == Unknown::Warn;
        self.phase == Phase::Prepare && verdict != Verdict::Ok && !tolerated
    }

    fn conclude(&self, system: &System, reports: &[Report]) -> Result<Output> {
        let is_unfit = |report: &&Report| report.verdict.is_some_and(|v| self.refuses(v));
        let (unfit, others): (Vec<_>, Vec<_>) = reports.iter().partition(is_unfit);
        for report in others {
            let priority = match report.verdict {
                None | Some(Verdict::Ok) if report.findings().is_empty() => libc::LOG_INFO,
                None | Some(Verdict::Ok | Verdict::Unknown) => libc::LOG_WARNING,
                Some(Verdict::Reset | Verdict::Replace) => libc::LOG_ERR,
            };
            self.log(system, priority, &report.summary());
        }

        let worst = unfit.iter().filter_map(|report| report.verdict).max();
        if let Some(kind) = worst.and_then(|verdict| verdict.kind()) {
            let summaries: Vec<_> = unfit.iter().map(|report| report.summary()).collect();
            let message = format!("refused, as a GPU is not fit: {}", summaries.join("; "));
            return Err(Failure::new(kind, message).hint("`gspctl check` says more"));
        }
        let gpus: Vec<_> = reports.iter().map(Report::json).collect();
        let lines: Vec<_> = reports.iter().map(Report::summary).collect();
        Ok(Output::new(json!({ "gpus": gpus }), lines.join("\n")))
    }
}
