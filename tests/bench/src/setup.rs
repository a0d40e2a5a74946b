// SPDX-License-Identifier: GPL-2.0

//! Describes the conditions of a benchmark run: the host, the accelerator, the kernel and the ROMs.

use crate::rig::dump_of;
use anyhow::Result;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{env, fs, thread};
use vm::parts;

/// The benchmarked chips whose ROM a driver must read.
const CHIPS_WITH_ROM: [&str; 2] = ["GA102", "TU102"];

pub struct Setup {
    release: String,
    start: Instant,
    stolen: Duration,
}

/// Returns the host's steal time: how long a hypervisor has kept the host's CPUs waiting, in total.
fn stolen() -> Duration {
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks = stat.split_whitespace().nth(8).and_then(|n| n.parse().ok());
    Duration::from_millis(10) * ticks.unwrap_or(0)
}

impl Setup {
    pub fn begin() -> Result<Self> {
        Ok(Self {
            release: fs::read_to_string(parts::toolchain()?.join("release"))?,
            start: Instant::now(),
            stolen: stolen(),
        })
    }

    pub fn describe(&self) -> Vec<(String, String)> {
        let cpus = fs::read_to_string("/proc/cpuinfo").unwrap_or_default();
        let name = cpus.lines().find(|line| line.starts_with("model name"));
        let name = name.and_then(|line| line.split_once(": "));
        let cores = thread::available_parallelism().map_or(1, usize::from);
        let host = format!("{}, {cores} cores", name.map_or("unknown", |name| name.1));
        let accelerator = env::var("NVGSP_ACCEL").unwrap_or("tcg".into());
        let stolen = (stolen() - self.stolen).div_duration_f64(self.start.elapsed());
        let stolen = format!("{:.1}% of a core", 100.0 * stolen);
        let mut setup = vec![
            ("Host".into(), host),
            ("Stolen from the host".into(), stolen),
            ("Accelerator".into(), accelerator),
            ("Kernel".into(), self.release.trim().into()),
        ];
        for chip in CHIPS_WITH_ROM {
            let dump = dump_of(chip);
            let name = dump.as_deref().and_then(Path::file_name);
            let name = name.map_or("generated".into(), |name| name.to_string_lossy());
            setup.push((format!("ROM of {chip}"), name.into()));
        }
        setup
    }
}
