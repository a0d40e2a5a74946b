// SPDX-License-Identifier: GPL-2.0

//! Checks that today's programs are compatible with every released version.
//!
//! Each part of the interface is described as a set of facts, one on each line. The releases' facts
//! are stored in `tests/scenarios/released`, and today's facts must include them all.

mod facts;
mod gspctl;
mod programs;
mod release;
mod sparse;
mod stored;
mod trial;
mod verdicts;

use crate::card::{debugfs_numbers, Card};
use crate::handover;
use anyhow::Result;
use facts::Facts;
use release::{fixtures, make, on_host, read_fixture};
use std::process::Command;
use vm::{all_of, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("sources", |_| header().and(make_targets()));
    suite.stock("programs", |_| {
        all_of([
            programs::gpu_model()?.settle("gpu-model.txt"),
            programs::launcher()?.settle("nvgsp-trial.txt"),
            programs::nvml()?.settle("nvml.txt"),
        ])
    });
    suite.stock("interface", interface);
    suite.stock("verdicts", verdicts::run);
    suite.stock("trial", trial::report_and_trace);
    suite.on(handover::machine(), "record", stored::record);
    suite.on(handover::machine(), "permanent", stored::permanent);
    suite.on(handover::machine(), "hook", stored::hook);
}

fn header() -> Result<()> {
    let flags = ["-fsyntax-only", "-Wall", "-Werror", "-Ibindings/uapi"];
    on_host(Command::new("cc").args(flags).args(fixtures("header.c"))).map(drop)
}

fn make_targets() -> Result<()> {
    let mut facts = Facts::default();
    for line in make(&["help"])?.lines() {
        let described = line.strip_prefix("  ").and_then(|l| l.split_once(' '));
        if let Some((target, _)) = described.filter(|(target, _)| !target.is_empty()) {
            facts.add(format!("target {target}"));
        }
        for (name, _) in line.split(' ').filter_map(|word| word.split_once('=')) {
            facts.add(format!("variable {name}"));
        }
    }
    facts.settle("make.txt")
}

/// Checks the module's and gspctl's interfaces in a single boot of a GH100, which has every
/// feature.
fn interface(guest: &Guest) -> Result<()> {
    release::install(guest)?;
    let parameters = "max_scope=3 rpc_timeout_ms=60000 auto_recover=0 auto_bind=1";
    let card = Card::start(guest, "gh100", parameters)?;
    let hwmon = format!("{}/hwmon/hwmon*", card.gpu.sysfs);
    guest.wait_until(format!("cat {hwmon}/temp1_input {hwmon}/power1_input"))?;

    let mut facts = Facts::default();
    module(&card, &mut facts)?;
    // Check every part even if an earlier one fails, so that one run shows all the
    // incompatibilities.
    all_of([
        facts.settle("module.txt"),
        gspctl::controls(guest)?.settle("controls.txt"),
        gspctl::commands(guest)?.settle("commands.txt"),
        gspctl::vgpu_types(&card)?.settle("vgpu-types.txt"),
        gspctl::results(&card)?.settle("json.txt"),
        gspctl::old_dump(guest, &read_fixture("dump.hex")?)?.settle("dump.txt"),
    ])
}

/// Adds facts for the module's parameters, and for the modes and formats of the driver's files.
fn module(card: &Card, facts: &mut Facts) -> Result<()> {
    let (guest, gpu) = (card.guest, &card.gpu);
    let described = guest.sh("strings /modules/nvgsp.ko | grep ^parm= | cut -d: -f1")?;
    for name in described.lines().filter_map(|l| l.strip_prefix("parm=")) {
        facts.add(format!("parameter {name}"));
    }

    let places = [
        ("sysfs", format!("{}/nvgsp", gpu.sysfs)),
        ("hwmon", format!("{}/hwmon/hwmon*", gpu.sysfs)),
        (
            "debugfs",
            format!("/sys/kernel/debug/nvgsp/{}", gpu.address),
        ),
        ("module", "/sys/module/nvgsp/parameters".into()),
    ];
    for (place, path) in &places {
        let files = guest.sh(format!("cd {path} && stat -c '%n %a %F' *"))?;
        for file in files.lines().filter_map(|line| line.split_once(" regular")) {
            facts.add(format!("{place} {}", file.0));
        }
    }
    for (place, path) in &places[..2] {
        let contents = guest.run(format!("cd {path} && grep -s . $(ls | grep -vx uevent)"))?;
        for (name, text) in contents.stdout.lines().filter_map(|l| l.split_once(':')) {
            let form = match text {
                _ if text.parse::<i64>().is_ok() => "a decimal number",
                _ if text.starts_with("0x") => "a hex number",
                _ if text.starts_with("GPU-") && text.len() == 40 => "a UUID",
                _ if text == gpu.config.chip.board() => "the board's name",
                _ => text,
            };
            facts.add(format!("{place} {name} holds {form}"));
        }
    }
    for counter in debugfs_numbers(guest, gpu, "queue")?.keys() {
        facts.add(format!("debugfs queue counts {counter}"));
    }
    Ok(())
}
