// SPDX-License-Identifier: GPL-2.0

//! `gspctl --vm`, with this machine as the host and models in place of vfio-pci.

mod gb20x;
mod nested;
mod resets;
mod vfio;

use crate::handover;
use anyhow::{ensure, Context, Result};
use gpu_model::{Config, GspState};
use nvgsp::{Address, Device, GpuName};
use nvgsp_gate::{Settings, Site, State, Visit};
use nvgsp_verdict::{Look, Reader, Report};
use serde_json::Value;
use std::cell::Cell;
use std::process::Command;
use std::time::Duration;
use std::{env, fs};
use vm::{parts, remote::FakeHost, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("vfio_pci", vfio::check);
    suite.stock("same_as_native", same_as_native);
    suite.stock("confined", confined);
    suite.stock("a_sick_gpu_hides_no_other", sick);
    suite.stock("a_crash_and_a_freeze", crash_and_freeze);
    suite.stock("resets", resets::run);
    suite.stock("clock", clock);
    suite.on(handover::machine(), "gb20x_warning", gb20x::run);
    // `make check-vm` asks for it.
    if env::var_os("NVGSP_CHECK_VM").is_some() {
        let scenario = suite.stock("long_gate", nested::gate::run);
        scenario.extend_deadline(Duration::from_secs(3600));
        let scenario = suite.stock("long", nested::run);
        scenario.extend_deadline(Duration::from_secs(3600));
        let scenario = suite.stock("long_resets", nested::resets::run);
        scenario.extend_deadline(Duration::from_secs(1800));
    }
}

/// Boards with these faults, each with a serial number of its own.
fn boards(guest: &Guest, all: &[(&str, &str)]) -> Result<Vec<Config>> {
    let board = |(serial, &(chip, faults)): (u64, &(&str, &str))| {
        let faults = faults.split_terminator(',').map(str::parse);
        Ok(Config {
            serial,
            faults: faults.collect::<Result<_, _>>()?,
            ..crate::wipe::config(guest, chip)?
        })
    };
    (1..).zip(all).map(board).collect()
}

/// A healthy board, and one with a fault that outlasts a reset.
fn pair(guest: &Guest) -> Result<Vec<Config>> {
    boards(guest, &[("gh100", ""), ("ga100", "row-remap-failed")])
}

fn check(host: &FakeHost) -> Result<Vec<Value>> {
    Ok(host.check()?.iter().map(Report::json).collect())
}

#[track_caller]
fn assert_verdict(report: &Value, verdict: &str, cause: &str) {
    let fits = report["verdict"] == verdict && report.to_string().contains(cause);
    assert!(fits, "expected {verdict} for {cause:?}: {report}");
}

fn same_as_native(guest: &Guest) -> Result<()> {
    let host = FakeHost::new(pair(guest)?)?;
    let gpus = pair(guest)?
        .into_iter()
        .map(|config| guest.plug_with(config));
    let gpus = gpus.collect::<Result<Vec<_>>>()?;
    guest.insmod("")?;
    guest.defer("rm -rf /var/lib/gspctl");
    let mut native = guest.run("gspctl --json check")?.stdout;
    for (gpu, address) in gpus.iter().zip(&host.addresses) {
        native = native.replace(&gpu.address, &address.to_string());
        for name in ["current", "max", "../max"]
            .map(|end| [format!("{end}_link_speed"), format!("{end}_link_width")])
            .concat()
        {
            host.machine.set(
                &address.to_string(),
                &name,
                &guest.read(format!("{}/{name}", gpu.sysfs))?,
            );
        }
    }
    let root = host.machine.system.path("").display().to_string();
    let remote = Value::from(check(&host)?).to_string().replace(&root, "/");
    assert!(remote.contains("`gspctl --vm inventory`"), "{remote}");
    let remote = remote.replace("gspctl --vm ", "gspctl ");
    let (native, remote): (Value, Value) = (
        serde_json::from_str(&native)?,
        serde_json::from_str(&remote)?,
    );
    for (index, report) in remote.as_array().into_iter().flatten().enumerate() {
        let mut native = native["gpus"][index].clone();
        native.as_object_mut().map(|members| members.remove("gate"));
        assert_eq!(*report, native);
    }
    assert_verdict(&remote[0], "ok", "");
    assert_verdict(&remote[1], "replace", "could not be remapped");

    let statuses = host.gate(Settings::default()).statuses(&host.addresses);
    let states: Vec<_> = statuses.iter().map(|gpu| gpu.state).collect();
    assert_eq!(states, [State::Dirty, State::Quarantined]);
    for gpu in host.models() {
        assert_eq!(gpu.model.take_complaints(), [""; 0]);
        let report = gpu.model.report();
        assert!(
            report.boots == 1 && report.gsp != GspState::Running,
            "it was not unloaded"
        );
    }
    Ok(())
}

fn confined(guest: &Guest) -> Result<()> {
    let mut host = FakeHost::new(boards(guest, &[("tu102", "")])?)?;
    host.extra = pid_file;
    let launcher = host.launcher(nvgsp_vm::remote::Purpose::Manage)?;
    let (image, board) = launcher.describe(&host.machine.system, &host.addresses, "tcg")?;
    let console = parts::checkout().join("build/test/vm.confined.console");
    let inner = nvgsp_vm::Guest::boot(&image, &board, &console, None, nvgsp_vm::Limits::NONE)?;
    assert_eq!(
        inner.sh("ls /lib/firmware/nvidia /sys/class/net /sys/class/block | xargs")?,
        "/lib/firmware/nvidia: tu102 /sys/class/block: /sys/class/net: lo"
    );
    assert_eq!(
        inner.sh("find /usr/share/firmware -name 'gsp-*' | wc -l")?,
        "1"
    );
    let status = fs::read_to_string(format!("/proc/{}/status", pid(&host, &host.addresses)?))?;
    assert!(status.contains("NoNewPrivs:\t1\nSeccomp:\t2"), "{status}");
    Ok(())
}

fn sick(guest: &Guest) -> Result<()> {
    let all = [("gh100", ""), ("gh100", "init-error:always"), ("gh100", "")];
    let mut host = FakeHost::new(boards(guest, &all)?)?;
    host.extra = |host, gpus| match gpus.contains(&host.addresses[2]) {
        true => vec!["-device".into(), "no-such-card".into()],
        false => Vec::new(),
    };
    let reports = check(&host)?;
    assert_verdict(&reports[0], "ok", "");
    assert_verdict(&reports[1], "unknown", "INIT_DONE");
    assert_verdict(&reports[2], "unknown", "no-such-card");
    let dump = format!("/var/lib/gspctl/dumps/{}.dump", host.addresses[1]);
    assert_verdict(&reports[1], "unknown", &dump);
    assert!(fs::read(host.machine.system.path(&dump))?.starts_with(b"NVGSPDMP"));
    Ok(())
}

fn pid_file(host: &FakeHost, gpus: &[Address]) -> Vec<String> {
    let path = host
        .machine
        .system
        .path(&format!("/{}.pid", gpus[gpus.len() - 1]));
    vec!["-pidfile".into(), path.display().to_string()]
}

/// The QEMU that holds the last of these GPUs.
fn pid(host: &FakeHost, gpus: &[Address]) -> Result<String> {
    Ok(fs::read_to_string(&pid_file(host, gpus)[1])?.trim().into())
}

/// The shared guest dies, and then the second GPU's own freezes. The host logs a fault of the first.
fn crash_and_freeze(guest: &Guest) -> Result<()> {
    let mut host = FakeHost::new(boards(guest, &[("gh100", ""); 2])?)?;
    host.timeout = Some(Duration::from_secs(20));
    let (signals, pids) = (Cell::new(&["KILL", "STOP"][..]), Cell::new(Vec::new()));
    host.extra = pid_file;
    let work = |site: &Site<'_>| {
        let gpu = site
            .system
            .gpu(host.addresses[1])
            .context("the GPU is not there")?;
        Device::open(&gpu)?.firmware_version()?;
        let (signal, pid) = (signals.replace(&["STOP"])[0], pid(&host, &host.addresses)?);
        ensure!(Command::new("sh")
            .args(["-c", &format!("kill -{signal} {pid}")])
            .status()?
            .success());
        pids.set([pids.take(), vec![pid]].concat());
        host.machine.file(
            "/dev/kmsg",
            "3,1,5,-;DMAR: [DMA Read NO_PASID] Request device [41:00.0] fault addr 0\n",
        );
        // This request finds the helper VM dead.
        ensure!(gpu.state().is_err());
        Ok(())
    };
    let gate = host.gate(Settings::default());
    let visit = Visit::in_helper_vm(&gate, &host.addresses, false, nvgsp_gate::Purpose::Manage)?;
    visit.repeatable(work)?;
    let reports = visit.check(
        &Vec::from_iter(host.addresses.iter().copied().map(GpuName::Address)),
        Look::by(Reader::User),
    )?;
    let reports: Vec<_> = reports.iter().map(Report::json).collect();
    assert_eq!(reports[0]["checks"][0]["value"], "running");
    assert_verdict(&reports[0], "unknown", "the host logged");
    assert_verdict(&reports[1], "unknown", "the guest froze");
    assert!(!reports[1].to_string().contains("DMAR"));
    let pids = pids.take();
    assert!(
        pids.len() == 2
            && pids
                .iter()
                .all(|pid| fs::metadata(format!("/proc/{pid}")).is_err())
    );
    Ok(())
}

/// A guest that measures its clock's rate on a busy host can be wrong by a factor of 30.
fn clock(guest: &Guest) -> Result<()> {
    let told: f64 = guest
        .sh("grep -o 'tsc_early_khz=[0-9]*' /proc/cmdline | cut -d = -f 2")?
        .parse()?;
    let used = guest.sh("awk '/^bogomips/ { printf \"%d\", $3 * 500; exit }' /proc/cpuinfo")?;
    assert!(
        (used.parse::<f64>()? / told - 1.0).abs() < 0.001,
        "told {told} kHz, uses {used}"
    );
    Ok(())
}
