// SPDX-License-Identifier: GPL-2.0

//! The trial: a first try of nvgsp on a GPU, and what it shows about the project's assumptions.

mod claims;
mod pages;
mod report;
mod rom;
mod walk;

pub use report::Report;
pub use walk::Walk;

use crate::passthrough::{self, guest_address};
use crate::{interrupt, kit, vfio, Guest};
use anyhow::{bail, Context, Result};
use serde_json::json;
use std::fs::{self, File};
use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

/// The RAM of a trial's guest.
pub const MEMORY_MIB: u64 = 768;
/// Lets the guest read the GPU's registers while the driver holds it.
pub const KERNEL_ARGUMENT: &str = "iomem=relaxed";

#[derive(clap::Args)]
pub struct Options {
    /// Where the report goes
    #[arg(long, value_name = "DIRECTORY", default_value = ".")]
    output: PathBuf,
    /// Record the register accesses; the file holds the GPU's ROM
    #[arg(long, value_name = "FILE")]
    trace: Option<PathBuf>,
    /// The QEMU to use; by default the distribution's
    #[arg(long, value_name = "PROGRAM")]
    qemu: Option<PathBuf>,
    /// The unpacked kit; by default the one beside this program, or the package's
    #[arg(long, value_name = "DIRECTORY")]
    kit: Option<PathBuf>,
}

/// Whether this host is itself emulated, so that its GPU can only be a model.
fn host_is_emulated() -> bool {
    fs::read_to_string("/proc/cpuinfo").is_ok_and(|text| text.contains("QEMU TCG CPU"))
}

/// The first stem of which no report exists yet: a second try must not cost the first one's.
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

/// A trial that has its place on the disk.
pub struct Trial {
    stem: PathBuf,
    /// The version of nvgsp.
    version: String,
    /// The version of QEMU, unless it is the project's own.
    qemu: Option<String>,
    /// Whether the GPU is the host's.
    passed_through: bool,
}

impl Trial {
    pub fn new(
        directory: &Path,
        version: String,
        qemu: Option<String>,
        passed_through: bool,
    ) -> Result<Self> {
        fs::create_dir_all(directory)
            .with_context(|| format!("cannot make {}", directory.display()))?;
        let stem = free_stem(directory);
        save(&stem.with_extension("console"), 0o600, &[])?;
        Ok(Self {
            stem,
            version,
            qemu,
            passed_through,
        })
    }

    /// The trial's file with that extension: `json`, `dump` or `console`.
    pub fn file(&self, extension: &str) -> PathBuf {
        self.stem.with_extension(extension)
    }

    /// Takes the steps, writes the files and has `show` print the summary. It fails if a step does,
    /// or `examiner` after one. All this is before the GPU goes back, which may hang the host.
    pub fn run(
        &self,
        guest: &Guest,
        examiner: &dyn Fn() -> Result<()>,
        show: &dyn Fn(&str),
    ) -> Result<()> {
        let kernel = fs::read_to_string("/proc/sys/kernel/osrelease").ok();
        let host = json!({
            "nvgsp": self.version,
            "qemu": self.qemu,
            "kernel": kernel.as_deref().map(str::trim),
            "passed_through": self.passed_through,
        });
        let walk = Walk::take(guest, &guest_address(0), examiner, &|line| {
            eprintln!("{line}")
        });
        let report = Report::new(&walk, self.passed_through && !host_is_emulated(), host);
        let path = self.file("json");
        save(&path, 0o644, format!("{:#}\n", report.json).as_bytes())?;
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

/// Prints a summary. A closed pipe must not keep the GPU from going back in good order.
pub fn print(summary: &str) {
    let _ = std::io::stdout().write_all(summary.as_bytes());
}

/// Tries the host's GPU at `address` with the kit's guest, and returns the report's path.
pub fn run_kit(address: &str, options: &Options, show: &dyn Fn(&str)) -> Result<PathBuf> {
    let (qemu, qemu_version) = kit::find_qemu(options.qemu.as_deref())?;
    let kit = kit::Kit::open(options.kit.as_deref(), vec![qemu.into()])?;
    let address = vfio::examine(address)?;
    let mut image = kit.image(&nvgsp::System::new(), &[address], MEMORY_MIB)?;
    image.kernel_arguments += &format!(" {KERNEL_ARGUMENT}");
    interrupt::catch()?;
    let trial = Trial::new(&options.output, kit.version()?, Some(qemu_version), true)?;
    let trace = options.trace.as_deref().zip(Some(nvgsp::DRIVER));
    passthrough::run(&image, address, &trial.file("console"), trace, |guest| {
        trial.run(&guest, &|| Ok(()), show)
    })?;
    Ok(trial.file("json"))
}
