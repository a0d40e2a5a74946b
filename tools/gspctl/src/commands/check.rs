// SPDX-License-Identifier: GPL-2.0

//! `check`: whether each GPU is fit for its next guest.

use crate::output::{cell, table, Output};
use crate::select::Target;
use crate::several::concurrently;
use nvgsp_host::lookup::nothing_bound;
use nvgsp_verdict::{Check, Examination, Outcome, Reader, Report, Verdict};
use serde_json::{json, Value};

#[derive(clap::Args)]
pub struct Args {
    /// Reset each GPU whose verdict is reset, and check it again
    #[arg(long)]
    pub repair: bool,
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
    let shown = if verbose {
        report.checks.iter().collect()
    } else {
        report.troubles()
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

pub fn run(target: Target<'_>, args: &Args) -> Output {
    let reports = concurrently(&target.covered(), |&name| {
        let mut examination = Examination::of(target.system, name);
        if args.repair {
            examination = examination.repaired(target.system, name);
        }
        examination.into_report(target.system, name, Reader::User)
    });
    let mut text: String = reports
        .iter()
        .map(|report| describe(report, args.verbose))
        .collect();
    let mut verdict = reports
        .iter()
        .filter_map(|report| report.verdict)
        .max()
        .unwrap_or(Verdict::Ok);
    if reports.is_empty() {
        // A host that has lost its only GPU, or the driver, is not well.
        let why = nothing_bound(target.system);
        text = format!(
            "unknown: {}\n  -> {}",
            why.message,
            why.hint.unwrap_or_default()
        );
        verdict = Verdict::Unknown;
    }
    let gpus: Value = reports.iter().map(Report::json).collect();
    Output {
        verdict: verdict.kind(),
        ..Output::new(json!({ "verdict": verdict.name(), "gpus": gpus }), text)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;
    use std::fs;

    fn verdicts(machine: &Machine) -> (Value, Vec<String>) {
        let args = Args {
            repair: false,
            verbose: false,
        };
        let mut json = run(Target::new(&machine.system), &args).json;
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
