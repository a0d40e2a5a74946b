// SPDX-License-Identifier: GPL-2.0

//! What the ledger holds about each GPU and about each PCI address. Each type is stored as JSON.

use crate::seal::{Presence, Seal};
use nvgsp::{Address, Uuid};
use nvgsp_host::wipe;
use nvgsp_verdict::{facts::Epoch, Record, Verdict};
use serde::{Deserialize, Serialize};
use serde_json::Value;
use std::collections::BTreeMap;
use std::ops::RangeInclusive;

/// The key of an [`Entry`].
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Key {
    Gpu(Uuid),
    /// The GPU at an address, while its UUID is not known. This entry joins the GPU's own entry
    /// once the UUID has been read.
    Unidentified(Address),
}

impl Key {
    pub fn parse(text: &str) -> Option<Self> {
        let address = || Address::parse(text).map(Self::Unidentified);
        Uuid::parse(text).map(Self::Gpu).or_else(address)
    }

    pub fn uuid(self) -> Option<Uuid> {
        match self {
            Self::Gpu(uuid) => Some(uuid),
            Self::Unidentified(_) => None,
        }
    }
}

impl std::fmt::Display for Key {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Gpu(uuid) => uuid.fmt(f),
            Self::Unidentified(address) => address.fmt(f),
        }
    }
}

/// The result of the last check of a GPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct LastVerdict {
    /// The verdict as it is without `strict`.
    pub verdict: Verdict,
    /// Seconds since 1970, or 0 if the time is not known.
    pub time: u64,
    /// One line for each warning or failure.
    pub findings: Vec<String>,
    /// The whole report, as `gspctl --json check` prints it.
    pub report: Value,
}

/// What stays true of a GPU across reboots, and when the GPU moves to another slot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Entry {
    /// Where the GPU was last identified, unless another GPU has been found there since.
    pub address: Option<String>,
    pub serial: Option<String>,
    pub record: Record,
    /// How the record was damaged, and where the damaged data was kept.
    pub damage: Option<String>,
    /// The operator has confirmed that the GPU was taken out of the host.
    pub removed: bool,
    pub verdict: Option<LastVerdict>,
    /// The findings that gave the verdict `replace`. Only an operator clears them.
    pub condemned: Option<String>,
    /// How the operator's test failed. Only an operator clears the failure.
    pub failed_test: Option<String>,
    /// The operator's reason for taking the GPU out of service.
    pub disabled: Option<String>,
    /// The maintenance VM that may have the GPU although the GPU is not fit.
    pub lent_to: Option<String>,
    /// Why the GPU needs a successful wipe before its next VM, whatever the settings say.
    pub wipe_owed: Option<String>,
    /// Data has survived the GPU's last conclusive wipe, so the gate's next wipe overwrites VRAM.
    pub overwrite_owed: bool,
    /// The ranges of VRAM in which a marker has ever survived. Every wipe samples them densely.
    pub suspect_ranges: Vec<RangeInclusive<u64>>,
    /// The time of the latest Xid of each number that the history has, in nanoseconds.
    pub xids: BTreeMap<u32, u64>,
    /// The driver's count of resets when the history last took note of it.
    pub epoch: Option<Epoch>,
}

impl Entry {
    /// Returns whether only an operator can return the GPU to service.
    pub fn is_barred(&self) -> bool {
        self.condemned.is_some() || self.failed_test.is_some() || self.disabled.is_some()
    }

    /// Returns whether the ledger knows of a reason to keep the GPU from VMs.
    pub fn is_suspect(&self) -> bool {
        let record = &self.record;
        let needs_reset = record.verdict >= Some(Verdict::Reset) || !record.debts.is_empty();
        self.is_barred() || self.wipe_owed.is_some() || record.damaged || needs_reset
    }

    /// Adds what was noted about the GPU while its UUID was not known.
    pub fn absorb(&mut self, unidentified: Self) {
        let fill = |own: &mut Option<String>, other| *own = own.take().or(other);
        fill(&mut self.failed_test, unidentified.failed_test);
        fill(&mut self.disabled, unidentified.disabled);
        fill(&mut self.lent_to, unidentified.lent_to);
        fill(&mut self.wipe_owed, unidentified.wipe_owed);
        self.overwrite_owed |= unidentified.overwrite_owed;
        self.add_suspect_ranges(&unidentified.suspect_ranges);
    }

    pub fn add_suspect_ranges(&mut self, ranges: &[RangeInclusive<u64>]) {
        self.suspect_ranges = wipe::merge_suspects(&[&self.suspect_ranges, ranges].concat());
    }
}

/// A VM's hold on a GPU.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Claim {
    pub guest: String,
    /// The name of the [`Manager`](crate::Manager) that made the claim.
    pub manager: String,
    /// When the claim was made, in seconds since the host booted.
    pub uptime: u64,
}

/// The steps of a cleaning that have succeeded.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Steps {
    pub tested: bool,
    pub wiped: bool,
    /// An operator has let the GPU go without a wipe.
    pub wipe_waived: bool,
    pub checked: bool,
}

/// Steps that count for as long as the GPU keeps the binding in `seal`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Proof {
    pub seal: Seal,
    pub steps: Steps,
}

/// A function's driver and `driver_override` before the gate took the function.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Home {
    pub address: String,
    pub driver: String,
    pub driver_override: String,
}

/// A wipe that did not end with `cleared`.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct FailedWipe {
    /// Data was seen to survive. Otherwise the wipe had no result.
    pub survived: bool,
    pub summary: String,
}

/// What is true of the device at an address. A reboot or a hot-plug ends all of it.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slot {
    pub presence: Option<Presence>,
    /// The [`Key`] of the GPU, once nvgsp has identified the GPU.
    pub key: Option<String>,
    pub claim: Option<Claim>,
    /// A starting VM that may take the GPU. Only the log-only mode sets this.
    pub expected: Option<Claim>,
    pub proof: Option<Proof>,
    /// The GPU's last verdict was given here, and no VM has been given the GPU since.
    pub judged: bool,
    pub failed_wipe: Option<FailedWipe>,
    /// Why the last cleaning could not begin or end.
    pub obstacle: Option<String>,
    /// The id of the process that is cleaning the GPU.
    pub cleaner: Option<u32>,
    /// That process is running the operator's test.
    pub testing: bool,
    pub homes: Vec<Home>,
}
