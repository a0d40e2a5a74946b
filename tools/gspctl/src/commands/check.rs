// SPDX-License-Identifier: GPL-2.0

//! `gspctl check`: reports whether each GPU is fit for its next VM.

use crate::output::{cell, table, Output};
use crate::select::{Selector, Target};
use crate::views::status;
use nvgsp_gate::{State, Status, Visit};
use nvgsp_host::failure::Result;
use nvgsp_host::lookup::nothing_bound;
use nvgsp_verdict::{host_verdict, Check, Look, Outcome, Reader, Report, Verdict};
use serde_json::{json, Value};

#[derive(clap::Args, Default)]
pub struct Args {
    /// If a GPU's verdict is reset, restore its ECC mode, reset it and check it again
    #[arg(long)]
    pub repair: bool,
    /// Record the current state as intended: modes, versions, links, wear, past crashes and removed
    /// GPUs
    #[arg(long)]
    pub accept: bool,
    /// Let any warning make the verdict unknown
    #[arg(long)]
    pub strict: bool,
    /// Also list the checks that passed or do not apply
    #[arg(short, long)]
    pub verbose: bool,
}

fn tally(report: &Report) -> String {
    let kinds = [
        (Outcome::Ok, "passed"),
        (Outcome::NotApplicable, "not applicable"),
        (Outcome::Unknown, "not read"),
    ];
    let part = |(outcome, words)| {
        let count = report
            .checks
            .iter()
            .filter(|check| check.finding.outcome == outcome)
            .filter(|check| outcome != Outcome::Unknown || check.finding.value.is_null())
            .count();
        (count > 0).then(|| format!("{count} {words}"))
    };
    kinds
        .into_iter()
        .filter_map(part)
        .collect::<Vec<_>>()
        .join(", ")
}

fn describe(report: &Report, verbose: bool) -> String {
    let shown: Vec<&Check> = if verbose {
        report.checks.iter().collect()
    } else {
        // A check that passed has a detail only if `--accept` accepted something.
        let told = |c: &&Check| c.finding.outcome == Outcome::Ok && c.finding.detail.is_some();
        let accepted = report.checks.iter().filter(told);
        report.troubles().into_iter().chain(accepted).collect()
    };
    let mut rows = Vec::new();
    for Check { name, finding } in shown {
        let detail = finding
            .detail
            .clone()
            .unwrap_or_else(|| cell(&finding.value));
        rows.push(vec![
            format!("  {}", finding.outcome.name()),
            name.to_string(),
            detail,
        ]);
        rows.extend(
            finding
                .remedy
                .iter()
                .map(|remedy| vec![String::new(), String::new(), format!("-> {remedy}")]),
        );
    }
    let mut text = format!("{}\n{}", report.heading(), table(rows));
    if report
        .checks
        .iter()
        .any(|check| check.finding.outcome == Outcome::Ok)
    {
        text += &format!("  checks: {}\n", tally(report));
    }
    text
}

/// Returns the line that gives a GPU's state in the gate.
fn gate_line(gpu: &Status, is_fresh: bool) -> String {
    let last = status::last_verdict(gpu).filter(|_| !is_fresh);
    let last = last.map(|last| format!("; last verdict: {last}"));
    let why = gpu.reason.as_ref().filter(|_| gpu.state == State::Dirty);
    let why = why
        .map(|why| format!(", since {}", why.message))
        .unwrap_or_default();
    format!(
        "  gate: {}{why}{}
",
        status::state(gpu),
        last.unwrap_or_default()
    )
}

/// Returns a line that counts the verdicts, such as "3 GPUs: 2 ok, 1 reset".
fn summary(reports: &[Report]) -> String {
    let verdicts = Verdict::ALL.map(Some).into_iter().chain([None]);
    let counts = verdicts.filter_map(|verdict| {
        let count = reports
            .iter()
            .filter(|report| report.verdict == verdict)
            .count();
        (count > 0).then(|| format!("{count} {}", verdict.map_or("not checked", Verdict::name)))
    });
    format!(
        "{} GPUs: {}\n",
        reports.len(),
        counts.collect::<Vec<_>>().join(", ")
    )
}

pub fn run(visit: Visit<'_>, chosen: &[Selector], args: &Args) -> Result<Output> {
    let (gate, system) = (visit.site().gate, visit.site().system.clone());
    let look = Look {
        named: !chosen.is_empty(),
        strict: args.strict,
        accept: args.accept,
        repair: args.repair,
        ..Look::by(Reader::User)
    };
    let names = Target::new(&system).these(chosen).covered(&visit);
    let reports = visit.check(&names, look)?;
    let statuses = gate.statuses(&Vec::from_iter(
        names.iter().filter_map(|name| name.address()),
    ));
    let objects = status::to_json(gate, &statuses);
    let (mut text, mut gpus) = (String::new(), Vec::new());
    for report in &reports {
        let mut json = report.json();
        text += &describe(report, args.verbose);
        json["gate"] = Value::Null;
        if let Some(index) = statuses
            .iter()
            .position(|gpu| report.gpu.address() == Some(gpu.address))
        {
            text += &gate_line(&statuses[index], report.facts.is_some());
            json["gate"] = objects[index].clone();
        }
        gpus.push(json);
    }
    if reports.is_empty() {
        let why = nothing_bound(gate.system);
        text = format!(
            "unknown: {}\n  -> {}",
            why.message,
            why.hint.unwrap_or_default()
        );
    } else if reports.len() > 1 {
        text += &summary(&reports);
    }
    let verdict = host_verdict(&reports);
    Ok(Output {
        verdict: verdict.kind(),
        ..Output::new(json!({ "verdict": verdict.name(), "gpus": gpus }), text)
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_gate::{Gate, Settings};
    use nvgsp_host::fake::Machine;
    use std::fs;

    fn verdicts(machine: &Machine) -> (Value, Vec<String>) {
        let gate = Gate::new(&machine.system, Settings::default());
        let mut json = run(Visit::on_host(&gate), &[], &Args::default())
            .unwrap()
            .json;
        let line = |gpu: &Value| {
            format!(
                "{} {} {}",
                gpu["address"], gpu["verdict"], gpu["checks"][0]["value"]
            )
            .replace('"', "")
        };
        let lines = json["gpus"].as_array().unwrap().iter().map(line).collect();
        (json["verdict"].take(), lines)
    }

    #[test]
    fn neither_an_unbind_nor_a_bad_record_hides_a_board() {
        const RECORD: &str = "/var/lib/gspctl/GPU-07070707-0707-0707-0707-070707070707.json";
        let record =
            |verdict| json!({ "version": 2, "address": "0000:02:00.0", "verdict": verdict });
        for (text, verdict) in [
            (record("ok").to_string(), "ok"),
            (record("reset").to_string(), "reset"),
            (record("replace").to_string(), "replace"),
            ("junk".into(), "unknown"),
            (json!({ "version": 3 }).to_string(), "unknown"),
        ] {
            let machine = Machine::new();
            machine.gpu("0000:01:00.0", Some("vfio-pci"));
            machine.gpu("0000:02:00.0", None);
            machine.file(RECORD, &text);
            assert_eq!(verdicts(&machine).0, verdict, "{text}");
        }
    }

    #[test]
    fn no_gpu_that_nvgsp_should_hold_drops_out() {
        let machine = Machine::new();
        assert_eq!(verdicts(&machine), (json!("unknown"), vec![]));

        let with_override = |address, driver| {
            fs::write(machine.gpu(address, None).path("driver_override"), driver).unwrap();
        };
        machine.gpu("0000:01:00.0", Some("vfio-pci"));
        machine.gpu("0000:02:00.0", Some("nouveau"));
        machine.gpu("0000:03:00.0", None);
        with_override("0000:04:00.0", "pci-stub");
        let lent = "0000:01:00.0 null null";
        assert_eq!(verdicts(&machine), (json!("ok"), vec![lent.into()]));

        with_override("0000:05:00.0", "nvgsp");
        machine.gpu("0000:06:00.0", Some("nouveau"));
        machine.file("/sys/module/nvgsp/parameters/auto_bind", "Y\n");
        machine.file(
            "/sys/module/nvgsp/parameters/gpus",
            "0000:06:00.0,0000:07:00.0\n",
        );
        let expected = [
            lent,
            "0000:03:00.0 unknown unbound",
            "0000:05:00.0 unknown unbound",
            "0000:06:00.0 unknown unbound",
            "0000:07:00.0 unknown missing",
        ];
        assert_eq!(
            verdicts(&machine),
            (json!("unknown"), expected.map(String::from).into())
        );
    }
}
