// SPDX-License-Identifier: GPL-2.0

//! A wipe of 80 GiB, beside what it cannot do without.

use crate::figure::{Figure, Target};
use crate::host::timed;
use crate::probe::real_config;
use crate::rig::Rig;
use anyhow::{Context, Result};
use gpu_model::Config;
use vm::{Driver, Gpu};

const VRAM_MIB: u64 = 80 << 10;
/// The register that moves a GH100's window onto VRAM.
const WINDOW: u32 = 0x10_fd40;

fn plug(rig: &Rig) -> Result<Gpu> {
    rig.guest.plug_with(Config {
        vram_mib: Some(VRAM_MIB),
        ..real_config(rig, "GH100")?
    })
}

/// The time of a wipe's register accesses alone, on each of `gpus` at once.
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

/// The times of the bare accesses, a recovery and a wipe, on `count` GPUs at once.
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
            figure(" over its floor", "", wipe / (accesses + recovery)).target(Target::AtMost(1.5)),
        ]);
    }
    let ratio = Figure::new("Wipe of eight over one", "", eight[2] / one[2]);
    figures.push(ratio.target(Target::AtMost(1.5)));
    Ok(figures)
}
