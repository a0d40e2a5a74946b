// SPDX-License-Identifier: GPL-2.0

//! `gspctl metrics`: prints the values that hwmon does not provide, in Prometheus's text format.

use crate::output::Output;
use crate::select::Target;
use crate::views::status::verdict_age;
use nvgsp::{ecc::Counts, memory::Cause, Gpu, RecoveryAction, State, System};
use nvgsp_gate::{Gate, Status, Visit};
use nvgsp_host::failure::{Failure, Result};
use nvgsp_host::file;
use nvgsp_verdict::{facts::Facts, host_verdict, Look, Outcome, Reader, Report, Verdict};
use serde_json::{json, Value};
use std::path::Path;

/// Each metric's name, without the prefix `nvgsp_`, and its help text. A metric whose name ends in
/// `_total` is a counter.
const METRICS: [(&str, &str); 20] = [
    (
        "host_verdict",
        "Whether this is the worst verdict of the host's GPUs.",
    ),
    ("gpu_info", "A GPU that nvgsp holds or should hold."),
    ("state", "Whether the firmware is in this state."),
    (
        "check_verdict",
        "Whether this is the verdict of gspctl check.",
    ),
    (
        "check_finding",
        "A check that did not pass, with its result.",
    ),
    (
        "gate_state",
        "Whether the GPU is in this state of the gate.",
    ),
    (
        "last_verdict",
        "Whether this is the last verdict in the ledger.",
    ),
    (
        "last_verdict_age_seconds",
        "The age of the last verdict in the ledger.",
    ),
    ("recovery_action", "Whether the firmware asks for this."),
    ("recoveries_total", "Resets since the probe."),
    ("xids_total", "Xids of any number since the probe."),
    ("xid_errors_total", "Xids of this number since the probe."),
    ("ecc_enabled", "Whether ECC is on."),
    (
        "ecc_volatile_errors_total",
        "ECC errors since the firmware's boot.",
    ),
    (
        "ecc_aggregate_errors_total",
        "ECC errors in the board's life.",
    ),
    ("remapped_rows", "Rows that were remapped, or wait to be."),
    ("row_remap_pending", "Whether a remap waits for a reset."),
    ("row_remap_failed", "Whether a remap has ever failed."),
    ("retired_pages", "Pages that were retired, or wait to be."),
    (
        "page_retirement_pending",
        "Whether a retirement waits for a reset.",
    ),
];

const CAUSES: [Cause; 2] = [Cause::Correctable, Cause::Uncorrectable];

struct Sample {
    metric: &'static str,
    labels: Vec<(&'static str, String)>,
    value: u64,
}

/// The samples of one GPU, or of the host.
#[derive(Default)]
struct Samples {
    address: Option<String>,
    list: Vec<Sample>,
}

impl Samples {
    fn add(
        &mut self,
        metric: &'static str,
        labels: &[(&'static str, &str)],
        value: impl Into<u64>,
    ) {
        let own = self.address.as_deref().map(|address| ("address", address));
        let labels = own
            .iter()
            .chain(labels)
            .map(|&(key, text)| (key, text.into()))
            .collect();
        self.list.push(Sample {
            metric,
            labels,
            value: value.into(),
        });
    }

    /// Adds one sample for every choice: 1 for `chosen` and 0 for the others, so that an alert can
    /// tell "no" from "not known".
    fn one_of<'a>(
        &mut self,
        metric: &'static str,
        label: &'static str,
        choices: impl IntoIterator<Item = &'a str>,
        chosen: &str,
    ) {
        for choice in choices {
            self.add(metric, &[(label, choice)], choice == chosen);
        }
    }

    fn add_sysfs(&mut self, gpu: &Gpu) {
        if let Ok(state) = gpu.state() {
            self.one_of(
                "state",
                "state",
                State::ALL.iter().map(|state| state.name()),
                state.name(),
            );
        }
        if let Ok(action) = gpu.recovery_action() {
            let actions = RecoveryAction::ALL.iter().map(|action| action.name());
            self.one_of("recovery_action", "action", actions, action.name());
        }
        for (metric, count) in [
            ("recoveries_total", gpu.recoveries()),
            ("xids_total", gpu.xid_count()),
        ] {
            count
                .into_iter()
                .for_each(|count| self.add(metric, &[], count));
        }
        for xid in gpu.xids().unwrap_or_default() {
            self.add(
                "xid_errors_total",
                &[("xid", &xid.number.to_string())],
                xid.count,
            );
        }
    }

    fn add_facts(&mut self, facts: &Facts) {
        if let Ok(status) = facts.ecc {
            self.add("ecc_enabled", &[], status.active);
        }
        for (metric, counts) in [
            ("ecc_volatile_errors_total", facts.volatile.as_ref()),
            (
                "ecc_aggregate_errors_total",
                facts.aggregate.as_ref().map(|record| &record.counts),
            ),
        ] {
            for (kind, count) in counts.into_iter().flat_map(Counts::named) {
                self.add(metric, &[("kind", kind)], count);
            }
        }
        if let Ok(record) = &facts.rows {
            for cause in CAUSES {
                self.add(
                    "remapped_rows",
                    &[("cause", cause.name())],
                    record.count(cause) as u64,
                );
            }
            self.add("row_remap_pending", &[], record.pending);
            self.add("row_remap_failed", &[], record.failed);
        }
        if let Ok(record) = &facts.pages {
            for cause in CAUSES {
                self.add(
                    "retired_pages",
                    &[("cause", cause.name())],
                    record.count(cause) as u64,
                );
            }
            self.add("page_retirement_pending", &[], record.pending);
        }
    }

    fn add_verdict(&mut self, metric: &'static str, verdict: Verdict) {
        let all = Verdict::ALL.map(Verdict::name);
        self.one_of(metric, "verdict", all, verdict.name());
    }

    fn add_status(&mut self, status: &Status) {
        let states = nvgsp_gate::State::ALL.map(nvgsp_gate::State::name);
        self.one_of("gate_state", "state", states, status.state.name());
        if let Some(last) = &status.verdict {
            self.add_verdict("last_verdict", last.verdict);
        }
        if let Some(age) = verdict_age(status) {
            self.add("last_verdict_age_seconds", &[], age);
        }
    }

    fn add_report(&mut self, report: &Report) {
        if let Some(verdict) = report.verdict {
            self.add_verdict("check_verdict", verdict);
        }
        for check in report
            .checks
            .iter()
            .filter(|check| check.finding.outcome >= Outcome::Warn)
        {
            self.add(
                "check_finding",
                &[
                    ("check", check.name),
                    ("result", check.finding.outcome.name()),
                ],
                true,
            );
        }
        report.facts.iter().for_each(|facts| self.add_facts(facts));
    }
}

fn sample(system: &System, report: &Report, statuses: &[Status]) -> Vec<Sample> {
    let mut samples = Samples {
        address: Some(report.gpu.to_string()),
        list: Vec::new(),
    };
    samples.add_report(report);
    let status = statuses
        .iter()
        .find(|gpu| report.gpu.address() == Some(gpu.address));
    status.inspect(|status| samples.add_status(status));
    let gpu = system.find(report.gpu);
    let label = |read: fn(&Gpu) -> Option<String>| gpu.as_ref().and_then(read).unwrap_or_default();
    let identity = [
        ("name", report.board.as_deref().unwrap_or_default()),
        (
            "uuid",
            &*label(|gpu| gpu.uuid().ok().map(|uuid| uuid.to_string())),
        ),
        ("driver", &*label(Gpu::driver)),
    ];
    samples.add("gpu_info", &identity, true);
    gpu.iter().for_each(|gpu| samples.add_sysfs(gpu));
    samples.list
}

fn escape(label: &str) -> String {
    label
        .replace('\\', r"\\")
        .replace('"', "\\\"")
        .replace('\n', r"\n")
}

/// Formats the samples in Prometheus's text format, which groups each metric's samples under one
/// header.
fn exposition(samples: &[Sample]) -> String {
    let mut text = String::new();
    for (metric, help) in METRICS {
        for (index, sample) in samples
            .iter()
            .filter(|sample| sample.metric == metric)
            .enumerate()
        {
            if index == 0 {
                let kind = if metric.ends_with("_total") {
                    "counter"
                } else {
                    "gauge"
                };
                text += &format!("# HELP nvgsp_{metric} {help}\n# TYPE nvgsp_{metric} {kind}\n");
            }
            let labels: Vec<String> = sample
                .labels
                .iter()
                .map(|(key, text)| format!("{key}=\"{}\"", escape(text)))
                .collect();
            text += &format!("nvgsp_{metric}{{{}}} {}\n", labels.join(","), sample.value);
        }
    }
    text
}

/// Collects the metrics. An unhealthy GPU does not make the command fail, because the collector
/// must still get its file.
pub fn run(target: Target<'_>, gate: &Gate<'_>, path: Option<&Path>) -> Result<Output> {
    let visit = Visit::on_host(gate);
    let names = target.covered(&visit);
    let reports = visit.check(&names, Look::by(Reader::Monitor))?;
    let statuses = gate.statuses(&Vec::from_iter(
        names.iter().filter_map(|name| name.address()),
    ));
    let mut host = Samples::default();
    host.add_verdict("host_verdict", host_verdict(&reports));
    let mut samples = host.list;
    samples.extend(
        reports
            .iter()
            .flat_map(|report| sample(target.system, report, &statuses)),
    );
    let text = exposition(&samples);
    if let Some(path) = path.filter(|&path| path != Path::new("-")) {
        file::replace(path, &text).map_err(|error| Failure::io("write", path, &error))?;
        return Ok(Output::new(
            json!({ "saved": path.display().to_string() }),
            "",
        ));
    }
    let object = |sample: Sample| {
        let labels: Value = sample.labels.into_iter().collect();
        json!({ "name": format!("nvgsp_{}", sample.metric), "labels": labels, "value": sample.value })
    };
    let metrics: Value = samples.into_iter().map(object).collect();
    Ok(Output::new(json!({ "metrics": metrics }), text))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;

    const NOT_VOUCHED_FOR: &str = "nvgsp_host_verdict{verdict=\"unknown\"} 1\n";

    fn text(machine: &Machine) -> String {
        let gate = Gate::new(&machine.system, Default::default());
        run(Target::new(&machine.system), &gate, None).unwrap().text
    }

    #[test]
    fn labels_are_escaped_and_a_sleeping_gpu_is_left_alone() {
        let machine = Machine::new();
        machine.gpu("0000:02:00.0", Some("vfio-pci"));
        machine.gpu("0000:01:00.0", Some("nvgsp"));
        for (file, value) in [
            ("nvgsp/name", "a\"b\\c\n\x1bd"),
            ("nvgsp/state", "suspended"),
            ("power/control", "auto"),
        ] {
            machine.file(&format!("/sys/bus/pci/devices/0000:01:00.0/{file}"), value);
        }
        let text = text(&machine);
        let expected = r#"# TYPE nvgsp_gpu_info gauge
nvgsp_gpu_info{address="0000:01:00.0",name="a\"b\\c\\x0a\\x1bd",uuid="",driver="nvgsp"} 1
nvgsp_gpu_info{address="0000:02:00.0",name="",uuid="",driver="vfio-pci"} 1
"#;
        assert!(text.contains(expected), "{text}");
        assert!(text.contains("state=\"suspended\"} 1\n"), "{text}");
        assert!(text.contains(NOT_VOUCHED_FOR), "{text}");
    }

    #[test]
    fn a_host_without_a_gpu_has_a_verdict() {
        let text = text(&Machine::new());
        assert!(text.contains(NOT_VOUCHED_FOR), "{text}");
    }

    #[test]
    fn every_metric_is_in_the_manual() {
        let manual = include_str!("../../../../Documentation/gspctl.rst");
        for (metric, _) in METRICS {
            assert!(manual.contains(&format!("``nvgsp_{metric}``")), "{metric}");
        }
    }
}
