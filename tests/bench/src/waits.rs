// SPDX-License-Identifier: GPL-2.0

//! Benchmarks how a driver waits for the firmware's replies. nouveau and nova-core send commands
//! only while they probe, so the drivers are compared during the probe. nvgsp is also measured with
//! calls through fwctl.

use crate::calls::{self, controls, median, REPLY_TIME};
use crate::figure::{Figure, Target};
use crate::rig::{booted, micros, Rig};
use anyhow::{ensure, Context, Result};
use gpu_model::{Config, Report, Rpc};
use std::time::{Duration, Instant};
use std::{fs, thread};
use vm::{Driver, Gpu, Job};

const SLOW_REPLY: Duration = Duration::from_millis(20);

fn delay<'a>(rpcs: impl IntoIterator<Item = &'a Rpc>) -> Result<f64> {
    let delay = |rpc: &Rpc| Some(micros(rpc.taken?.checked_sub(rpc.posted?)?));
    median(rpcs.into_iter().filter_map(delay))
}

pub fn reply(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let config = Config {
        watch_replies: true,
        ..calls::config(rig, REPLY_TIME)?
    };
    let gpu = rig.probe(driver, config)?;
    let in_probe = delay(&booted(&gpu)?.rpcs)?;
    let mut figures = vec![Figure::new("Reply posted to taken", "µs", in_probe)
        .target(Target::OfBestPeer(1.0))
        .plotted()];
    if driver == Driver::Nvgsp {
        let (_, report) = calls::stress(rig, &gpu, "size=72 calls=300")?;
        let delay = delay(controls(&report))?;
        figures.push(Figure::new("The same, through fwctl", "µs", delay));
    }
    Ok(figures)
}

/// The host's `schedstat` files for the threads that run the guest's CPUs. They account for all of
/// the guest's CPU time, including the time in interrupt handlers.
struct Processors(Vec<String>);

impl Processors {
    fn find(rig: &Rig) -> Result<Self> {
        let path = |thread| format!("/proc/{thread}/schedstat");
        Ok(Self(rig.threads()?.into_iter().map(path).collect()))
    }

    fn used(&self) -> Result<Duration> {
        let used = |path: &String| {
            let text = fs::read_to_string(path).with_context(|| format!("cannot read {path}"))?;
            let nanos = text.split(' ').next().unwrap_or_default().parse()?;
            Ok(Duration::from_nanos(nanos))
        };
        self.0.iter().map(used).sum()
    }

    /// Returns the guest's CPU load while `job` runs, in percent of one CPU. The load is sampled
    /// every millisecond, and an interval counts only if `phase` returns the same `Some` value at
    /// both ends.
    fn load(&self, gpu: &Gpu, mut job: Job, phase: fn(&Report) -> Option<usize>) -> Result<f64> {
        let look = || {
            let report = gpu.model.report();
            anyhow::Ok((phase(&report), report.now, self.used()?))
        };
        let (mut time, mut used, mut last) = (Duration::ZERO, Duration::ZERO, look()?);
        while job.is_running() {
            thread::sleep(Duration::from_millis(1));
            let next = look()?;
            if next.0.is_some() && next.0 == last.0 {
                time += next.1 - last.1;
                used += next.2 - last.2;
            }
            last = next;
        }
        let output = job.wait()?;
        ensure!(output.status == 0, "{output}");
        ensure!(!time.is_zero(), "no wait was seen; is the host busy?");
        Ok(100.0 * used.div_duration_f64(time))
    }
}

pub fn cpu(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let (guest, processors) = (&rig.guest, Processors::find(rig)?);
    let gpu = guest.plug_with(calls::config(rig, SLOW_REPLY)?)?;
    let probe = guest.spawn(Rig::bind_line(driver, &gpu))?;
    let waiting = processors.load(&gpu, probe, |report| {
        let owed = report.boots > 0 && report.rpcs.last()?.posted.is_none();
        // Ignore the first two commands, which are queued before the boot and get no reply.
        (owed && report.rpcs.len() > 2).then_some(report.rpcs.len())
    })?;
    let mut figures = vec![Figure::new("CPU in the probe's 20 ms waits", "%", waiting).plotted()];

    if driver == Driver::Nvgsp {
        gpu.model.reset_report();
        let caller = guest.spawn("fwtest stress size=72 calls=45")?;
        // Measure from the fifth call to the last, to leave out fwtest's start-up and exit.
        let load = processors.load(&gpu, caller, |report| {
            (5..45).contains(&controls(report).count()).then_some(0)
        })?;
        let report = gpu.model.report();
        let accesses = median(controls(&report).map(|rpc| (rpc.reads + rpc.writes) as f64))?;
        let (start, before) = (Instant::now(), processors.used()?);
        thread::sleep(Duration::from_millis(500));
        let idle = 100.0 * (processors.used()? - before).div_duration_f64(start.elapsed());
        figures.extend([
            Figure::new("CPU in whole 20 ms calls", "%", load),
            Figure::new("Accesses a 20 ms call", "", accesses),
            Figure::new("CPU of the idle guest", "%", idle).profile(),
        ]);
    }
    Ok(figures)
}
