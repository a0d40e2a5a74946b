// SPDX-License-Identifier: GPL-2.0

//! Checks the compatibility of the report and the trace that `make trial` writes.

use super::facts::Facts;
use super::release::{fixture, make, observed, program, read, stored};
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::{fs, path::Path, process::Command};
use vm::{all_of, parts::checkout, Guest};

pub fn report_and_trace(guest: &Guest) -> Result<()> {
    let trace = checkout().join("build/test/compat.trace");
    let summary = make(&["trial", "CHIP=gh100", &format!("TRACE={}", trace.display())])?;
    let name = summary.lines().find_map(|line| line.strip_prefix("Wrote "));
    let name = name.and_then(|rest| rest.split(',').next());
    let path = observed().join(name.with_context(|| format!("no report is named: {summary}"))?);
    let report = serde_json::from_str(&read(&path)?)?;
    fs::remove_file(path.with_extension("console"))?;
    fs::remove_file(path)?;

    let (mut facts, trace) = (report_facts(report), read(&trace)?);
    for line in trace.lines() {
        let end = if line.starts_with('#') { ':' } else { ' ' };
        let start = line.split(end).next().unwrap_or_default();
        facts.add(format!("trace has \"{start}\""));
    }
    let old = stored("trace", || first_boot(&trace))?;
    all_of([facts.settle("trial.txt"), replays(guest, &old)])
}

fn report_facts(mut report: Value) -> Facts {
    // Record only the keys of the sensor readings. On a busy host the trial may find no values yet.
    for sensors in ["/steps/4/details", "/report/gpus/0/sensors"] {
        let sensors = report.pointer_mut(sensors).and_then(Value::as_object_mut);
        for (_, value) in sensors.into_iter().flatten() {
            *value = Value::Null;
        }
    }
    let mut facts = Facts::default();
    facts.add_shape("trial", &report);
    for key in ["trial_version", "physical_gpu", "chip", "failed_step"] {
        facts.add_values(&format!("value of {key}"), &report[key]);
    }
    for step in report["steps"].as_array().into_iter().flatten() {
        facts.add(format!("step {} {}", step["name"], step["result"]));
    }
    facts
}

/// Returns the start of `trace`, up to and including the first interrupt.
fn first_boot(trace: &str) -> Result<String> {
    let (boot, _) = trace.split_once("\nI\n").context("no interrupt came")?;
    Ok(format!("{boot}\nI\n"))
}

/// Checks that a release's trace replays on today's model with no differences, and that the replay
/// reads the trace to its end.
fn replays(guest: &Guest, old: &str) -> Result<()> {
    let model = program("gpu-model")?;
    let replay = |trace: &Path| {
        let mut command = Command::new(&model);
        command.args(["replay", "--firmware"]);
        let output = command
            .arg(guest.parts.firmware_dir())
            .arg(trace)
            .output()?;
        let text = String::from_utf8([output.stdout, output.stderr].concat())?;
        anyhow::Ok((output.status.code(), text))
    };
    let (status, text) = replay(&fixture("trace")?)?;
    ensure!(status == Some(0), "the old trace does not replay:\n{text}");

    let changed = checkout().join("build/test/compat.changed");
    fs::write(&changed, format!("{old}R 0x0 0x180000a2\n"))?;
    let (status, text) = replay(&changed)?;
    let place = format!("compat.changed:{}: ", old.lines().count() + 1);
    ensure!(status == Some(1) && text.contains(&place), "{text}");

    let (status, text) = replay(&changed.with_extension("missing"))?;
    ensure!(status == Some(2), "{text}");
    Ok(())
}
