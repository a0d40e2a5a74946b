// SPDX-License-Identifier: GPL-2.0

//! Tests the hardware trial (`make trial`) on GPU models, and the replay of register traces.

use anyhow::{Context, Result};
use gpu_model::{Config, Trace};
use serde_json::{json, Value};
use std::fs;
use vm::trial::{Report, Walk};
use vm::{kit, parts, Driver, Gpu, Guest, Kernel, Machine, Parts, Session, Subject, Suite};

/// Each case is a chip, its faults, the step of the trial that must fail (if any), and the model's
/// assumptions that the report must mark as contradicted.
#[rustfmt::skip]
const OPPOSITES: [(&str, &str, &str, &[&str]); 6] = [
    ("tu116", "unknown-chip", "identify", &["boot-id"]),
    ("tu102", "wrong-reply@0x20803601", "boot", &["reply-order"]),
    ("gh100", "lost-interrupts,unload-stuck", "unload", &["fsp-unload", "reply-interrupt"]),
    ("tu102", "booter-unload-error", "unload", &["forced-unload"]),
    ("gb202", "wpr2-moved", "", &["wpr2-register"]),
    ("tu102", "booter-error", "boot", &[]),
];

pub fn register(suite: &mut Suite) {
    suite.on(kit::machine(), "passes", passes);
    suite.on(kit::machine(), "wipe", wipe);
    suite.on(kit::machine(), "trace_replays", trace_replays);
    for (chip, faults, step, contradicted) in OPPOSITES {
        let name = faults.split(['@', ',']).next().unwrap_or(faults);
        suite.on(kit::machine(), format!("marks::{name}"), move |guest| {
            marks(guest, chip, faults, step, contradicted)
        });
    }
}

fn try_out(guest: &Guest, gpu: &Gpu) -> (Walk, Report) {
    take(Walk::default(), guest, gpu)
}

fn take(walk: Walk, guest: &Guest, gpu: &Gpu) -> (Walk, Report) {
    let walk = walk.take(
        guest,
        &gpu.address,
        &|| guest.check_models(),
        &|_, _| (),
        &|_| (),
    );
    let report = Report::new(&walk, false, Value::Null);
    (walk, report)
}

fn notes(report: &Report) -> Value {
    let steps = report.json["steps"].as_array().into_iter().flatten();
    steps.map(|step| step["note"].clone()).collect()
}

fn marked<'a>(report: &'a Report, verdict: &str) -> Vec<&'a str> {
    let marks = report.marks().filter(|mark| mark["verdict"] == verdict);
    marks.filter_map(|mark| mark["id"].as_str()).collect()
}

fn wipe(guest: &Guest) -> Result<()> {
    let mut config = crate::wipe::config(guest, "tu102")?;
    config.faults = vec!["clear-part".parse()?, "fill-lies".parse()?];
    let (walk, report) = take(Walk::new(true), guest, &guest.plug_with(config)?);
    assert_eq!(walk.failed_step(), None, "{}", notes(&report));
    let details = &report.json["steps"][10]["details"];
    assert_eq!(details["result"], "not-cleared");
    let (bar1, fill) = (
        &details["overwrite_samples"][0],
        &details["overwrite_samples"][1],
    );
    assert!(
        bar1["works"] == true && bar1["mib_per_second"].as_f64() > Some(0.0),
        "{bar1}"
    );
    // A method that fails on the first few pages gets no more.
    assert!(
        fill["works"] == false && fill["bytes"] == 16 << 10,
        "{fill}"
    );
    assert_eq!(
        marked(&report, "contradicted"),
        ["reset-clears", "firmware-fill"]
    );
    Ok(())
}

fn passes(guest: &Guest) -> Result<()> {
    let gpu = guest.plug("ga100")?;
    let (walk, report) = try_out(guest, &gpu);
    assert_eq!(walk.failed_step(), None, "{}", notes(&report));
    assert!(walk.dump.is_none());
    assert_eq!(gpu.model.report().vram_words_written, 0);
    assert_eq!(marked(&report, "confirmed"), [""; 0]);
    assert_eq!(marked(&report, "contradicted"), [""; 0]);
    assert!(report.summary().contains("confirms nothing"));
    // The same results from a physical GPU must count as confirmation.
    let real = Report::new(&walk, true, Value::Null);
    for id in [
        "wpr2-extent",
        "reply-order",
        "reply-interrupt",
        "reset-witness",
    ] {
        assert!(marked(&real, "confirmed").contains(&id), "{id}");
    }

    let controls = report.json["steps"][3]["details"].as_array();
    let sent = gpu.model.report().rpcs;
    for control in controls.context("no controls")? {
        let is = |id: u32| control["id"] == format!("{id:#010x}");
        let was_sent = sent.iter().any(|rpc| rpc.control.is_some_and(is));
        assert!(control["read_only"] == true || !was_sent, "{control}");
        assert!(control["supported"] != true || was_sent, "{control}");
    }

    guest.insmod("")?;
    let info = guest.json("gspctl --json info")?;
    let uuid = info["uuid"].as_str().context("no UUID")?;
    let secrets = [uuid, &uuid[4..].replace('-', "")[..16]].map(String::from);
    // The report must hide the UUID wherever it appears, even in the section about the host.
    let text = Report::new(&walk, false, json!(secrets)).json.to_string();
    for secret in &secrets {
        assert!(!text.contains(secret), "the report holds {secret}");
    }
    Ok(())
}

fn marks(guest: &Guest, chip: &str, faults: &str, step: &str, contradicted: &[&str]) -> Result<()> {
    let mut config = guest.config(chip)?;
    for fault in faults.split(',') {
        config.faults.push(fault.parse()?);
    }
    let (walk, report) = try_out(guest, &guest.plug_with(config)?);
    assert_eq!(
        walk.failed_step().unwrap_or_default(),
        step,
        "{}",
        notes(&report)
    );
    assert_eq!(marked(&report, "contradicted"), contradicted);

    let steps = report.json["steps"].as_array().context("no steps")?;
    let mut later = steps.iter().skip_while(|s| s["name"] != step).skip(1);
    assert!(later.all(|step| step["result"] == "not reached"));
    if step == "boot" {
        assert!(walk.dump.context("no dump")?.starts_with(b"NVGSPDMP"));
    }
    Ok(())
}

/// Checks that a trace of nouveau replays on the model. It boots a separate guest, because tracing
/// must be enabled when QEMU starts.
fn trace_replays(guest: &Guest) -> Result<()> {
    let config: Config = guest.config("gh100")?;
    let path = parts::checkout().join("build/test/trial.nouveau.trace");
    let session = Session {
        parts: Parts::build(&Machine {
            nvgsp: false,
            nouveau: true,
            slots: 1,
            firmware: Some(vec![config.chip.to_string()]),
            ..Machine::new(Kernel::Stock)
        })?,
        subject: Subject::Models(vec![config.clone()]),
        console: path.with_extension("console"),
        trace: Some(path.clone()),
        driver: Driver::Nouveau.to_string(),
    };
    session.run(|traced| {
        traced.load(Driver::Nouveau, &traced.gpus()[0])?;
        traced.unload(Driver::Nouveau)
    })?;

    let replay = Trace::open(&[&path])?.replay(config.clone())?;
    assert!(replay.is_clean() && replay.compared > 20);

    let text = fs::read_to_string(&path)?;
    let path = path.with_extension("changed");
    fs::write(&path, text.replace("R 0x0 0x180000a1", "R 0x0 0x180000a2"))?;
    let replay = Trace::open(&[&path])?.replay(config)?;
    let registers: Vec<_> = replay.differences.iter().map(|d| d.register).collect();
    assert_eq!(registers, [0]);
    Ok(())
}
