// SPDX-License-Identifier: GPL-2.0

//! The trial: a step-by-step test of nvgsp on a GPU, inside a VM. Its report says which of the
//! project's assumptions about the hardware held.

mod claims;
mod overwrite;
mod pages;
mod report;
mod rom;
mod walk;

pub use report::Report;
pub use walk::Walk;

use crate::passthrough::{self, guest_address};
use crate::remote::{is_gb20x, GB20X_WARNING};
use crate::scrub::Scrubber;
use crate::{all_of, interrupt, kit, vfio, Guest};
use anyhow::{bail, Context, Result};
use nvgsp::{Address, System};
use nvgsp_host::{faults, file, kmsg, preflight};
use serde_json::{json, Value};
use std::cell::RefCell;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// The size of the trial VM's RAM.
pub const MEMORY_MIB: u64 = 768;
/// The kernel argument that lets the trial read the GPU's registers while the driver is bound.
pub const KERNEL_ARGUMENT: &str = "iomem=relaxed";

#[derive(clap::Args)]
pub struct Options {
    /// The directory to write the report to
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    output: PathBuf,
    /// Record the GPU's register accesses in FILE, which will include the contents of its ROM
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// End with a wipe, which writes to VRAM and shows whether an overwrite and a reset clear it
    #[arg(long, conflicts_with = "trace")]
    wipe: bool,
    /// The QEMU program to use [default: the distribution's]
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<PathBuf>,
    /// The directory of the unpacked kit [default: beside this program, or the gspctl-vm package]
    #[arg(long, value_name = "DIRECTORY")]
    kit: Option<PathBuf>,
}

/// Returns whether this host itself runs in QEMU's emulator, in which case its GPU is only a model.
fn host_is_emulated() -> bool {
    fs::read_to_string("/proc/cpuinfo").is_ok_and(|text| text.contains("QEMU TCG CPU"))
}

/// Returns the first path, without extension, for which no report exists yet, so that a trial never
/// overwrites an earlier report.
fn free_stem(directory: &Path) -> PathBuf {
    let (mut stem, mut count) = (directory.join("nvgsp-trial"), 1);
    while stem.with_extension("json").exists() {
        count += 1;
        stem = directory.join(format!("nvgsp-trial-{count}"));
    }
    stem
}

fn save(path: &Path, mode: u32, content: &[u8]) -> Result<()> {
    let mut options = File::options();
    options.write(true).create(true).truncate(true).mode(mode);
    let write = |mut file: File| file.write_all(content).and_then(|()| file.sync_all());
    let saved = options.open(path).and_then(write);
    saved.with_context(|| format!("cannot write {}", path.display()))
}

/// A trial and its output files.
pub struct Trial {
    stem: PathBuf,
    /// The version of nvgsp.
    version: String,
    /// The version of QEMU, unless it is the project's own.
    qemu: Option<String>,
    /// The address of the host's GPU, or `None` if the trial runs on the GPU model.
    device: Option<Address>,
    wipes: bool,
    /// The report as it was last written.
    report: RefCell<Value>,
}

/// Returns the last lines of the host's kernel log about VFIO, the IOMMU and PCI, or `None` if the
/// log cannot be read.
fn host_log() -> Option<Vec<String>> {
    let lines = kmsg::Reader::open(&System::new()).ok()?.lines().into_iter();
    let mut lines: Vec<_> = lines
        .map(|(_, line)| line)
        .filter(|line| faults::is_about_passthrough(line))
        .collect();
    Some(lines.split_off(lines.len().saturating_sub(200)))
}

impl Trial {
    /// Creates a trial and writes an initial report at once, because moving the GPU to vfio-pci may
    /// crash the host.
    pub fn new(
        directory: &Path,
        version: String,
        qemu: Option<String>,
        device: Option<Address>,
        wipes: bool,
    ) -> Result<Self> {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;
        let stem = free_stem(directory);
        save(&stem.with_extension("console"), 0o600, &[])?;
        let trial = Self {
            stem,
            version,
            qemu,
            device,
            wipes,
            report: RefCell::default(),
        };
        trial.write(&Walk::new(wipes), Some("starting the guest"))?;
        if let Some(gpu) = device
            .and_then(|gpu| System::new().gpu(gpu))
            .filter(is_gb20x)
        {
            eprintln!("warning: {} is a GB20x: {GB20X_WARNING}", gpu.address());
        }
        Ok(trial)
    }

    fn host(&self) -> Value {
        let (system, gpu) = (
            System::new(),
            self.device.and_then(|gpu| System::new().gpu(gpu)),
        );
        let read = |attribute| gpu.as_ref().and_then(|gpu| gpu.read(attribute).ok());
        json!({
            "nvgsp": self.version,
            "qemu": self.qemu,
            "kernel": system.read("/proc/sys/kernel/osrelease").ok(),
            "passed_through": self.device.is_some(),
            "device_id": read("device"),
            "reset_method": read("reset_method"),
            "driver": gpu.as_ref().and_then(nvgsp::Gpu::driver),
            "log": self.device.and_then(|_| host_log()),
        })
    }

    fn write(&self, walk: &Walk, under_way: Option<&str>) -> Result<Report> {
        let report = Report::new(
            walk,
            self.device.is_some() && !host_is_emulated(),
            self.host(),
        );
        self.report.replace(report.json.clone());
        self.amend(json!({ "under_way": under_way }))
            .map(|()| report)
    }

    /// Sets top-level members of the JSON report, and syncs the report to disk.
    fn amend(&self, mut members: Value) -> Result<()> {
        let (mut report, path) = (self.report.borrow_mut(), self.file("json"));
        Scrubber::default().scrub(&mut members);
        for (key, value) in members.as_object().into_iter().flatten() {
            report[key] = value.clone();
        }
        let written = file::replace(&path, &format!("{report:#}\n"));
        let synced = written.and_then(|()| File::open(path.with_file_name("."))?.sync_all());
        synced.with_context(|| format!("cannot write {}", path.display()))
    }

    /// Records the trial's `outcome` in the report, and returns that outcome.
    pub fn finish(&self, outcome: Result<()>) -> Result<()> {
        let on_host = self.report.borrow()["failed_step"].is_null();
        // A failed step is already in the report, with any serial number removed from its error.
        let error = outcome
            .as_ref()
            .err()
            .filter(|_| on_host)
            .map(|error| format!("{error:#}"));
        let amended = self.amend(json!({ "under_way": null, "host": self.host(), "error": error }));
        if error.is_some() && amended.is_ok() {
            eprintln!("  REPORT  {}", self.file("json").display());
        }
        all_of([outcome, amended])
    }

    /// Returns the path of the trial's file with `extension`: `json`, `dump` or `console`.
    pub fn file(&self, extension: &str) -> PathBuf {
        self.stem.with_extension(extension)
    }

    /// Runs the steps, writes the output files and passes the summary to `show`. Fails if a step
    /// fails, or if `examiner` fails after a step. Call this before giving the GPU back, which may
    /// hang the host.
    pub fn run(
        &self,
        guest: &Guest,
        examiner: &dyn Fn() -> Result<()>,
        show: &dyn Fn(&str),
    ) -> Result<()> {
        // Ignore write errors here. The final write reports a full disk.
        let before = |walk: &Walk, step: &str| drop(self.write(walk, Some(step)));
        let walk =
            Walk::new(self.wipes).take(guest, &guest_address(0), examiner, &before, &|line| {
                eprintln!("{line}")
            });
        let report = self.write(&walk, Some("giving the GPU back"))?;
        let path = self.file("json");
        let mut summary = format!("\n{}\n", report.summary());
        summary += &format!(
            "Wrote {}, without serial numbers or UUIDs.\n",
            path.display()
        );
        if let Some(dump) = &walk.dump {
            let path = self.file("dump");
            save(&path, 0o600, dump)?;
            summary += &format!("Kept the dump as {}. It is not scrubbed.\n", path.display());
        }
        show(&summary);
        if let Some(step) = walk.failed_step() {
            bail!("the trial stopped at the step \"{step}\"");
        }
        Ok(())
    }
}

/// Prints a summary. Errors are ignored, so that a closed pipe cannot stop the GPU from being given
/// back.
pub fn print(summary: &str) {
    let _ = std::io::stdout().write_all(summary.as_bytes());
}

/// Runs a trial on the host's GPU at `address` in the kit's VM, and returns the report's path.
pub fn run_kit(address: &str, options: &Options, show: &dyn Fn(&str)) -> Result<PathBuf> {
    let (qemu, qemu_version) = kit::find_qemu(options.qemu.as_deref())?;
    let (kit, system) = (
        kit::Kit::open(options.kit.as_deref(), vec![qemu.into()])?,
        System::new(),
    );
    let address = preflight::find(&system, address)?.address();
    interrupt::catch()?;
    let trial = Trial::new(
        &options.output,
        kit.version()?,
        Some(qemu_version),
        Some(address),
        options.wipe,
    )?;
    let run = || {
        vfio::examine(address)?;
        let mut image = kit.image(&system, &[address], MEMORY_MIB)?;
        image.kernel_arguments += &format!(" {KERNEL_ARGUMENT}");
        let trace = options.trace.as_deref().zip(Some(nvgsp::DRIVER));
        passthrough::run(&image, address, &trial.file("console"), trace, |guest| {
            trial.run(&guest, &|| Ok(()), show)
        })
    };
    trial.finish(run()).map(|()| trial.file("json"))
}
