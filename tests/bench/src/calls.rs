// SPDX-License-Identifier: GPL-2.0

//! Benchmarks calls through fwctl, which only nvgsp offers. The callers check every reply.

use crate::figure::{Figure, Summary, Target};
use crate::rig::{micros, Rig};
use anyhow::{Context, Result};
use gpu_model::{Config, Report, Rpc};
use serde_json::Value;
use std::time::Duration;
use vm::{Driver, Gpu};

/// The median time between a real GPU's replies.
pub const REPLY_TIME: Duration = Duration::from_micros(270);
const MAX_CALLERS: usize = 16;
/// Pairs of a parameter size in bytes and the number of calls to time at that size.
const SIZES: [(u64, u64); 5] = [
    (4, 500),
    (780, 500),
    (16_912, 200),
    (55_888, 50),
    (334_344, 20),
];

/// Returns the configuration of a GPU that takes `latency` to answer each call. It is a GH100,
/// which boots quickly and supports every control.
pub fn config(rig: &Rig, latency: Duration) -> Result<Config> {
    Ok(Config {
        reply_latency: Some(latency),
        ..rig.config("GH100")?
    })
}

pub fn median(values: impl IntoIterator<Item = f64>) -> Result<f64> {
    Ok(Summary::of(values).context("nothing was measured")?.median)
}

pub fn controls(report: &Report) -> impl Iterator<Item = &Rpc> {
    report.rpcs.iter().filter(|rpc| rpc.control.is_some())
}

/// Runs `fwtest stress` with `options`. Returns fwtest's JSON output and the GPU model's report.
pub fn stress(rig: &Rig, gpu: &Gpu, options: &str) -> Result<(Value, Report)> {
    gpu.model.reset_report();
    let account = rig.guest.json(format!("fwtest stress {options}"))?;
    Ok((account, gpu.model.report()))
}

fn rate_of(rig: &Rig, gpu: &Gpu, callers: usize) -> Result<Vec<Figure>> {
    let (account, report) = stress(rig, gpu, &format!("size=72 seconds=1 callers={callers}"))?;
    let calls: Vec<_> = controls(&report).collect();
    let (first, last) = calls.first().zip(calls.last()).context("no call came")?;
    let rate = (calls.len() - 1) as f64 / (last.doorbell - first.doorbell).as_secs_f64();
    let who = match callers {
        1 => "1 caller".into(),
        _ => format!("{callers} callers"),
    };
    let accesses: u64 = calls.iter().map(|rpc| rpc.reads + rpc.writes).sum();
    let firmware = |rpc: &&Rpc| Some(micros(rpc.posted? - rpc.doorbell));
    let host = |pair: &[&Rpc]| Some(micros(pair[1].doorbell.checked_sub(pair[0].posted?)?));
    let mut figures = vec![
        Figure::new(format!("Calls a second, {who}"), "", rate),
        Figure::new(
            format!("Accesses a call, {who}"),
            "",
            accesses as f64 / calls.len() as f64,
        ),
        Figure::new(
            format!("{who}: command to reply"),
            "µs",
            median(calls.iter().filter_map(firmware))?,
        )
        .profile(),
        Figure::new(
            format!("{who}: reply to next command"),
            "µs",
            median(calls.windows(2).filter_map(host))?,
        )
        .profile(),
    ];
    if callers == MAX_CALLERS {
        let served = account["per_caller"].as_array().into_iter().flatten();
        let served = Summary::of(served.filter_map(Value::as_f64)).context("no caller reported")?;
        let name = format!("Least over most served, {who}");
        figures
            .push(Figure::new(name, "", served.least / served.most).target(Target::AtLeast(0.9)));
        let tail = account["p99_over_median"]
            .as_f64()
            .context("no caller was timed")?;
        let name = format!("Slowest call in 100 over the median, {who}");
        figures.push(Figure::new(name, "", tail).target(Target::AtMost(2.0)));
    }
    Ok(figures)
}

pub fn rate(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let gpu = rig.probe(driver, config(rig, REPLY_TIME)?)?;
    let mut figures = Vec::new();
    for callers in [1, 2, 4, MAX_CALLERS] {
        figures.extend(rate_of(rig, &gpu, callers)?);
    }
    Ok(figures)
}

pub fn size(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let gpu = rig.probe(driver, config(rig, Duration::ZERO)?)?;
    let (mut figures, mut times) = (Vec::new(), Vec::new());
    for (size, calls) in SIZES {
        let (account, _) = stress(rig, &gpu, &format!("size={size} calls={calls}"))?;
        let time = account["mean_ioctl_us"].as_f64().context("no time")?;
        figures.push(Figure::new(format!("Call of {size} bytes"), "µs", time));
        times.push(time);
    }
    // Compare the cost per byte of the largest call with that of a call a twentieth of its size.
    // The ratio is 1 if the cost is linear in the size, and 20 if it is quadratic.
    let per_byte = |index: usize| (times[index] - times[0]) / (SIZES[index].0 - SIZES[0].0) as f64;
    let growth = Figure::new("Cost a byte, 334 over 17 KB", "", per_byte(4) / per_byte(2));
    let made = rig.guest.allocations("fwtest stress size=72 calls=100")?;
    figures.extend([
        growth.target(Target::AtMost(1.5)),
        Figure::count("Driver's allocations in 100 calls", made.driver).target(Target::AtMost(0.0)),
        Figure::count("fwctl core's in the same", made.core),
    ]);
    Ok(figures)
}
