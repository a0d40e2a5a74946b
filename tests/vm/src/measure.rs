// SPDX-License-Identifier: GPL-2.0

//! Measures memory use, allocations and wake-ups in the test guest's kernel, for the benchmark and
//! the scenarios.

use crate::{Driver, Gpu, Guest};
use anyhow::{Context, Result};
use std::time::{Duration, Instant};

const TRACING: &str = "/sys/kernel/tracing";
/// The trace events for allocations. Every allocation in the kernel triggers one of them.
const ALLOCATORS: &str = "kmem/kmalloc kmem/kmem_cache_alloc kmem/mm_page_alloc";

/// How much of the guest's memory a probe used, in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Footprint {
    /// The highest use during the probe, sampled every 10 ms.
    pub peak: i64,
    /// The memory still in use when the probe had finished.
    pub held: i64,
}

/// Numbers of kernel allocations, by the code that made them. Allocations for opening and closing a
/// file are not counted.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Allocations {
    /// Allocations by nvgsp, or by code that nvgsp called.
    pub driver: u64,
    /// Allocations by the fwctl core for `FWCTL_RPC`.
    pub core: u64,
}

/// Parses the kernel's trace histograms into the key and the hit count of each entry.
fn entries(histograms: &str) -> Result<Vec<(&str, u64)>> {
    let entries = histograms.split("\n{").skip(1).map(|entry| {
        let (key, rest) = entry.split_once("hitcount:").context("a bad histogram")?;
        let hits = rest.split_whitespace().next().unwrap_or_default();
        Ok((key, hits.parse().context("a bad count in a histogram")?))
    });
    entries.collect()
}

impl Allocations {
    /// Counts the allocations in trace histograms whose keys are stack traces.
    fn parse(histograms: &str) -> Result<Self> {
        let mut all = Self::default();
        for (stack, hits) in entries(histograms)? {
            // Cut the stack at an interrupt's entry, so that the handler's allocations are not
            // charged to the interrupted code.
            let stack = stack.split(" asm_").next().unwrap_or_default();
            if stack.contains("fwctl_fops_open") || stack.contains("fwctl_fops_release") {
                continue;
            }
            if stack.contains("[nvgsp]") {
                all.driver += hits;
            } else if stack.contains("fwctl_cmd_rpc") {
                all.core += hits;
            }
        }
        Ok(all)
    }
}

impl Driver {
    /// Returns a shell expression that expands to the path of the driver's `bind` file in sysfs.
    pub fn bind_file(self) -> String {
        format!("$(echo /sys/module/{}/drivers/pci:*/bind)", self.module())
    }
}

impl Guest {
    /// Stops drivers from binding to new GPUs automatically, until the scenario ends.
    pub fn stop_autoprobe(&self) -> Result<()> {
        self.defer("echo 1 >/sys/bus/pci/drivers_autoprobe");
        self.sh("echo 0 >/sys/bus/pci/drivers_autoprobe").map(drop)
    }

    /// Binds all of `gpus` to `driver` at once, and returns the memory that the probes used. The
    /// driver must already be loaded.
    pub fn footprint(&self, driver: Driver, gpus: &[Gpu]) -> Result<Footprint> {
        let addresses: Vec<_> = gpus.iter().map(|gpu| &*gpu.address).collect();
        let (bind, addresses) = (driver.bind_file(), addresses.join(","));
        let report = self.json(format!("fwtest footprint file={bind} gpu={addresses}"))?;
        let bytes = |name: &str| report[name].as_i64().context("fwtest gave no size");
        Ok(Footprint {
            peak: bytes("peak")?,
            held: bytes("held")?,
        })
    }

    /// Counts the kernel's allocations while the shell command `line` runs. Stock kernel only.
    pub fn allocations(&self, line: &str) -> Result<Allocations> {
        let stacks = "common_stacktrace:size=4096";
        Allocations::parse(&self.histograms(ALLOCATORS, stacks, line)?)
    }

    /// Counts how often nvgsp's work items run during a sleep of `seconds`. Returns the count and
    /// an upper bound for the time that it covers. Stock kernel only.
    pub fn wake_ups(&self, seconds: u32) -> Result<(u64, Duration)> {
        let (event, start) = ("workqueue/workqueue_execute_start", Instant::now());
        let text = self.histograms(event, "function.sym", &format!("sleep {seconds}"))?;
        let ours = entries(&text)?.into_iter();
        let ours = ours.filter(|(function, _)| function.contains("[nvgsp]"));
        Ok((ours.map(|(_, hits)| hits).sum(), start.elapsed()))
    }

    /// Runs the shell command `line`, and returns the kernel's histograms of the trace `events`
    /// that occurred meanwhile, grouped by `keys`.
    fn histograms(&self, events: &str, keys: &str, line: &str) -> Result<String> {
        let each = |command: &str| {
            self.sh(format!(
                "[ -e {TRACING}/events ] || mount -t tracefs trace {TRACING}
                for event in {events}; do
                    cd {TRACING}/events/$event && {command} || exit
                done"
            ))
        };
        let trigger = format!("hist:keys={keys}");
        each(&format!("echo '{trigger}' >trigger"))?;
        // Pause the histograms before reading them, because printing the stacks is slow.
        let ran = self.sh(line);
        each(&format!("echo '{trigger}:pause' >>trigger"))?;
        let histograms = each("grep -q 'Dropped: 0$' hist && cat hist");
        each(&format!("echo '!{trigger}' >>trigger"))?;
        ran.and(histograms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_allocation_belongs_to_who_made_it() {
        let entry = |frames: &[&str], hits: u64| {
            let stack = frames.join("\n   ");
            format!("\n{{ common_stacktrace:\n   {stack}\n}} hitcount: {hits:10}")
        };
        let (ours, rpc) = ("control+0x1/0x2 [nvgsp]", "fwctl_cmd_rpc+0x1/0x2 [fwctl]");
        let text = [
            entry(&["krealloc", ours, rpc], 1),
            entry(&["kvmalloc", rpc], 20),
            entry(&["krealloc", ours, "fwctl_fops_open+0x1/0x2 [fwctl]"], 300),
            entry(&["kmalloc", "asm_common_interrupt", ours, rpc], 4000),
            entry(&["kmalloc", ours, "asm_common_interrupt"], 50000),
        ];
        let (driver, core) = (50001, 20);
        let found = Allocations::parse(&text.concat()).unwrap();
        assert_eq!(found, Allocations { driver, core });
    }
}
