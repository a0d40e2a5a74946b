// SPDX-License-Identifier: GPL-2.0

//! Has `make` and `cargo` build what a guest is made of, and finds the results.

use crate::{Kernel, Machine};
use anyhow::{bail, ensure, Context, Result};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs, io};

/// The root of the checkout that holds this program. Cargo does not rebuild one that has moved.
pub fn checkout() -> &'static Path {
    static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
        let program = env::current_exe().unwrap_or_default();
        let root = program.ancestors().find(|dir| dir.join("Kbuild").exists());
        root.unwrap_or(Path::new(".")).into()
    });
    &ROOT
}

/// The folder of real ROMs and captures, if there is one.
pub fn corpus() -> Option<PathBuf> {
    let path = checkout().join(env::var_os("CORPUS").unwrap_or("../shared".into()));
    path.join("vbios").is_dir().then_some(path)
}

/// Brings targets of the project's Makefile up to date.
pub fn make(targets: &[&str]) -> Result<()> {
    let status = Command::new("make")
        .arg("--silent")
        .args(targets)
        .current_dir(checkout())
        .stdin(Stdio::null())
        .stdout(io::stderr())
        .status()
        .context("cannot run make")?;
    ensure!(status.success(), "`make {}` failed", targets.join(" "));
    Ok(())
}

/// What a program of the toolchain root makes of a file on its standard input.
pub(crate) fn filter(command: &[&str], input: &Path) -> Result<Vec<u8>> {
    let output = Command::new(checkout().join("scripts/in-root"))
        .args(command)
        .stdin(fs::File::open(input)?)
        .output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {complaint}");
    Ok(output.stdout)
}

/// A file as the kernel's firmware loader takes it with the suffix `zst` or `xz`. The level is the
/// default, as in linux-firmware, unless it has to be `quick`.
pub fn compress(file: &Path, suffix: &str, quick: bool) -> Result<Vec<u8>> {
    // The kernel wants the size in a zstd frame's header.
    let size = format!("--stream-size={}", file.metadata()?.len());
    let (mut command, lowest) = match suffix {
        "zst" => (vec!["zstd", &size], "-1"),
        "xz" => (vec!["xz", "--check=crc32"], "-0"),
        other => bail!("the kernel loads no .{other} file"),
    };
    command.extend(quick.then_some(lowest));
    filter(&command, file)
}

/// A cargo command for the workspace.
pub fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(checkout().join("scripts/cargo"));
    command.args(arguments).arg("--release");
    command.current_dir(checkout()).stdin(Stdio::null());
    command
}

/// Runs a cargo command that builds, and returns its record of each executable.
pub(crate) fn cargo_executables(arguments: &[&str]) -> Result<Vec<Value>> {
    let output = cargo(arguments)
        .arg("--message-format=json-render-diagnostics")
        .stderr(Stdio::inherit())
        .output()?;
    let command = arguments.join(" ");
    ensure!(output.status.success(), "`cargo {command}` failed");
    Ok(String::from_utf8_lossy(&output.stdout)
        .lines()
        .filter_map(|line| serde_json::from_str::<Value>(line).ok())
        .filter(|record| record["executable"].is_string())
        .collect())
}

/// The cache entry that a script of that name makes.
pub fn entry(script: &str) -> Result<PathBuf> {
    let target = format!("build/{script}.path");
    make(&[&target])?;
    Ok(fs::read_to_string(checkout().join(target))?
        .trim_end()
        .into())
}

/// The toolchain root.
pub fn toolchain() -> Result<PathBuf> {
    entry("toolchain")
}

/// The directory in the toolchain root that holds `nvidia/`.
pub fn firmware_dir(root: &Path) -> PathBuf {
    root.join("usr/lib/firmware")
}

fn first_line(path: PathBuf) -> Result<String> {
    Ok(fs::read_to_string(path)?.trim().into())
}

fn files_in(directory: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(directory)?.map(|e| Ok(e?.path())).collect()
}

/// The files of one kind of guest.
#[derive(Clone, Debug)]
pub struct Parts {
    /// The guest that they make.
    pub machine: Machine,
    /// The toolchain root.
    pub root: PathBuf,
    /// The kernel's image.
    pub kernel: PathBuf,
    /// What `uname -r` prints.
    pub release: String,
    /// Modules for `/modules`, by the names they have there.
    pub modules: Vec<(String, PathBuf)>,
    /// Programs for `/bin`.
    pub programs: Vec<PathBuf>,
    /// Other files and folders: each one's place in the guest, and on the host.
    pub(crate) files: Vec<(PathBuf, PathBuf)>,
    /// The directories of the machine's `shares`.
    pub(crate) shares: Vec<PathBuf>,
    pub(crate) base: PathBuf,
    pub(crate) dependencies: String,
    /// Whether it holds the firmware files that any driver may ask for.
    pub all_firmware: bool,
}

impl Parts {
    /// A kernel, and nothing yet for it to run.
    pub(crate) fn bare(machine: Machine, kernel: PathBuf, release: String) -> Self {
        Self {
            machine,
            kernel,
            release,
            root: PathBuf::new(),
            modules: Vec::new(),
            programs: Vec::new(),
            files: Vec::new(),
            shares: Vec::new(),
            base: PathBuf::new(),
            dependencies: String::new(),
            all_firmware: false,
        }
    }

    /// Builds whatever is missing or out of date.
    pub fn build(machine: &Machine) -> Result<Self> {
        if machine.arch.is_arm64() {
            return Self::build_arm64(machine);
        }
        let root = toolchain()?;
        let (release, kernel, fwctl, nvgsp) = match machine.kernel {
            Kernel::Stock => {
                let release = first_line(root.join("release"))?;
                let kernel = root.join(format!("usr/lib/modules/{release}/vmlinuz"));
                let fwctl = match machine.nvgsp {
                    true => entry("stock-kernel")?.join("fwctl/fwctl.ko"),
                    false => PathBuf::new(),
                };
                (release, kernel, fwctl, "build/stock/nvgsp.ko")
            }
            Kernel::Debug => {
                let peers = machine.nouveau || machine.nova_core;
                ensure!(!peers, "nouveau and nova-core need the stock kernel");
                let out = entry("debug-kernel")?.join("out");
                let release = first_line(out.join("include/config/kernel.release"))?;
                let kernel = out.join("arch/x86/boot/bzImage");
                let fwctl = checkout().join("build/fwctl-debug.ko");
                (release, kernel, fwctl, "build/nvgsp-debug.ko")
            }
        };
        let shares = machine.shares.iter().map(|name| entry(name));
        let mut parts = Self {
            root,
            shares: shares.collect::<Result<_>>()?,
            base: entry("guest-base")?.join("tree"),
            programs: vec![env::current_exe()?.with_file_name("vm-agent")],
            ..Self::bare(machine.clone(), kernel, release)
        };

        if machine.nvgsp {
            make(&[nvgsp, "build/gspctl"])?;
            parts.add_module("fwctl.ko", fwctl, "");
            parts.add_module("nvgsp.ko", checkout().join(nvgsp), "fwctl.ko");
            parts.programs.push(checkout().join("build/gspctl"));
        }
        if machine.nvgsp && machine.test_programs {
            parts.add_test_programs()?;
        }
        if machine.nouveau || machine.stock_modules {
            parts.add_stock_modules()?;
        }
        if machine.nova_core {
            parts.add_module("nova-core.ko", entry("nova-core")?.join("nova-core.ko"), "");
        }
        Ok(parts)
    }

    fn build_arm64(machine: &Machine) -> Result<Self> {
        let (flavour, build) = (machine.arch.flavour(), checkout().join("build"));
        let module = format!("build/{flavour}/nvgsp.ko");
        make(&[&module, "arm64-programs"])?;
        let root = entry("arm64-toolchain")?;
        let release = first_line(root.join("release"))?.replace("arm64", flavour);
        let programs = build.join("arm64/cargo/aarch64-unknown-linux-gnu/release");
        let programs = ["vm-agent", "gspctl", "fwtest"].map(|name| programs.join(name));
        let image = root.join(format!("usr/lib/modules/{release}/vmlinuz"));
        let mut parts = Self {
            base: root.join("guest"),
            root,
            programs: programs.into(),
            ..Self::bare(machine.clone(), image, release)
        };
        let kernel = entry(&format!("{flavour}/kernel"))?;
        parts.add_module("fwctl.ko", kernel.join("fwctl/fwctl.ko"), "");
        parts.add_module("nvgsp.ko", checkout().join(module), "fwctl.ko");
        Ok(parts)
    }

    /// The directory that the kernel knows as `/lib/firmware`.
    pub fn firmware_dir(&self) -> PathBuf {
        firmware_dir(&self.root)
    }

    pub(crate) fn add_module(&mut self, name: &str, file: PathBuf, needs: &str) {
        self.modules.push((name.into(), file));
        self.dependencies += &format!("{name}: {needs}\n");
    }

    /// Builds and adds `fwtest` and the programs in C.
    pub fn add_test_programs(&mut self) -> Result<()> {
        make(&["guest-programs"])?;
        self.programs
            .extend(files_in(&checkout().join("build/guest"))?);
        self.programs
            .push(env::current_exe()?.with_file_name("fwtest"));
        Ok(())
    }

    fn add_stock_modules(&mut self) -> Result<()> {
        let directory = entry("stock-modules")?
            .join("lib/modules")
            .join(&self.release);
        for line in fs::read_to_string(directory.join("modules.dep"))?.lines() {
            let (name, needs) = line.split_once(':').context("malformed modules.dep")?;
            self.add_module(name, directory.join(name), needs.trim());
        }
        Ok(())
    }
}
