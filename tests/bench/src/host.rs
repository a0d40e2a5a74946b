// SPDX-License-Identifier: GPL-2.0

//! Benchmarks what a host does with its GPUs: booting eight at once, checking a GPU between two
//! VMs, and keeping an idle GPU.

use crate::figure::{Figure, Target};
use crate::probe::{parts_alone, real_config, time, MIB};
use crate::rig::{booted, millis, Rig};
use anyhow::{ensure, Result};
use gpu_model::Report;
use std::thread;
use std::time::{Duration, Instant};
use vm::{Driver, Footprint, Gpu, DEADLINE};

const CHIP: &str = "GH100";

/// Runs a shell command in the guest, and returns how many milliseconds it took.
pub fn timed(rig: &Rig, line: &str) -> Result<f64> {
    let start = Instant::now();
    rig.guest.sh(line)?;
    Ok(millis(start.elapsed()))
}

/// Returns the milliseconds from the first register access to any of `gpus` until the last probe
/// ended.
fn probe_time(gpus: &[Gpu]) -> Result<f64> {
    let mut moments = Vec::new();
    for gpu in gpus {
        // A model counts time from its own start, so convert each model's times to the host's
        // clock.
        let (report, now) = (booted(gpu)?, Instant::now());
        let start = now - report.now + report.first_access.unwrap_or_default();
        moments.extend([start, start + time(&report)?]);
    }
    moments.sort();
    Ok(millis(moments[moments.len() - 1] - moments[0]))
}

/// Boots `count` GPUs at once. Returns the times of the probes, of the first `gspctl check` and of
/// the first `gspctl sensors`; the memory that the probes used; and the size of the GSP image.
fn boot_together(rig: &Rig, driver: Driver, count: usize) -> Result<([f64; 3], Footprint, u64)> {
    let guest = &rig.guest;
    guest.unload_all()?;
    let gpus = (0..count).map(|_| guest.plug_with(real_config(rig, CHIP)?));
    let gpus = gpus.collect::<Result<Vec<_>>>()?;
    // Load the driver with all the GPUs present, so that it decides how many to probe at a time.
    guest.sh("echo 1 >/sys/bus/pci/drivers_autoprobe")?;
    guest.sh(driver.load_line())?;
    guest.stop_autoprobe()?;
    let (probe, check) = (probe_time(&gpus)?, timed(rig, "gspctl check")?);

    guest.sh("cd /sys/bus/pci/drivers/nvgsp; for gpu in 0*; do echo $gpu >unbind & done; wait")?;
    let memory = guest.footprint(driver, &gpus)?;
    let sensors = timed(rig, "gspctl sensors --gpu all")?;
    Ok((
        [probe, check, sensors],
        memory,
        booted(&gpus[0])?.image_size,
    ))
}

pub fn eight(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let (one, ..) = rig.checked(|| boot_together(rig, driver, 1))?;
    let (eight, memory, image) = boot_together(rig, driver, 8)?;
    let mut figures = Vec::new();
    let rows = [
        ("probe, real delays", 1.3),
        ("check", 1.5),
        ("cold sensors", 1.5),
    ];
    for (((name, limit), one), eight) in rows.into_iter().zip(one).zip(eight) {
        figures.extend([
            Figure::new(format!("One {CHIP}: {name}"), "ms", one).profile(),
            Figure::new(format!("Eight {CHIP}: {name}"), "ms", eight).profile(),
            Figure::new(format!("Eight {CHIP} over one: {name}"), "", eight / one)
                .target(Target::AtMost(limit)),
        ]);
    }
    let sizes = [
        ("at peak", memory.peak, image as f64 / MIB + 8.0 * 4.0),
        ("held", memory.held, 8.0 * 3.0),
    ];
    figures.extend(sizes.map(|(name, bytes, limit)| {
        Figure::new(
            format!("Eight {CHIP}: memory {name}"),
            "MiB",
            bytes as f64 / MIB,
        )
        .target(Target::AtMost(limit))
    }));
    Ok(figures)
}

/// Times a hand-over: moving a GPU from vfio-pci to nvgsp, checking it, and moving it back.
pub fn hand_over(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    let (image, _) = parts_alone(rig, CHIP)?;
    let gpu = rig.probe(driver, real_config(rig, CHIP)?)?;
    let steps = ["bind", "check --gpu", "unbind --to vfio-pci"];
    let lines = steps.map(|step| format!("gspctl {step} {}", gpu.address));
    rig.guest.sh(&lines[2])?;
    gpu.model.reset_report();

    let mut figures = Vec::new();
    let mut whole = 0.0;
    for (step, line) in ["bind", "check", "unbind"].into_iter().zip(lines) {
        let time = timed(rig, &line)?;
        whole += time;
        figures.push(Figure::new(format!("Hand-over: {step}"), "ms", time).profile());
    }
    let delays = millis(booted(&gpu)?.delays);
    figures.extend([
        Figure::new("Hand-over: the model's delays", "ms", delays).profile(),
        Figure::new("Hand-over, real delays", "ms", whole),
        Figure::new(
            "Hand-over over the delays and the image",
            "",
            whole / (delays + image),
        )
        .target(Target::AtMost(1.25)),
    ]);
    Ok(figures)
}

/// Waits until `seen` is true of the GPU model's report, and returns how long that took.
fn until(gpu: &Gpu, seen: impl Fn(&Report) -> bool) -> Result<Duration> {
    let start = Instant::now();
    while !seen(&gpu.model.report()) {
        ensure!(
            start.elapsed() < DEADLINE,
            "the driver has left the {gpu} alone"
        );
        thread::sleep(Duration::from_millis(1));
    }
    Ok(start.elapsed())
}

pub fn idle(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    const SECONDS: u32 = 5;
    let gpu = rig.probe(driver, rig.config(CHIP)?)?;
    // Start both measurements just after the driver has polled the GPU. A crash at that moment
    // stays unnoticed for longest.
    let await_poll = || {
        let before = gpu.model.report().register_reads;
        until(&gpu, |report| report.register_reads > before)?;
        thread::sleep(Duration::from_millis(30));
        anyhow::Ok(())
    };
    thread::sleep(Duration::from_millis(500));
    await_poll()?;
    let (count, _) = rig.guest.wake_ups(SECONDS)?;

    await_poll()?;
    for fault in ["lost-interrupts", "crash-silent"] {
        gpu.model.inject(fault.parse()?);
    }
    let noticed = until(&gpu, |report| !report.bus_master)?;
    until(&gpu, |report| report.boots == 2)?;
    Ok(vec![
        Figure::new(
            "Wake-ups a second, idle",
            "",
            count as f64 / f64::from(SECONDS),
        )
        .target(Target::AtMost(1.0)),
        Figure::new("A silent crash is noticed in", "ms", millis(noticed))
            .target(Target::AtMost(2000.0)),
    ])
}
