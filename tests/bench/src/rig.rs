// SPDX-License-Identifier: GPL-2.0

//! The guest, with the drivers loaded and waiting to be given a GPU.
//!
//! They stay loaded from run to run, so that QEMU does not translate their code again each time.

use anyhow::{ensure, Context, Result};
use gpu_model::{Config, Report, Step};
use serde_json::json;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;
use vm::{parts, Driver, Gpu, Guest, Machine, Parts};

const CHIPS: [&str; 3] = ["ga102", "tu102", "gh100"];
/// The host is slow to supply a page that the guest has never used.
const TOUCH_MEMORY: &str = "dd if=/dev/zero of=/dev/null count=1 \
                            bs=$(awk '/^MemAvailable/ { print $2 - 32768 }' /proc/meminfo)k";

/// What a guest is set up for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// It has vfio-pci, and an IOMMU that leaves the host's own DMA as it is.
    Probes,
    /// Its CPUs give way to the model. That would spoil probes: the host then lets both share a core.
    Calls,
}

pub struct Rig {
    pub guest: Guest,
    transcript: fs::File,
}

/// A real board's ROM, if the corpus has one.
pub fn dump_of(chip: &str) -> Option<PathBuf> {
    let entries = fs::read_dir(parts::corpus()?.join("vbios")).ok()?.flatten();
    let dumps = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(chip));
    dumps.map(|entry| entry.path()).min()
}

/// A real GPU has processors of its own, so the model must not wait for a driver that spins.
fn give_way(thread: i32) -> Result<()> {
    let parameters = libc::sched_param { sched_priority: 0 };
    // SAFETY: The call only reads `parameters`, which outlives it.
    let status = unsafe { libc::sched_setscheduler(thread, libc::SCHED_IDLE, &parameters) };
    let cause = io::Error::last_os_error();
    ensure!(status == 0, "cannot lower QEMU's priority: {cause}");
    Ok(())
}

pub fn millis(time: Duration) -> f64 {
    time.as_secs_f64() * 1e3
}

pub fn micros(time: Duration) -> f64 {
    time.as_secs_f64() * 1e6
}

/// The model's report on a GPU that a driver has booted.
pub fn booted(gpu: &Gpu) -> Result<Report> {
    let report = gpu.model.report();
    let done = report.time_of(Step::StaticInfoTaken).is_some();
    ensure!(done, "the {gpu} was not booted");
    Ok(report)
}

impl Rig {
    pub fn boot(purpose: Purpose, drivers: &[Driver], logs: &Path) -> Result<Self> {
        let parts = Parts::build(&Machine {
            slots: 8,
            iommu: purpose == Purpose::Probes,
            arguments: vec!["iommu=pt".into()],
            // The first slot has room for a BAR1 that covers 4 GiB of VRAM.
            qemu_arguments: vec!["-set".into(), "device.slot0.pref64-reserve=8G".into()],
            firmware: Some(CHIPS.map(String::from).into()),
            ..Machine::with_peers()
        })?;
        eprintln!("  BOOT    Linux {}", parts.release);
        let log = |kind| logs.join(format!("{purpose:?}.{kind}.log").to_lowercase());
        let rig = Self {
            guest: Guest::boot(&parts, &[], &log("console"))?,
            transcript: fs::File::create(log("transcript"))?,
        };
        match purpose {
            Purpose::Probes => drop(rig.guest.sh("modprobe vfio-pci")?),
            Purpose::Calls => rig.threads()?.into_iter().try_for_each(give_way)?,
        }
        rig.guest.stop_autoprobe()?;
        rig.guest.sh(TOUCH_MEMORY)?;
        for &driver in drivers {
            rig.guest.sh(driver.load_line())?;
            // This has QEMU translate most of its code.
            rig.checked(|| rig.probe(driver, rig.config("GH100")?))
                .with_context(|| format!("the first probe of {driver}"))?;
        }
        Ok(rig)
    }

    /// The host's threads that are the guest's CPUs.
    pub fn threads(&self) -> Result<Vec<i32>> {
        let cpus = self.guest.qmp("query-cpus-fast", json!({}))?;
        let cpus = cpus.as_array().context("QEMU lists no CPUs")?.iter();
        cpus.map(|cpu| Ok(serde_json::from_value(cpu["thread-id"].clone())?))
            .collect()
    }

    pub fn config(&self, chip: &str) -> Result<Config> {
        Ok(Config {
            vbios: dump_of(chip),
            // The peers' shortest waits can time out under emulation.
            faults: vec!["prompt-falcons".parse()?],
            ..self.guest.config(chip.to_lowercase())?
        })
    }

    /// The shell line that gives a driver a GPU, and ends with the probe.
    pub fn bind_line(driver: Driver, gpu: &Gpu) -> String {
        format!("echo {} >{}", gpu.address, driver.bind_file())
    }

    /// Has a driver boot a new GPU.
    pub fn probe(&self, driver: Driver, config: Config) -> Result<Gpu> {
        let gpu = self.guest.plug_with(config)?;
        self.guest.sh(Self::bind_line(driver, &gpu))?;
        Ok(gpu)
    }

    /// Makes a run and unplugs its GPUs. It counts only if neither kernel nor model objects.
    pub fn checked<T>(&self, run: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = run();
        // gspctl would report the GPUs that it remembers as missing in the next run.
        let forget = |()| self.guest.sh("rm -rf /var/lib/gspctl").map(drop);
        let unplugged = self.guest.unplug_all().and_then(forget);
        let checked = self.guest.check_models().and(self.guest.check_log());
        self.guest.forget_gpus();
        write!(&self.transcript, "{}", self.guest.take_transcript())?;
        checked.and(result).and_then(|all| unplugged.map(|()| all))
    }
}
