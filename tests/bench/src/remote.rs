// SPDX-License-Identifier: GPL-2.0

//! Benchmarks `gspctl --vm check`. The helper VM runs directly on this machine, with GPU models.

use crate::figure::{Figure, Target};
use crate::host::timed;
use crate::probe::real_config;
use crate::rig::{millis, Rig};
use anyhow::{ensure, Context, Result};
use nvgsp_verdict::Verdict;
use nvgsp_vm::remote::memory_mib;
use nvgsp_vm::{cpio::Archive, qemu::memory_file, Guest, Limits};
use std::time::Instant;
use vm::{parts, remote::FakeHost, Driver};

const CHIP: &str = "GH100";

/// Returns the milliseconds to check `count` GPUs, from the start of QEMU until its exit.
fn check(rig: &Rig, count: usize) -> Result<f64> {
    let host = FakeHost::new(vec![real_config(rig, CHIP)?; count])?;
    let start = Instant::now();
    let reports = host.check()?;
    let time = millis(start.elapsed());
    let unfit = reports
        .iter()
        .find(|report| report.verdict != Some(Verdict::Ok));
    unfit.map_or(Ok(time), |report| Err(anyhow::Error::msg(report.json())))
}

/// Returns the milliseconds for a helper VM that only boots: its init exits at once, which makes
/// QEMU exit.
fn empty_boot(rig: &Rig) -> Result<f64> {
    let host = FakeHost::new(vec![real_config(rig, CHIP)?])?;
    let mut archive = Archive::new(memory_file()?);
    archive.copy("/true", &rig.guest.parts.root.join("usr/bin/busybox"))?;
    let (initramfs, console) = (
        archive.finish()?,
        parts::checkout().join("build/bench/empty.console.log"),
    );
    let launcher = host.launcher(nvgsp_vm::remote::Purpose::Manage)?;
    let accelerator = launcher.accelerator.as_deref().unwrap_or_default();
    let (mut image, board) =
        launcher.describe(&host.machine.system, &host.addresses, accelerator)?;
    image.initramfs = initramfs;
    image.kernel_arguments += " rdinit=/true";
    let start = Instant::now();
    let end = Guest::boot(&image, &board, &console, None, Limits::NONE).err();
    let (time, end) = (
        millis(start.elapsed()),
        end.context("the guest has an agent")?,
    );
    ensure!(
        format!("{end:#}").contains("Attempted to kill init! exitcode=0x00000000"),
        end
    );
    Ok(time)
}

pub fn run(rig: &Rig, driver: Driver) -> Result<Vec<Figure>> {
    rig.guest.sh(format!(
        "[ -e /sys/module/nvgsp ] || {}",
        driver.load_line()
    ))?;
    let gpu = rig.guest.plug_with(real_config(rig, CHIP)?)?.address;
    let native = timed(
        rig,
        &format!("gspctl bind {gpu} && gspctl check --gpu {gpu}"),
    )?;
    rig.guest.unplug_all()?;
    let (boot, one, eight) = (empty_boot(rig)?, check(rig, 1)?, check(rig, 8)?);
    let memory = |name: &str, count, limit| {
        Figure::new(
            format!("--vm: the guest's RAM, {name}"),
            "MiB",
            memory_mib(count) as f64,
        )
        .target(Target::AtMost(limit))
    };
    Ok(vec![
        Figure::new("--vm: a boot to an empty init", "ms", boot).profile(),
        Figure::new("--vm: a native bind and check", "ms", native).profile(),
        Figure::new(format!("--vm check of one {CHIP}"), "ms", one),
        Figure::new("--vm check over its floor", "", one / (boot + native))
            .target(Target::AtMost(1.2)),
        Figure::new("--vm check of eight over one", "", eight / one).target(Target::AtMost(1.4)),
        memory("one GPU", 1, 384.0),
        memory("eight", 8, 512.0),
    ])
}
