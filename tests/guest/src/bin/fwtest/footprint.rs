// SPDX-License-Identifier: GPL-2.0

//! `fwtest footprint`: measures how much of the system's memory a probe uses, with any driver.

use crate::options::Options;
use anyhow::{anyhow, Result};
use serde_json::{json, Value};
use std::time::Duration;
use std::{fs, thread};

const PAGE: i64 = 4096;
const INTERVAL: Duration = Duration::from_millis(10);

/// Returns the amount of free memory. Unlike `MemFree`, it includes the free pages on the per-CPU
/// lists, which can be many megabytes.
fn free_bytes() -> Result<i64> {
    fs::write("/proc/sys/vm/stat_refresh", "1")?;
    let zones = fs::read_to_string("/proc/zoneinfo")?;
    let counts = zones.lines().map(str::trim_start).filter_map(|line| {
        line.strip_prefix("pages free")
            .or_else(|| line.strip_prefix("count:"))
    });
    counts
        .map(|pages| Ok(pages.trim().parse::<i64>()? * PAGE))
        .sum()
}

pub fn run(options: &Options) -> Result<Value> {
    let (bind, gpus) = (options.required("file")?, options.required("gpu")?);
    let before = free_bytes()?;
    let mut least = before;
    thread::scope(|scope| {
        let probe = |gpu| scope.spawn(move || fs::write(bind, gpu));
        let probes: Vec<_> = gpus.split(',').map(probe).collect();
        while !probes.iter().all(|probe| probe.is_finished()) {
            least = least.min(free_bytes()?);
            thread::sleep(INTERVAL);
        }
        for probe in probes {
            probe.join().map_err(|_| anyhow!("the bind panicked"))??;
        }
        anyhow::Ok(())
    })?;
    let after = free_bytes()?;
    Ok(json!({ "peak": before - least.min(after), "held": before - after }))
}
