// SPDX-License-Identifier: GPL-2.0

//! Benchmarks a plain wipe of 80 GiB and an overwrite through BAR1, and compares each with the
//! steps that it cannot avoid.

use crate::figure::{Figure, Target};
use crate::host::timed;
use crate::probe::real_config;
use crate::rig::Rig;
use anyhow::{Context, Result};
use gpu_model::Config;
use nvgsp::wipe::Report;
use vm::{Driver, Gpu};

const VRAM_MIB: u64 = 80 << 10;
/// The GH100 register that selects which part of VRAM the window in BAR0 shows.
const WINDOW: u32 = 0x10_fd40;

fn plug(rig: &Rig) -> Result<Gpu> {
    rig.guest.plug_with(Config {
        vram_mib: Some(VRAM_MIB),
        ..real_config(rig, "GH100")?
    })
}

/// Returns the milliseconds for just the register accesses of a wipe, on all of `gpus` at once.
fn bare(rig: &Rig, gpus: &[Gpu]) -> Result<f64> {
    let (index, count) = (WINDOW / 4, VRAM_MIB / 2);
    let start = |gpu: &Gpu| {
        let line = format!("fwtest bar gpu={} index={index} count={count}", gpu.address);
        rig.guest.spawn(line)
    };
    let jobs = gpus.iter().map(start).collect::<Result<Vec<_>>>()?;
    jobs.into_iter().try_fold(0.0, |longest: f64, job| {
        let output = job.wait()?;
        let report: serde_json::Value = serde_json::from_str(&output.stdout).unwrap_or_default();
        Ok(longest.max(report["ms"].as_f64().context(output)?))
    })
}

/// Returns the milliseconds for the bare register accesses, for a recovery and for a wipe, each on
/// `count` GPUs at once.
fn together(rig: &Rig, driver: Driver, count: usize) -> Result<[f64; 3]> {
    let gpus = (0..count).map(|_| plug(rig)).collect::<Result<Vec<_>>>()?;
    let accesses = bare(rig, &gpus)?;
    let binds = gpus.iter().map(|gpu| Rig::bind_line(driver, gpu) + " & ");
    rig.guest.sh(binds.collect::<String>() + "wait")?;
    let recovery = timed(rig, "gspctl recover --gpu all")?;
    Ok([accesses, recovery, timed(rig, "gspctl wipe --gpu all")?])
}

pub fn run(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let one = rig.checked(|| together(rig, driver, 1))?;
    let eight = together(rig, driver, 8)?;
    let mut figures = Vec::new();
    for (name, [accesses, recovery, wipe]) in [("one GH100", one), ("eight", eight)] {
        let figure = |what, unit, value| Figure::new(format!("Wipe of {name}{what}"), unit, value);
        figures.extend([
            figure(": bare accesses", "ms", accesses).profile(),
            figure(": a recovery", "ms", recovery).profile(),
            figure(", real delays", "ms", wipe),
            figure(" over its floor", "", wipe / (accesses + recovery)).target(Target::AtMost(1.1)),
        ]);
    }
    let ratio = Figure::new("Wipe of eight over one", "", eight[2] / one[2]);
    figures.push(ratio.target(Target::AtMost(1.5)));
    Ok(figures)
}

/// The speed and the memory use of an overwrite of all free VRAM.
struct Overwrite {
    /// The driver's rate in MiB/s.
    rate: f64,
    /// The rate, in MiB/s, of a `memset` of the same part of BAR1 from user space.
    memset_rate: f64,
    peak_kib: f64,
}

fn overwrite_of(rig: &Rig, driver: Driver, vram_mib: u64) -> Result<Overwrite> {
    let gpu = rig.guest.plug_with(Config {
        vram_mib: Some(vram_mib),
        full_bar1: true,
        ..rig.config("TU102")?
    })?;
    let size = vram_mib << 20;
    let memset = format!("fwtest memset gpu={} index=1 size={size}", gpu.address);
    let memset_ms = rig.guest.json(memset)?["ms"].as_f64();
    rig.guest.sh(Rig::bind_line(driver, &gpu))?;

    // Request a sample as large as VRAM. That skips the reset, whose firmware boot would use far
    // more memory than the overwrite.
    let folder = format!("{}/nvgsp", gpu.sysfs);
    let request = format!("id=1 overwrite=bar1 sample={size}");
    let footprint = format!("fwtest footprint file={folder}/wipe_request 'gpu={request}'");
    let peak = rig.guest.json(footprint)?["peak"].as_f64();
    let text = rig.guest.read(format!("{folder}/wipe_report"))?;
    let report = Report::parse(text.as_bytes()).context("the report is malformed")?;
    let time = report
        .overwrite()
        .and_then(|done| done.time)
        .context(text)?;
    Ok(Overwrite {
        rate: (report.covered >> 20) as f64 / time.as_secs_f64(),
        memset_rate: vram_mib as f64 * 1e3 / memset_ms.context("the memset gave no time")?,
        peak_kib: peak.context("the footprint gave no peak")? / 1024.0,
    })
}

/// Returns how much longer an unbind takes during an overwrite than on an idle GPU.
fn unbind_delay(rig: &Rig, driver: Driver) -> Result<f64> {
    let mut config = rig.config("GH100")?;
    config.vram_mib = Some(2048);
    config.faults.push("fill-slow".parse()?);
    let gpu = rig.probe(driver, config)?;
    let unbind = format!("echo {} >{}/driver/unbind", gpu.address, gpu.sysfs);
    let idle = timed(rig, &unbind)?;

    rig.guest.sh(Rig::bind_line(driver, &gpu))?;
    let wipe = rig.guest.spawn("gspctl wipe --overwrite")?;
    vm::wait_for("the fill", || Ok(gpu.model.report().fill_bytes > 100 << 20))?;
    let busy = timed(rig, &unbind)?;
    wipe.wait().map(|_| busy - idle)
}

pub fn overwrite(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let small = rig.checked(|| overwrite_of(rig, driver, 1024))?;
    let large = rig.checked(|| overwrite_of(rig, driver, 4096))?;
    let mut figures = Vec::new();
    for (name, run) in [("1 GiB", &small), ("4 GiB", &large)] {
        let figure =
            |what, unit, value| Figure::new(format!("Overwrite of {name}{what}"), unit, value);
        figures.extend([
            figure(": a memset", "MiB/s", run.memset_rate).profile(),
            figure(" through BAR1", "MiB/s", run.rate),
            figure(" over a memset", "", run.rate / run.memset_rate).target(Target::AtLeast(0.8)),
            figure(": memory at peak", "KiB", run.peak_kib).target(Target::AtMost(1024.0)),
        ]);
    }
    let growth = Figure::new(
        "Overwrite's time per byte, 4 GiB over 1",
        "",
        small.rate / large.rate,
    );
    let delay = Figure::new(
        "An unbind's wait for an overwrite",
        "ms",
        unbind_delay(rig, driver)?,
    );
    figures.extend([
        growth.target(Target::AtMost(1.2)),
        delay.target(Target::AtMost(1000.0)),
    ]);
    Ok(figures)
}
