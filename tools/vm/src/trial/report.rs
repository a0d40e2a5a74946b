// SPDX-License-Identifier: GPL-2.0

//! The trial's JSON report, and its summary for the terminal.

use super::claims::{self, Finding};
use super::pages::{self, Row};
use super::walk::Walk;
use serde_json::{json, Value};

const VERSION: u32 = 1;
const ON_THE_MODEL: &str = "This trial ran on the model, so it confirms nothing about a real GPU.";

const CONFIRMED: &str = "confirmed";
const CONTRADICTED: &str = "contradicted";
const NOT_TESTED: &str = "not tested";

/// A trial's report, without serial numbers and UUIDs.
pub struct Report {
    /// The whole report.
    pub json: Value,
}

fn mark(walk: &Walk, physical: bool, id: &str, text: String) -> Value {
    let (verdict, evidence) = match claims::judge(id, walk) {
        Finding::Holds(evidence) if physical => (CONFIRMED, evidence),
        Finding::Holds(evidence) => (NOT_TESTED, format!("only the model agrees: {evidence}")),
        Finding::Fails(evidence) => (CONTRADICTED, evidence),
        Finding::Open(reason) => (NOT_TESTED, reason),
    };
    json!({ "id": id, "text": text, "verdict": verdict, "evidence": evidence })
}

fn steps(walk: &Walk) -> Value {
    let tried = walk.records.iter().map(|record| {
        json!({
            "name": record.name,
            "result": if record.passed { "passed" } else { "failed" },
            "note": record.note,
            "milliseconds": record.time.as_millis() as u64,
            "kernel": record.log.lines().collect::<Vec<_>>(),
            "details": record.details,
        })
    });
    let rest = walk.steps().skip(walk.records.len());
    let rest = rest.map(|(_, name, _)| json!({ "name": name, "result": "not reached" }));
    tried.chain(rest).collect()
}

impl Report {
    /// Builds the report, with a verdict for each of the manual's assumptions and differences. A
    /// row can be "confirmed" only if `physical` says that the GPU was real.
    pub fn new(walk: &Walk, physical: bool, host: Value) -> Self {
        let marks = |rows: Vec<Row>, text: fn(&[String]) -> String| -> Value {
            let marked = |row: &Row| mark(walk, physical, &row.id, text(&row.cells));
            rows.iter().map(marked).collect()
        };
        let assumption = |cells: &[String]| cells.first().cloned().unwrap_or_default();
        let difference = |cells: &[String]| {
            let labels = ["NVIDIA's driver", "nvgsp", "On hardware"].iter();
            let parts = labels.zip(cells).map(|(l, cell)| format!("{l}: {cell}"));
            parts.collect::<Vec<_>>().join(" ")
        };
        let mut json = json!({
            "trial_version": VERSION,
            "physical_gpu": physical,
            "notice": (!physical).then_some(ON_THE_MODEL),
            "chip": walk.chip.map(|chip| chip.name),
            "failed_step": walk.failed_step(),
            "host": host,
            "assumptions": marks(pages::assumptions(), assumption),
            "differences": marks(pages::differences(), difference),
            "steps": steps(walk),
            "report": walk.reports[0],
            "report_after_failure": walk.reports[1],
            "console": nvgsp::bytes::lines(walk.console.replace('\r', "").as_bytes()),
        });
        walk.scrubber.scrub(&mut json);
        Self { json }
    }

    /// Returns the verdicts on the assumptions, followed by those on the differences.
    pub fn marks(&self) -> impl Iterator<Item = &Value> {
        let lists = ["assumptions", "differences"].into_iter();
        lists.flat_map(|list| self.json[list].as_array().into_iter().flatten())
    }

    /// Returns the confirmed and contradicted rows and the totals, as text for the terminal.
    pub fn summary(&self) -> String {
        let with = |verdict: &'static str| self.marks().filter(move |m| m["verdict"] == verdict);
        let line = |mark: &Value| {
            let field = |key: &str| mark[key].as_str().unwrap_or_default();
            let (verdict, id) = (field("verdict"), field("id"));
            format!("{verdict:12} {id}: {}", field("evidence"))
        };
        let mut lines: Vec<_> = with(CONFIRMED)
            .chain(with(CONTRADICTED))
            .map(line)
            .collect();
        let counts = [CONFIRMED, CONTRADICTED, NOT_TESTED];
        let counts = counts.map(|verdict| format!("{} {verdict}", with(verdict).count()));
        lines.push(format!(
            "Assumptions and differences: {}.",
            counts.join(", ")
        ));
        lines.extend(self.json["notice"].as_str().map(String::from));
        lines.join("\n")
    }
}
