// SPDX-License-Identifier: GPL-2.0

//! The memory that a probe takes from the whole system, whichever driver makes it.

use crate::options::Options;
use anyhow::{anyhow, Result};
use serde_json::{json, Value};
use std::time::Duration;
use std::{fs, thread};

const PAGE: i64 = 4096;
const INTERVAL: Duration = Duration::from_millis(10);

/// `MemFree` leaves out the free pages on each CPU's own lists, which can be many megabytes.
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
    let (bind, gpu) = (options.required("file")?, options.required("gpu")?);
    let before = free_bytes()?;
    let mut least = before;
    thread::scope(|scope| {
        let probe = scope.spawn(|| fs::write(bind, gpu));
        while !probe.is_finished() {
            least = least.min(free_bytes()?);
            thread::sleep(INTERVAL);
        }
        probe.join().map_err(|_| anyhow!("the bind panicked"))??;
        anyhow::Ok(())
    })?;
    let after = free_bytes()?;
    Ok(json!({ "peak": before - least.min(after), "held": before - after }))
}
