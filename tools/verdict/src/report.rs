// SPDX-License-Identifier: GPL-2.0

//! The findings about one GPU, and the verdict that follows from them.

use crate::facts::Facts;
use nvgsp::GpuName;
use nvgsp_host::failure::{Failure, Kind};
use serde::{Deserialize, Serialize};
use serde_json::{json, Value};
use std::{cmp::Reverse, collections::BTreeSet, fmt};

/// Whether a GPU is fit for the next VM. The variants are ordered from best to worst.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    Ok,
    Unknown,
    Reset,
    Replace,
}

impl Verdict {
    pub const ALL: [Self; 4] = [Self::Ok, Self::Unknown, Self::Reset, Self::Replace];

    pub fn name(self) -> &'static str {
        match self {
            Self::Ok => "ok",
            Self::Unknown => "unknown",
            Self::Reset => "reset",
            Self::Replace => "replace",
        }
    }

    pub fn outcome(self) -> Outcome {
        match self {
            Self::Ok => Outcome::Ok,
            Self::Unknown => Outcome::Unknown,
            Self::Reset => Outcome::Reset,
            Self::Replace => Outcome::Replace,
        }
    }

    /// Returns the kind of failure that sets the exit code, or `None` for `ok`.
    pub fn kind(self) -> Option<Kind> {
        match self {
            Self::Ok => None,
            Self::Unknown => Some(Kind::Unhealthy),
            Self::Reset => Some(Kind::Reset),
            Self::Replace => Some(Kind::Replace),
        }
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

/// The result of one check.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Outcome {
    NotApplicable,
    Ok,
    Warn,
    Unknown,
    Reset,
    Replace,
}

impl Outcome {
    fn verdict(self) -> Verdict {
        match self {
            Self::NotApplicable | Self::Ok | Self::Warn => Verdict::Ok,
            Self::Unknown => Verdict::Unknown,
            Self::Reset => Verdict::Reset,
            Self::Replace => Verdict::Replace,
        }
    }

    pub fn name(self) -> &'static str {
        match self {
            Self::NotApplicable => "not_applicable",
            Self::Warn => "warn",
            _ => self.verdict().name(),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Finding {
    pub outcome: Outcome,
    /// The value that was read, for programs.
    pub value: Value,
    /// A description of the problem, for people.
    pub detail: Option<String>,
    pub remedy: Option<String>,
}

impl Finding {
    pub fn ok(value: impl Into<Value>) -> Self {
        Self {
            outcome: Outcome::Ok,
            value: value.into(),
            detail: None,
            remedy: None,
        }
    }

    pub fn not_applicable() -> Self {
        Self {
            outcome: Outcome::NotApplicable,
            ..Self::ok(Value::Null)
        }
    }

    pub fn unknown(value: impl Into<Value>, why: &Failure) -> Self {
        let remedy = why.hint.as_deref().unwrap_or(
            "check again; if the result stays the same, send the output of `gspctl report`",
        );
        Self::ok(value).but(Outcome::Unknown, &why.message, remedy)
    }

    pub fn but(
        self,
        outcome: Outcome,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        Self {
            outcome,
            detail: Some(detail.into()),
            remedy: Some(remedy.into()),
            ..self
        }
    }

    pub fn unless(
        self,
        amiss: bool,
        outcome: Outcome,
        detail: impl Into<String>,
        remedy: impl Into<String>,
    ) -> Self {
        if amiss {
            self.but(outcome, detail, remedy)
        } else {
            self
        }
    }

    pub fn of(self, name: &'static str) -> Check {
        Check {
            name,
            finding: self,
        }
    }
}

#[derive(Clone, Debug)]
pub struct Check {
    pub name: &'static str,
    pub finding: Finding,
}

#[derive(Clone, Debug)]
pub struct Report {
    /// The GPU's address, or the name by which it was requested if no address is known.
    pub gpu: GpuName,
    pub board: Option<String>,
    pub driver: Option<String>,
    /// `None` if the GPU was not judged, because it is passed through to a VM.
    pub verdict: Option<Verdict>,
    pub checks: Vec<Check>,
    /// The facts that were read, or `None` if the GPU is not running.
    pub facts: Option<Facts>,
}

/// Returns the worst verdict among `checks`. If `strict`, a warning counts as `unknown`.
pub fn verdict_of(checks: &[Check], strict: bool) -> Option<Verdict> {
    let verdict = |check: &Check| match check.finding.outcome {
        Outcome::Warn if strict => Verdict::Unknown,
        outcome => outcome.verdict(),
    };
    checks.iter().map(verdict).max()
}

/// Returns the worst verdict among a host's GPUs. No reports at all give `unknown`, because the
/// host may have lost its only GPU or its driver.
pub fn host_verdict(reports: &[Report]) -> Verdict {
    let worst = reports.iter().filter_map(|report| report.verdict).max();
    match reports {
        [] => Verdict::Unknown,
        _ => worst.unwrap_or(Verdict::Ok),
    }
}

impl Report {
    /// Returns what an `ok` verdict does not cover on this GPU.
    fn caveat(&self) -> Option<&'static str> {
        self.facts.as_ref()?.caveat()
    }

    pub fn json(&self) -> Value {
        let check = |Check { name, finding }: &Check| {
            json!({
                "name": name,
                "result": finding.outcome.name(),
                "value": finding.value,
                "detail": finding.detail,
                "remedy": finding.remedy,
            })
        };
        json!({
            "address": self.gpu.address().map(|address| address.to_string()),
            "name": self.board,
            "driver": self.driver,
            "verdict": self.verdict.map(Verdict::name),
            "caveat": self.caveat(),
            "checks": self.checks.iter().map(check).collect::<Value>(),
        })
    }

    pub fn heading(&self) -> String {
        let board = self.board.as_ref().map(|name| format!(" ({name})"));
        let verdict = self.verdict.map_or_else(
            || {
                format!(
                    "bound to {}, not judged",
                    self.driver.as_deref().unwrap_or("-")
                )
            },
            |verdict| match (verdict, self.caveat()) {
                (Verdict::Ok, Some(caveat)) => format!("{verdict}; {caveat}"),
                _ => verdict.to_string(),
            },
        );
        format!("{}{}: {verdict}", self.gpu, board.unwrap_or_default())
    }

    /// Returns the checks that did not pass, worst first. Checks with the same message are listed
    /// once, since one failed read can affect many checks.
    pub fn troubles(&self) -> Vec<&Check> {
        let mut troubles: Vec<&Check> = self.checks.iter().collect();
        troubles.sort_by_key(|check| Reverse(check.finding.outcome));
        let mut told = BTreeSet::new();
        troubles.retain(|Check { finding, .. }| {
            finding.outcome >= Outcome::Warn && told.insert(&finding.detail)
        });
        troubles
    }

    /// Formats one line for each check that did not pass, with its remedy.
    pub fn findings(&self) -> Vec<String> {
        let line = |Check { name, finding }: &Check| {
            let [detail, remedy] =
                [&finding.detail, &finding.remedy].map(|text| text.as_deref().unwrap_or_default());
            format!("{} {name}: {detail} -> {remedy}", finding.outcome.name())
        };
        self.troubles().into_iter().map(line).collect()
    }
}
