// SPDX-License-Identifier: GPL-2.0

//! The progress and the result of a wipe.

use crate::output::Output;
use nvgsp::wipe::{Attempt, AttemptOutcome, Clearing, Progress, Report, RetiredPages, Signal};
use nvgsp::{Address, Wipe, WipeResult};
use nvgsp_host::wipe;
use serde_json::{json, Value};
use std::collections::BTreeMap;
use std::io::{self, IsTerminal, Write};
use std::sync::{Mutex, PoisonError};

/// The progress lines that are on the terminal now, one for each GPU that is being wiped.
static LINES: Mutex<BTreeMap<Address, String>> = Mutex::new(BTreeMap::new());

/// A GPU's progress line on standard error. Dropping it erases the line.
pub struct ProgressLine(Address);

impl ProgressLine {
    /// Returns `None` unless standard error is a terminal that can redraw a line.
    pub fn new(gpu: Address) -> Option<Self> {
        let is_dumb = std::env::var_os("TERM").is_some_and(|term| term == "dumb");
        (io::stderr().is_terminal() && !is_dumb).then(|| Self(gpu))
    }

    pub fn show(&self, progress: &Progress) {
        let percent = progress
            .done
            .saturating_mul(100)
            .checked_div(progress.total);
        let percent = percent.map(|percent| format!(", {percent}%"));
        let activity = wipe::activity(progress.phase);
        let line = format!("{}: {activity}{}", self.0, percent.unwrap_or_default());
        redraw(|lines| drop(lines.insert(self.0, line)));
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        redraw(|lines| drop(lines.remove(&self.0)));
    }
}

fn redraw(change: impl FnOnce(&mut BTreeMap<Address, String>)) {
    const ERASE_LINE_ABOVE: &str = "\x1b[A\x1b[K";
    let mut lines = LINES.lock().unwrap_or_else(PoisonError::into_inner);
    let mut text = ERASE_LINE_ABOVE.repeat(lines.len());
    change(&mut lines);
    text.extend(lines.values().flat_map(|line| [line, "\n"]));
    // A terminal that has gone away is no reason to stop the wipe.
    let _ = io::stderr().write_all(text.as_bytes());
}

fn attempt_json(attempt: &Attempt) -> Value {
    json!({
        "method": attempt.method.name(),
        "outcome": attempt.outcome.name(),
        "seconds": attempt.time.map(|time| time.as_secs_f64()),
    })
}

fn clearing_json(clearing: Clearing) -> Value {
    json!({ "clear_flag": clearing.flag.name(), "scrubber": clearing.scrubber.name() })
}

/// Returns the lines that follow the verdict.
fn details(report: &Report) -> Vec<String> {
    let mut lines = Vec::new();
    if report.covered > 0 {
        lines.push(format!(
            "covered: {} of {} bytes; the rest of VRAM is reserved, protected or retired",
            report.covered, report.vram_size
        ));
    }
    if let Some(time) = report.overwrite().and_then(|attempt| attempt.time) {
        let failed = report
            .attempts
            .iter()
            .filter(|a| a.outcome != AttemptOutcome::Done);
        let reasons: String = failed
            .map(|a| format!("; {}", wipe::describe_attempt(a)))
            .collect();
        lines.push(format!("overwrite: {:.1} s{reasons}", time.as_secs_f64()));
    }
    for (when, clearing) in [("before", report.before), ("after", report.after)] {
        for (what, signal) in [
            ("clear flag", clearing.flag),
            ("scrubber", clearing.scrubber),
        ] {
            lines.extend(match signal {
                Signal::Busy => Some(format!("the board's {what} stayed busy {when} the reset")),
                Signal::Unsupported => Some(format!(
                    "the board's {what} was unreadable {when} the reset"
                )),
                _ => None,
            });
        }
    }
    if report.retired_pages == RetiredPages::Refused {
        lines.push("the firmware refused to list its retired pages".into());
    }
    lines
}

/// Returns the result of a wipe.
pub fn output(gpu: Address, found: &Wipe) -> Output {
    let report = found.report.as_ref();
    let reset_method = report.and_then(|report| report.reset_method.as_ref());
    let attempts = report.map_or(&[][..], |report| &report.attempts);
    let mut lines = vec![format!("{gpu}: {}", wipe::summary(found))];
    lines.extend(report.into_iter().flat_map(details));
    lines.extend(
        reset_method
            .iter()
            .map(|name| format!("reset method: {name}")),
    );
    if found.result == WipeResult::NotCleared {
        lines.push(String::from(match attempts {
            [] => "-> add --overwrite to write zeros over VRAM",
            _ => "-> try another reset_method in sysfs, such as bus, or power-cycle the host",
        }));
    }

    let ranges = found.ranges.iter();
    let ranges = ranges.map(|range| json!({ "first": range.start(), "last": range.end() }));
    let json = json!({
        "address": gpu.to_string(),
        "result": found.result.name(),
        "cause": found.cause,
        "reset_method": reset_method,
        "markers": found.markers,
        "survived": found.survived,
        "changed": found.changed,
        "ranges": ranges.collect::<Value>(),
        "covered_bytes": report.map(|report| report.covered),
        "vram_bytes": report.map(|report| report.vram_size).filter(|&size| size > 0),
        "overwritten": report.and_then(Report::overwrite).map(|attempt| attempt.method.name()),
        "overwrite_attempts": attempts.iter().map(attempt_json).collect::<Value>(),
        "retired_pages": report.map(|report| report.retired_pages.name()),
        "before_reset": report.map(|report| clearing_json(report.before)),
        "after_reset": report.map(|report| clearing_json(report.after)),
    });
    Output {
        verdict: wipe::kind(found),
        ..Output::new(json, lines.join("\n  "))
    }
}
