// SPDX-License-Identifier: GPL-2.0

//! The policy of both hooks: which GPUs are theirs, what they log, and when they refuse a guest.

use crate::output::Output;
use clap::{Args, ValueEnum};
use nvgsp::{Address, System};
use nvgsp_host::dirty::{self, Card};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::{chips, function::VFIO, lookup, permanent, syslog};
use nvgsp_verdict::{Report, Verdict};
use serde_json::json;

#[derive(Args, Clone, Copy)]
pub struct Policy {
    /// What to do about a GPU whose verdict is unknown
    #[arg(long, default_value = "refuse")]
    pub unknown: Unknown,
    /// Let any warning make the verdict unknown
    #[arg(long)]
    pub strict: bool,
    /// Mark a guest's GPUs as dirty, and wipe them when it stops
    #[arg(long)]
    pub wipe: bool,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Unknown {
    Refuse,
    Warn,
}

/// Makes a failure stop the guest. The script takes other exit codes for a broken gspctl.
pub fn refusal(failure: Failure) -> Failure {
    Failure {
        kind: Kind::Unhealthy,
        ..failure
    }
}

#[derive(Clone, Copy)]
pub struct Gate<'a> {
    pub system: &'a System,
    pub guest: &'a str,
    pub starting: bool,
    pub policy: Policy,
    /// Whether a throw-away guest judges the GPUs that the module does not hold.
    pub vm: bool,
}

impl Gate<'_> {
    /// The GPUs that are ours to judge. Without `vm`, being with vfio-pci does not make one so.
    pub fn ours(&self) -> Vec<Address> {
        let system = self.system;
        let driver = |address| system.gpu(address).and_then(|gpu| gpu.driver());
        let mut addresses = lookup::ours(system);
        addresses
            .retain(|&gpu| driver(gpu).as_deref() != Some(VFIO) || permanent::is_own(system, gpu));
        let mut others = system.gpus();
        others.retain(|gpu| (self.vm && !chips::predates_gsp(gpu)) || self.is_dirty(gpu.address()));
        addresses.extend(others.iter().map(|gpu| gpu.address()));
        addresses.sort();
        addresses.dedup();
        addresses
    }

    /// Marks that cannot be read count when a card is about to be handed out, and not here.
    pub fn is_dirty(&self, gpu: Address) -> bool {
        dirty::is_marked(self.system, Card::at(self.system, gpu)).unwrap_or(false)
    }

    /// A guest whose GPUs could not be looked at counts as one with the verdict unknown.
    pub fn not_judged(&self, failure: Failure) -> Result<Output> {
        // Nor could they be marked.
        if self.refuses(Verdict::Unknown) || (self.starting && self.policy.wipe) {
            return Err(refusal(failure));
        }
        self.log(libc::LOG_WARNING, &failure.to_string());
        Ok(Output::new(json!({ "gpus": [] }), failure.to_string()))
    }

    /// libvirt shows a hook's output only if it fails, so each verdict goes to the system's log.
    pub fn log(&self, priority: i32, text: &str) {
        let when = if self.starting { "before" } else { "after" };
        syslog::send(
            self.system,
            priority,
            &format!("{when} guest {}: {text}", self.guest),
        );
    }

    fn refuses(&self, verdict: Verdict) -> bool {
        let tolerated = verdict == Verdict::Unknown && self.policy.unknown == Unknown::Warn;
        self.starting && verdict != Verdict::Ok && !tolerated
    }

    pub fn conclude(&self, reports: &[Report]) -> Result<Output> {
        let is_unfit = |report: &&Report| report.verdict.is_some_and(|v| self.refuses(v));
        let (unfit, others): (Vec<_>, Vec<_>) = reports.iter().partition(is_unfit);
        for report in others {
            let priority = match report.verdict {
                None | Some(Verdict::Ok) if report.findings().is_empty() => libc::LOG_INFO,
                None | Some(Verdict::Ok | Verdict::Unknown) => libc::LOG_WARNING,
                Some(Verdict::Reset | Verdict::Replace) => libc::LOG_ERR,
            };
            self.log(priority, &report.summary());
        }

        let worst = unfit.iter().filter_map(|report| report.verdict).max();
        if let Some(kind) = worst.and_then(|verdict| verdict.kind()) {
            let summaries: Vec<_> = unfit.iter().map(|report| report.summary()).collect();
            let message = format!("refused, as a GPU is not fit: {}", summaries.join("; "));
            let vm = if self.vm { "--vm " } else { "" };
            return Err(Failure::new(kind, message).hint(format!("`gspctl {vm}check` says more")));
        }
        let gpus: Vec<_> = reports.iter().map(Report::json).collect();
        let lines: Vec<_> = reports.iter().map(Report::summary).collect();
        Ok(Output::new(json!({ "gpus": gpus }), lines.join("\n")))
    }
}
