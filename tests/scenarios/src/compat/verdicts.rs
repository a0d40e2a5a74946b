// SPDX-License-Identifier: GPL-2.0

//! Collects the facts that scripts can rely on in `gspctl check`, `gspctl metrics` and the commands
//! that report a board's errors.

use super::facts::Facts;
use super::gspctl::{observe, old_dump};
use super::release::{self, stored};
use super::sparse;
use crate::card::{Card, PATIENT};
use anyhow::Result;
use std::collections::BTreeMap;
use vm::{all_of, wait_for, Guest};

/// Pairs of a name for the facts and gspctl's arguments. GPU 0 remaps rows, and GPU 1 retires
/// pages.
const WHILE_WORN: [(&str, &str); 12] = [
    ("check:worn", "check"),
    ("inventory", "inventory"),
    ("rows", "-g 0 memory"),
    ("pages", "-g 1 memory"),
    ("nvlink", "nvlink"),
    ("xids", "xids"),
    ("metrics", "metrics"),
    ("metrics-saved", "metrics -o /tmp/metrics"),
    ("dump:now", "-g 0 dump --now"),
    ("all", "-g all health"),
    ("several", "-g 0,7 info"),
    ("check:repair", "-g 0 check --repair"),
];

pub fn run(guest: &Guest) -> Result<()> {
    release::install(guest)?;
    guest.defer("rm -rf /var/lib/gspctl");
    let (hopper, turing) = (Card::plug(guest, "gh100")?, Card::plug(guest, "t4")?);
    guest.insmod(&format!("{PATIENT} auto_recover=0"))?;
    let mut facts = Facts::default();
    let mut run = |name: &str, arguments: &str| {
        let line = format!("gspctl --json {arguments}");
        observe(guest, &mut facts, name, &line)
    };

    run("check:fit", "check --verbose")?;
    hopper.inject("row-pending,xid-of=64")?;
    turing.inject("retired-pages")?;
    wait_for("the Xid", || Ok(hopper.read("xid_count")? != "0"))?;
    let metrics = metrics(&guest.sh("gspctl metrics")?);
    for (name, arguments) in WHILE_WORN {
        run(name, arguments)?;
    }
    turing.inject("retired-pages=60")?;
    run("check:worn-out", "-g 1 check")?;
    let checks = guest.json("gspctl --json -g 0 check")?["gpus"][0]["checks"].take();

    hopper.inject("crash")?;
    hopper.becomes("failed")?;
    guest.wait_until(format!("[ -e {}/devcoredump ]", hopper.gpu.sysfs))?;
    run("saved", "-g 0 dump --save /tmp/crash")?;
    run("dump:crash", "dump /tmp/crash")?;
    run("check:crashed", "-g 0 check")?;
    let dump = stored("crash.hex", || sparse::encode(&guest.get("/tmp/crash")?))?;

    for check in checks.as_array().into_iter().flatten() {
        facts.add(format!("there is the check {}", check["name"]));
    }
    all_of([
        facts.settle("verdicts.txt"),
        metrics.settle("metrics.txt"),
        old_dump(guest, &dump)?.settle("crash.txt"),
    ])
}

/// Returns facts for each metric's type and labels. Label values that identify one board become
/// `*`.
fn metrics(text: &str) -> Facts {
    let mut facts = Facts::default();
    for line in text.lines() {
        if let Some(typed) = line.strip_prefix("# TYPE ") {
            facts.add(typed.into());
        } else if let Some((name, rest)) = line.split_once('{') {
            let labels = rest.split("\"}").next().unwrap_or_default().split("\",");
            let mut labels: BTreeMap<_, _> = labels.filter_map(|l| l.split_once("=\"")).collect();
            for own in ["address", "name", "uuid"] {
                labels.entry(own).and_modify(|value| *value = "*");
            }
            facts.add(format!("{name} {labels:?}").replace('"', ""));
        }
    }
    facts
}
