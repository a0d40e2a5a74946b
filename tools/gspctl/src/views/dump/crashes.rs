// SPDX-License-Identifier: GPL-2.0

//! The firmware's crash reports (CrashCat), which a dump holds as lines of `key=value` words.

use crate::output::{cell, fields, section};
use nvgsp::bytes;
use nvgsp_verdict::time;
use serde_json::{json, Value};

/// The label and the JSON key of each detail that is printed under a crash's summary line.
const DETAILS: [(&str, &str); 12] = [
    ("Time", "time"),
    ("Faulting address", "tval"),
    ("Return address", "ra"),
    ("Stack pointer", "sp"),
    ("Call stack", "stack"),
    ("Last jumps", "trace"),
    ("Reason code", "code"),
    ("Data", "data"),
    ("Reach", "containment"),
    ("Partition", "partition"),
    ("Ucode", "ucode"),
    ("Reporter", "reporter"),
];

fn summary(report: &Value) -> String {
    let word = |key: &str| report.get(key).map(cell);
    let who = match (word("task"), word("mode").as_deref()) {
        (Some(task), _) => format!("Task {task} of the firmware"),
        (None, Some(mode @ ("kernel" | "monitor"))) => format!("The firmware's {mode}"),
        _ => "The firmware".into(),
    };
    let what = match word("cause").as_deref() {
        Some("exception") => "took an exception",
        Some("timeout") => "ran out of time",
        Some("panic") => "panicked",
        _ => "crashed",
    };
    let why = word("reason").map(|reason| format!(" ({})", reason.replace('-', " ")));
    let place = word("pc").map(|pc| format!(" at pc {pc}"));
    let outcome = match report["contained"].as_bool() {
        Some(true) => "; the rest ran on",
        Some(false) => "; that needs a reset",
        None => "",
    };
    format!(
        "{who} {what}{}{}{outcome}",
        why.unwrap_or_default(),
        place.unwrap_or_default()
    )
}

fn parse(line: &str) -> Value {
    let mut report = json!({ "summary": null });
    for (key, value) in line.split(' ').filter_map(|word| word.split_once('=')) {
        match (key, value.parse::<u64>()) {
            ("time_ns", Ok(nanoseconds)) => {
                report["time"] = json!(time::from_nanoseconds(nanoseconds))
            }
            ("contained", _) => report[key] = json!(value == "yes"),
            ("stack" | "trace", _) => report[key] = value.split(',').collect(),
            (_, number) => report[key] = number.map_or(value.into(), Value::from),
        }
    }
    report["summary"] = summary(&report).into();
    report
}

/// Parses the `crashes` section of a dump. Unknown keys, as from a newer driver, are kept.
pub fn to_json(section: &[u8]) -> Vec<Value> {
    bytes::lines(section)
        .iter()
        .map(|line| parse(line))
        .collect()
}

pub fn to_text(reports: &[Value]) -> String {
    let paragraph = |report: &Value| {
        let detail = |&(label, key): &(&'static str, &str)| Some((label, cell(report.get(key)?)));
        let details = fields(DETAILS.iter().filter_map(detail));
        section(&cell(&report["summary"]), &details)
    };
    reports
        .iter()
        .map(paragraph)
        .collect::<String>()
        .trim_start()
        .to_owned()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_report_is_told_in_words() {
        let reports = to_json(
            b"time_ns=1700000000000000001 contained=no cause=exception \
              reason=load-access-page-fault mode=task task=3 pc=0x1a2b stack=0x1,0x2 later=7\n\
              contained=yes cause=panic mode=kernel\n\xff = ==\n",
        );
        let summaries: Vec<String> = reports.iter().map(|r| cell(&r["summary"])).collect();
        assert_eq!(
            summaries,
            [
                "Task 3 of the firmware took an exception (load access page fault) at pc 0x1a2b; that needs a reset",
                "The firmware's kernel panicked; the rest ran on",
                "The firmware crashed",
            ]
        );
        assert_eq!(
            (&reports[0]["later"], &reports[0]["stack"]),
            (&json!(7), &json!(["0x1", "0x2"]))
        );
        assert!(to_text(&reports)
            .contains("  Time:        2023-11-14T22:13:20Z\n  Call stack:  0x1,0x2\n"));
    }
}
