// SPDX-License-Identifier: GPL-2.0

//! Benchmarks the probe, timed from a driver's first register access until the driver has read the
//! firmware's reply with the GPU's static information.

use crate::figure::{Figure, Target};
use crate::rig::{booted, millis, Rig};
use anyhow::{Context, Result};
use gpu_model::{Config, Report, Step, Timing};
use std::slice;
use std::time::Duration;
use vm::{Driver, Gpu};

pub const MIB: f64 = (1 << 20) as f64;

pub fn time(report: &Report) -> Result<Duration> {
    report.probe_time().context("the probe has no time")
}

pub fn real_config(rig: &Rig, chip: &str) -> Result<Config> {
    Ok(Config {
        timing: Timing::Real,
        ..rig.config(chip)?
    })
}

/// Returns the times of the probe's three phases. The second phase includes the time that the GPU
/// model takes to verify the whole GSP image.
fn phases(report: &Report, chip: &str) -> Option<Vec<Figure>> {
    let first = [Step::FrtsStarted, Step::FspAsked].map(|step| report.time_of(step));
    let ends = [
        report.first_access?,
        first.into_iter().flatten().next()?,
        report.time_of(Step::GspStarted)?,
        report.time_of(Step::StaticInfoTaken)?,
    ];
    let names = ["files and ROM", "signed programs", "GSP's start"];
    let phase = |(name, ends): (&str, &[Duration])| {
        Figure::new(format!("{chip}: {name}"), "ms", millis(ends[1] - ends[0])).profile()
    };
    Some(names.into_iter().zip(ends.windows(2)).map(phase).collect())
}

/// Returns the milliseconds that nvgsp reports for loading the GSP image and for reading the ROM.
/// The second is 0 if nvgsp did not read the ROM.
fn parts(rig: &Rig, gpu: &Gpu) -> Result<(f64, f64)> {
    let path = format!("/sys/kernel/debug/nvgsp/{}/boot_times", gpu.address);
    let steps = rig.guest.read(path)?;
    let step = |name: &str| {
        let micros = steps.lines().find_map(|line| line.strip_prefix(name))?;
        Some(micros.parse::<f64>().ok()? / 1e3)
    };
    let image = step("image: ").context("the boot has no time for the image")?;
    Ok((image, step("rom: ").unwrap_or_default()))
}

/// Returns the milliseconds for loading the GSP image and for reading the ROM, when the two do not
/// run in parallel.
pub fn parts_alone(rig: &Rig, chip: &str) -> Result<(f64, f64)> {
    // With WPR2 up, nvgsp loads the image, resets the GPU, and only then reads the ROM.
    let mut config = rig.config(chip)?;
    config.faults.push("wpr2-up".parse()?);
    let gpu = rig.probe(Driver::Nvgsp, config)?;
    let times = parts(rig, &gpu)?;
    rig.guest.unplug(&gpu)?;
    Ok(times)
}

pub fn instant(rig: &Rig, driver: Driver, chip: &str) -> Result<Vec<Figure>> {
    let gpu = rig.probe(driver, rig.config(chip)?)?;
    let report = booted(&gpu)?;
    let name = format!("{chip} probe, instant");
    let mut figures = vec![Figure::new(name, "ms", millis(time(&report)?)).plotted()];
    if report.fwsec_words > 0 {
        let limit = Target::AtMost((report.fwsec_words + 1000) as f64);
        figures.push(Figure::count(format!("{chip} ROM reads"), report.rom_reads).target(limit));
    }
    let others = report.register_reads - report.rom_reads;
    figures.extend([
        Figure::count(format!("{chip} other reads"), others),
        Figure::count(format!("{chip} writes"), report.register_writes),
    ]);
    figures.extend(phases(&report, chip).context("the boot skipped a step")?);
    if driver == Driver::Nvgsp {
        let (image, rom) = parts_alone(rig, chip)?;
        let ratio = millis(time(&report)?) / image.max(rom);
        let mut profile = vec![("the image alone", image)];
        if rom > 0.0 {
            let beside = parts(rig, &gpu)?;
            profile.extend([
                ("the ROM alone", rom),
                ("the image beside the ROM", beside.0),
                ("the ROM beside the image", beside.1),
            ]);
        }
        let part = |(name, ms)| Figure::new(format!("{chip}: {name}"), "ms", ms).profile();
        figures.extend(profile.into_iter().map(part));
        let name = format!("{chip} probe over the longer of image and ROM");
        let limit = if rom > 0.0 { 1.25 } else { 1.1 };
        figures.push(Figure::new(name, "", ratio).target(Target::AtMost(limit)));
    }
    Ok(figures)
}

pub fn real(rig: &Rig, driver: Driver, chip: &str) -> Result<Vec<Figure>> {
    let report = booted(&rig.probe(driver, real_config(rig, chip)?)?)?;
    let (time, floor) = (millis(time(&report)?), millis(report.floor));
    let name = format!("{chip} probe, over a {floor:.0} ms floor");
    Ok(vec![
        Figure::new(name, "ms", time - floor)
            .target(Target::OfBestPeer(1.0))
            .plotted(),
        Figure::count(format!("{chip} reads, real delays"), report.register_reads),
    ])
}

pub fn memory(rig: &Rig, driver: Driver, chip: &str) -> Result<Vec<Figure>> {
    let gpu = rig.guest.plug_with(rig.config(chip)?)?;
    let memory = rig.guest.footprint(driver, slice::from_ref(&gpu))?;
    let image = booted(&gpu)?.image_size as f64 / MIB;
    let figure = |name: &str, bytes: i64, limit: f64| {
        Figure::new(format!("{chip} memory {name}"), "MiB", bytes as f64 / MIB)
            .target(Target::AtMost(limit))
    };
    Ok(vec![
        figure("at peak", memory.peak, image + 4.0),
        figure("held", memory.held, 3.0).plotted(),
    ])
}
