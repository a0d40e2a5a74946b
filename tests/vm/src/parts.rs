// SPDX-License-Identifier: GPL-2.0

//! Builds the kernel, modules and programs of a test guest with `make` and `cargo`, and finds the
//! resulting files.

use crate::{Kernel, Machine};
use anyhow::{bail, ensure, Context, Result};
use serde_json::Value;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::LazyLock;
use std::{env, fs, io};

/// Returns the root of the checkout that contains this program. The root is found at run time,
/// because Cargo does not rebuild a program when its checkout moves.
pub fn checkout() -> &'static Path {
    static ROOT: LazyLock<PathBuf> = LazyLock::new(|| {
        let program = env::current_exe().unwrap_or_default();
        let root = program.ancestors().find(|dir| dir.join("Kbuild").exists());
        root.unwrap_or(Path::new(".")).into()
    });
    &ROOT
}

/// Returns the folder of real VBIOS dumps and captures that `CORPUS` names, if it exists.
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

/// Runs `command` in the toolchain root with the file `input` as stdin, and returns its stdout.
pub(crate) fn filter(command: &[&str], input: &Path) -> Result<Vec<u8>> {
    let output = Command::new(checkout().join("scripts/in-root"))
        .args(command)
        .stdin(fs::File::open(input)?)
        .output()?;
    let complaint = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{command:?}: {complaint}");
    Ok(output.stdout)
}

/// Compresses `file` in a form that the kernel's firmware loader accepts. `suffix` is `zst` or
/// `xz`. The level is the lowest if `quick` is set, and otherwise the default, as in
/// linux-firmware.
pub fn compress(file: &Path, suffix: &str, quick: bool) -> Result<Vec<u8>> {
    // The kernel needs the uncompressed size in the zstd frame's header.
    let size = format!("--stream-size={}", file.metadata()?.len());
    let (mut command, lowest) = match suffix {
        "zst" => (vec!["zstd", &size], "-1"),
        "xz" => (vec!["xz", "--check=crc32"], "-0"),
        other => bail!("the kernel loads no .{other} file"),
    };
    command.extend(quick.then_some(lowest));
    filter(&command, file)
}

/// Returns a `cargo` command for the workspace, with these arguments and `--release`.
pub fn cargo(arguments: &[&str]) -> Command {
    let mut command = Command::new(checkout().join("scripts/cargo"));
    command.args(arguments).arg("--release");
    command.current_dir(checkout()).stdin(Stdio::null());
    command
}

/// Runs a cargo command that builds, and returns Cargo's JSON message for each executable.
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

/// Runs `scripts/SCRIPT` through make, and returns the directory that it creates in the cache.
pub fn entry(script: &str) -> Result<PathBuf> {
    let target = format!("build/{script}.path");
    make(&[&target])?;
    Ok(fs::read_to_string(checkout().join(target))?
        .trim_end()
        .into())
}

/// Returns the toolchain root, the Debian file system with the compilers, QEMU, the kernel and the
/// firmware. It is created if it is missing.
pub fn toolchain() -> Result<PathBuf> {
    entry("toolchain")
}

/// Returns the firmware directory, which contains `nvidia/`, of the Debian file system `root`.
pub fn firmware_dir(root: &Path) -> PathBuf {
    root.join("usr/lib/firmware")
}

fn first_line(path: PathBuf) -> Result<String> {
    Ok(fs::read_to_string(path)?.trim().into())
}

fn files_in(directory: &Path) -> Result<Vec<PathBuf>> {
    fs::read_dir(directory)?.map(|e| Ok(e?.path())).collect()
}

/// The files from which a test guest boots.
#[derive(Clone, Debug)]
pub struct Parts {
    /// The description of the guest.
    pub machine: Machine,
    /// The toolchain root.
    pub root: PathBuf,
    /// The kernel's image.
    pub kernel: PathBuf,
    /// What `uname -r` prints.
    pub release: String,
    /// The modules for the guest's `/modules`, each as its file name there and its path on the
    /// host.
    pub modules: Vec<(String, PathBuf)>,
    /// Programs for `/bin`.
    pub programs: Vec<PathBuf>,
    /// Other files and folders, each as its path in the guest and its path on the host.
    pub(crate) files: Vec<(PathBuf, PathBuf)>,
    /// The host's directory for each entry of `machine.shares`.
    pub(crate) shares: Vec<PathBuf>,
    pub(crate) base: PathBuf,
    pub(crate) dependencies: String,
    /// Whether the guest also gets the firmware files of nouveau and nova-core, for a user's
    /// driver.
    pub all_firmware: bool,
}

impl Parts {
    /// Returns the parts of a guest that has a kernel, but no modules or programs yet.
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

    /// Builds the files that `machine` needs, if they are missing or out of date.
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

    /// Returns the host's directory from which the guest's `/lib/firmware` is filled.
    pub fn firmware_dir(&self) -> PathBuf {
        firmware_dir(&self.root)
    }

    pub(crate) fn add_module(&mut self, name: &str, file: PathBuf, needs: &str) {
        self.modules.push((name.into(), file));
        self.dependencies += &format!("{name}: {needs}\n");
    }

    /// Builds `fwtest` and the C test programs, and adds them to the guest.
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
