// SPDX-License-Identifier: GPL-2.0

//! A GPU's record: what gspctl stores between checks about the GPU's intended state and its faults.

use crate::facts::{on_or_off, Epoch, Facts, NoValue, Past, Reading, ECC_MODE};
use crate::report::{Check, Outcome, Verdict};
use crate::time::DAY;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use std::collections::{BTreeMap, BTreeSet};

/// The number of corrected errors in one day above which gspctl warns.
pub const SURGE: u64 = 10_000;
/// The most crash times that a record keeps, to limit its size. A GPU is unfit long before that.
const MOST_CRASHES: usize = 1000;
const MOST_REPAIRS: usize = 100;

/// The GPU's ECC modes and lifetime counts at the time of one check.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Snapshot {
    pub time: String,
    pub values: Map<String, Value>,
}

/// The settings and the NVLinks that a GPU is expected to have. Unreadable values are left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Intent {
    pub settings: BTreeMap<String, String>,
    /// A mask with one bit for each NVLink that is expected to be up.
    pub nvlinks: Option<u64>,
}

/// The PCIe link properties that the user has accepted. They apply only while the GPU stays in the
/// same slot.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Slot {
    pub lanes: Option<u64>,
    pub generation: Option<u64>,
    /// The names of the PCIe error counters that are accepted as non-zero.
    pub noise: BTreeSet<String>,
}

/// The past errors and repairs that the user has accepted, and that no longer cause a warning.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Forgiven {
    pub wear: BTreeMap<String, u64>,
    /// The times of the accepted crashes that the driver still lists.
    pub crashes: BTreeSet<u64>,
    pub recoveries: u64,
}

/// A reset that the GPU still needs. It is stored because rebooting the firmware or reloading the
/// driver would erase the symptom without fixing the fault.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Debt {
    pub detail: String,
    pub epoch: Epoch,
    /// Whether only a reboot of the host clears the fault.
    #[serde(default)]
    pub reboot: bool,
}

/// The lifetime count of corrected errors, and when it was read, in seconds since 1970.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct Mark {
    time: u64,
    corrected: u64,
}

/// The board's lifetime count of uncorrected ECC errors, and how much of it a reset has dealt with.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Uncorrected {
    /// The count at the last verified reset, or at the first check.
    pub baseline: u64,
    /// The count at the last check.
    pub latest: u64,
    /// The period between resets in which the last check took place.
    epoch: Epoch,
}

impl Uncorrected {
    /// Returns whether the GPU has not been reset since these counts were taken.
    pub fn is_current(&self, past: &Past) -> bool {
        !past.epoch.is_after(&self.epoch)
    }
}

/// Everything that gspctl stores about one GPU between checks.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Record {
    /// The PCI address at which the GPU was last seen, or `None` if it was removed on purpose.
    pub address: Option<String>,
    pub name: Option<String>,
    /// The verdict of the last check.
    pub verdict: Option<Verdict>,
    /// Each setting as it was first seen.
    pub first: Intent,
    pub accepted: Intent,
    pub slot: Slot,
    pub forgiven: Forgiven,
    /// The highest value that each lifetime count has had.
    pub wear: BTreeMap<String, u64>,
    /// The times of the firmware's crashes, in nanoseconds since 1970. The time identifies a crash.
    pub crashes: BTreeSet<u64>,
    /// When a fault that needed a reset was last found cured, in seconds since 1970.
    pub repairs: Vec<u64>,
    /// The resets that the GPU still needs, by the name of the check that asked for each.
    pub debts: BTreeMap<String, Debt>,
    pub uncorrected: Option<Uncorrected>,
    /// The fatal NVLink errors that a repair has shown to be history, because no reset clears them.
    pub old_nvlink_errors: u64,
    pub mark: Option<Mark>,
    /// The highest number of corrected errors in one day, if that exceeded [`SURGE`].
    pub surge: Option<u64>,
    /// Whether this record was started afresh because the previous record was damaged.
    pub damaged: bool,
    /// The values at the last check by a user or a hook.
    pub seen: Option<Snapshot>,
    /// The values at the last check by a user.
    pub reported: Option<Snapshot>,
}

impl Record {
    /// Upgrades a record of version 1, which has only the two snapshots. The values of the user's
    /// last check become the values that were first seen.
    pub fn migrate(&mut self) {
        let Some((seen, reported)) = self.seen.as_ref().zip(self.reported.as_ref()) else {
            return;
        };
        let mut modes = ["ecc_mode_after_reset", "ecc_mode"].into_iter();
        if let Some(mode) = modes.find_map(|key| reported.values.get(key)?.as_str()) {
            self.first.settings.insert(ECC_MODE.into(), mode.into());
        }
        for (key, value) in reported.values.iter().chain(&seen.values) {
            if let Some(count) = value.as_u64() {
                raise(&mut self.wear, key, count);
            }
        }
    }

    /// Returns the intended value of a setting, and whether the user accepted that value
    /// explicitly.
    pub fn intended(&self, key: &str) -> Option<(&str, bool)> {
        let accepted = self.accepted.settings.get(key);
        let value = accepted.or(self.first.settings.get(key))?;
        Some((value, accepted.is_some()))
    }

    /// Changes the intended value of a setting, without changing whether it counts as accepted.
    pub fn intend(&mut self, key: &str, value: &str) {
        if let Some(accepted) = self.accepted.settings.get_mut(key) {
            *accepted = value.into();
        }
        self.first.settings.insert(key.into(), value.into());
    }

    /// Records that the operator has chosen an ECC mode, so that the change does not count as
    /// drift.
    pub fn intend_ecc_mode(&mut self, on: bool) {
        self.intend(ECC_MODE, on_or_off(on));
    }

    /// Records that a reset has cured a fault. `now` is in seconds since 1970.
    pub(crate) fn note_repair(&mut self, now: u64) {
        if self.repairs.len() < MOST_REPAIRS {
            self.repairs.push(now);
        } else if let Some(oldest) = self.repairs.first_mut() {
            *oldest = now;
        }
        self.repairs.sort_unstable();
    }

    /// Returns how much of a lifetime count the user has accepted.
    pub fn forgiven(&self, key: &str) -> u64 {
        self.forgiven.wear.get(key).copied().unwrap_or(0)
    }

    /// Records the GPU's address and name. If the GPU has moved to another slot, this discards what
    /// was seen and accepted about its PCIe link and NVLinks.
    pub fn place(&mut self, address: String, name: Option<String>) {
        if self.address.as_ref().is_some_and(|old| *old != address) {
            self.slot = Slot::default();
            (self.first.nvlinks, self.accepted.nvlinks) = (None, None);
        }
        (self.address, self.name) = (Some(address), name);
    }

    /// Updates the record from the driver's history: drops the pending resets that have happened,
    /// and adds new crashes.
    pub fn note_past(&mut self, past: &Past) {
        self.debts.retain(|name, debt| {
            let (then, now) = (&debt.epoch, &past.epoch);
            let same_boot = then.boot == now.boot;
            // The firmware may withdraw a recovery action. A driver that has stayed loaded knows
            // the latest.
            let driver_knows =
                same_boot && then.history == now.history && past.recovery_action.is_ok();
            let is_paid = if debt.reboot {
                !same_boot
            } else {
                now.is_after(then)
            };
            !(is_paid || name == "recovery_action" && driver_knows)
        });
        for &time in past.crashes.iter().flatten() {
            if !self.forgiven.crashes.contains(&time) && self.crashes.len() < MOST_CRASHES {
                self.crashes.insert(time);
            }
        }
        // The driver's count of recoveries restarts at each probe.
        if matches!(past.recoveries, Ok(count) if count < self.forgiven.recoveries) {
            self.forgiven.recoveries = 0;
        }
    }

    /// Returns the GPU's settings. An ECC mode that is waiting for a reset is ignored, unless the
    /// user asked for that mode.
    fn settings_in_force(&self, facts: &Facts) -> [(&'static str, Reading<String>); 4] {
        let asked_for = self.intended(ECC_MODE).map(|(mode, _)| mode);
        facts
            .settings()
            .map(|(key, reading)| match (&facts.ecc, &reading) {
                (Ok(ecc), Ok(stored)) if key == ECC_MODE && asked_for != Some(stored) => {
                    (key, Ok(on_or_off(ecc.active).into()))
                }
                _ => (key, reading),
            })
    }

    /// Updates the record from the facts about a running GPU. `now` is in seconds since 1970.
    pub fn note(&mut self, facts: &Facts, now: u64) {
        self.note_past(&facts.past);
        for (key, reading) in self.settings_in_force(facts) {
            if let Ok(value) = reading {
                self.first.settings.entry(key.into()).or_insert(value);
            }
        }
        self.first.nvlinks = self.first.nvlinks.or(facts.nvlinks_up().ok());
        if let Ok(record) = &facts.aggregate {
            self.note_uncorrected(record.counts.uncorrected(), &facts.past);
        }
        if let Ok(count) = facts.grave_nvlink_errors() {
            self.old_nvlink_errors = self.old_nvlink_errors.min(count);
        }
        for (key, reading) in facts.wear() {
            if let Ok(count) = reading {
                raise(&mut self.wear, key, count);
            }
        }
        if let Ok(record) = &facts.aggregate {
            let counts = record.counts;
            let corrected = counts.dram_corrected.saturating_add(counts.sram_corrected);
            self.note_rate(Mark {
                time: now,
                corrected,
            });
        }
    }

    /// Notes the lifetime count of uncorrected errors, and moves its baseline after a reset.
    fn note_uncorrected(&mut self, latest: u64, past: &Past) {
        let baseline = match (&self.uncorrected, past.uncorrected_baseline) {
            (Some(old), _) if old.epoch == past.epoch => old.baseline,
            // Only the driver knows whether new errors came before its reset or after it.
            (_, Some(at_reset)) => at_reset,
            (Some(old), None) if past.epoch.is_after(&old.epoch) => old.latest,
            (Some(old), None) => old.baseline,
            // A record from an older gspctl has the counts among its wear.
            (None, None) => (self.wear.iter())
                .filter(|(key, _)| key.contains("uncorrected"))
                .map(|(_, &count)| count)
                .reduce(u64::saturating_add)
                .unwrap_or(latest),
        };
        self.uncorrected = Some(Uncorrected {
            // An operator can clear the board's count.
            baseline: baseline.min(latest),
            latest,
            epoch: past.epoch.clone(),
        });
    }

    /// Takes the fatal NVLink errors that have outlasted every reset of a repair as history.
    ///
    /// Some firmware keeps these counts over resets, which must not leave a GPU unfit for ever.
    /// `checks` are the results for `facts`. Nothing is taken while a link is down unexpectedly.
    pub fn settle_nvlink_errors(&mut self, facts: &Facts, checks: &[Check]) {
        let links_are_down =
            |check: &Check| check.name == "nvlink_state" && check.finding.outcome > Outcome::Ok;
        if let (Ok(count), false) = (
            facts.grave_nvlink_errors(),
            checks.iter().any(links_are_down),
        ) {
            self.old_nvlink_errors = count;
            self.debts.remove("nvlink_errors");
        }
    }

    fn note_rate(&mut self, now: Mark) {
        let then = *self.mark.get_or_insert(now);
        let age = now.time.checked_sub(then.time);
        // If the clock was set back, the age is unknown and counts as one day.
        let days = age.unwrap_or(0).div_ceil(DAY).max(1);
        let daily = now.corrected.saturating_sub(then.corrected) / days;
        if daily > SURGE {
            self.surge = self.surge.max(Some(daily));
        }
        if age.is_none_or(|age| age >= DAY) || now.corrected < then.corrected {
            self.mark = Some(now);
        }
    }

    /// Records the GPU's current state as intended (`check --accept`). Values that cannot be read,
    /// and any pending reset, stay as they were.
    pub fn accept(&mut self, facts: &Facts) {
        for (key, reading) in self.settings_in_force(facts) {
            settle(&mut self.first.settings, key, reading.clone());
            settle(&mut self.accepted.settings, key, reading);
        }
        for (key, reading) in facts.wear() {
            settle(&mut self.wear, key, reading.clone());
            settle(&mut self.forgiven.wear, key, reading);
        }
        match facts.nvlinks_up() {
            Ok(up) => self.accepted.nvlinks = Some(up),
            Err(NoValue::Absent) => self.accepted.nvlinks = Some(0),
            Err(NoValue::Unreadable(_)) => {}
        }
        for (accepted, span) in [
            (&mut self.slot.lanes, &facts.lanes),
            (&mut self.slot.generation, &facts.generation),
        ] {
            *accepted = span.as_ref().map(|span| span.link).ok().or(*accepted);
        }
        // Only add to the accepted counters. They restart at each reset, so a zero now proves
        // nothing.
        let raised = facts
            .pcie_errors
            .iter()
            .flatten()
            .filter(|count| count.1 > 0);
        self.slot.noise.extend(raised.map(|count| count.0.into()));

        self.crashes.clear();
        self.repairs.clear();
        if let Ok(times) = &facts.past.crashes {
            self.forgiven.crashes = times.iter().copied().collect();
        }
        if let Ok(count) = facts.past.recoveries {
            self.forgiven.recoveries = count;
        }
        (self.mark, self.surge, self.damaged) = (None, None, false);
    }
}

fn raise(counts: &mut BTreeMap<String, u64>, key: &str, count: u64) {
    let highest = counts.entry(key.into()).or_default();
    *highest = count.max(*highest);
}

fn settle<T>(values: &mut BTreeMap<String, T>, key: &str, reading: Result<T, NoValue>) {
    match reading {
        Ok(value) => values.insert(key.into(), value),
        Err(NoValue::Absent) => values.remove(key),
        Err(NoValue::Unreadable(_)) => None,
    };
}
