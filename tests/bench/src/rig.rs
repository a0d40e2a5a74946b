// SPDX-License-Identifier: GPL-2.0

//! The benchmark's test guest, in which the drivers are loaded but not yet bound to a GPU.
//!
//! The drivers stay loaded between runs, so that QEMU does not have to translate their code again.

use anyhow::{ensure, Context, Result};
use gpu_model::{Config, Report, Step};
use serde_json::json;
use std::fs;
use std::io::{self, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;
use vm::{parts, Driver, Gpu, Guest, Machine, Parts};

const CHIPS: [&str; 3] = ["ga102", "tu102", "gh100"];
/// A command that touches all of the guest's free RAM. The first use of each page is slow, because
/// the host must allocate it, and that must not happen during a measurement.
const TOUCH_MEMORY: &str = "dd if=/dev/zero of=/dev/null count=1 \
                            bs=$(awk '/^MemAvailable/ { print $2 - 32768 }' /proc/meminfo)k";

/// The kind of experiment that a guest is set up for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// Timing probes. The guest has vfio-pci, and an IOMMU in pass-through mode.
    Probes,
    /// Timing calls. The guest's CPUs run at the host's lowest priority, so that they never delay
    /// the GPU model. That would distort probe times, since the host then runs both CPUs on one
    /// core.
    Calls,
}

pub struct Rig {
    pub guest: Guest,
    transcript: fs::File,
}

/// Returns the path of a real VBIOS dump for `chip`, if the `CORPUS` folder has one.
pub fn dump_of(chip: &str) -> Option<PathBuf> {
    let entries = fs::read_dir(parts::corpus()?.join("vbios")).ok()?.flatten();
    let dumps = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with(chip));
    dumps.map(|entry| entry.path()).min()
}

/// Gives a QEMU CPU thread the lowest scheduling priority. A real GPU has its own processors, so a
/// driver that busy-waits must not take CPU time from the GPU model.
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

/// Returns the GPU model's report, and fails unless a driver has finished booting the GPU.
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
            // Warm up with a probe that is not measured, so that QEMU translates most of the
            // driver.
            rig.checked(|| rig.probe(driver, rig.config("GH100")?))
                .with_context(|| format!("the first probe of {driver}"))?;
        }
        Ok(rig)
    }

    /// Returns the ids of the host threads that run the guest's CPUs.
    pub fn threads(&self) -> Result<Vec<i32>> {
        let cpus = self.guest.qmp("query-cpus-fast", json!({}))?;
        let cpus = cpus.as_array().context("QEMU lists no CPUs")?.iter();
        cpus.map(|cpu| Ok(serde_json::from_value(cpu["thread-id"].clone())?))
            .collect()
    }

    pub fn config(&self, chip: &str) -> Result<Config> {
        Ok(Config {
            vbios: dump_of(chip),
            // Make the falcons answer at once. Under emulation, the shortest timeouts of nouveau
            // and nova-core could otherwise expire.
            faults: vec!["prompt-falcons".parse()?],
            ..self.guest.config(chip.to_lowercase())?
        })
    }

    /// Returns the shell command that binds `gpu` to `driver`. The command returns when the probe
    /// has finished.
    pub fn bind_line(driver: Driver, gpu: &Gpu) -> String {
        format!("echo {} >{}", gpu.address, driver.bind_file())
    }

    /// Plugs in a new GPU, and binds it to `driver`, which boots it.
    pub fn probe(&self, driver: Driver, config: Config) -> Result<Gpu> {
        let gpu = self.guest.plug_with(config)?;
        self.guest.sh(Self::bind_line(driver, &gpu))?;
        Ok(gpu)
    }

    /// Calls `run`, and then unplugs the GPUs. Fails if the kernel warned or a GPU model
    /// complained.
    pub fn checked<T>(&self, run: impl FnOnce() -> Result<T>) -> Result<T> {
        let result = run();
        // Delete gspctl's records, or it would report these GPUs as missing in the next run.
        let forget = |()| self.guest.sh("rm -rf /var/lib/gspctl").map(drop);
        let unplugged = self.guest.unplug_all().and_then(forget);
        let checked = self.guest.check_models().and(self.guest.check_log());
        self.guest.forget_gpus();
        write!(&self.transcript, "{}", self.guest.take_transcript())?;
        checked.and(result).and_then(|all| unplugged.map(|()| all))
    }
}
