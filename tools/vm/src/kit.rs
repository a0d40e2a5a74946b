// SPDX-License-Identifier: GPL-2.0

//! The kit: the prebuilt kernel, initramfs and firmware of the helper VM. It is either unpacked
//! from the archive of `make kit`, or installed by the package `gspctl-vm`.

use crate::qemu::{self, Image, KERNEL_ARGUMENTS, STOCK_ARGUMENTS};
use crate::{cpio::Archive, firmware};
use anyhow::{ensure, Context, Result};
use nvgsp::{Address, System};
use nvgsp_host::chips::{self, CHIPS};
use std::ffi::OsString;
use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, io};

/// The names that distributions give QEMU. Red Hat installs it outside `PATH`.
const QEMU: [&str; 3] = ["qemu-system-x86_64", "qemu-kvm", "/usr/libexec/qemu-kvm"];

/// Finds QEMU, or tests the `named` program, and returns its path and the first line of
/// `--version`.
pub fn find_qemu(named: Option<&Path>) -> Result<(PathBuf, String)> {
    let runs = |path: &Path| {
        let output = Command::new(path).arg("--version").output().ok()?;
        let text = String::from_utf8_lossy(&output.stdout);
        let version = text.lines().next().filter(|_| output.status.success())?;
        Some((path.into(), version.into()))
    };
    match named {
        Some(path) => runs(path).with_context(|| format!("cannot run {}", path.display())),
        None => QEMU.iter().find_map(|name| runs(name.as_ref())).context(
            "QEMU is missing: install your distribution's qemu-system-x86 or qemu-kvm, or name it",
        ),
    }
}

/// Where the package installs the kit, relative to the prefix.
const INSTALLED: &str = "lib/gspctl-vm";

pub struct Kit {
    folder: PathBuf,
    /// The QEMU program, followed by the arguments that it needs to find its data files.
    qemu: Vec<OsString>,
}

impl Kit {
    /// Opens the kit in `folder`. Without a `folder`, looks beside this program and then where the
    /// package installs the kit.
    pub fn open(folder: Option<&Path>, qemu: Vec<OsString>) -> Result<Self> {
        ensure!(
            env::consts::ARCH == "x86_64",
            "the guest needs an x86-64 host"
        );
        let program = env::current_exe()?;
        let own = program.parent().unwrap_or(&program);
        let places = [
            own.into(),
            own.join("..").join(INSTALLED),
            Path::new("/usr").join(INSTALLED),
        ];
        let found = places
            .into_iter()
            .find(|place| place.join("vmlinuz").exists());
        let folder = folder.map(PathBuf::from).or(found).context(
            "the guest's files are missing: install the package gspctl-vm, or unpack the whole kit",
        )?;
        for name in ["initramfs", "vmlinuz", "release", "version", "firmware"] {
            let path = folder.join(name);
            ensure!(
                path.exists(),
                "{} is missing: unpack the whole kit",
                path.display()
            );
        }
        Ok(Self { folder, qemu })
    }

    /// Returns whether this host has the helper VM's files, in a usual place or in `NVGSP_KIT`.
    pub fn is_installed() -> bool {
        let folder = env::var_os("NVGSP_KIT").filter(|path| !path.is_empty());
        Self::open(folder.as_deref().map(Path::new), Vec::new()).is_ok()
    }

    fn line(&self, name: &str) -> Result<String> {
        Ok(fs::read_to_string(self.folder.join(name))?.trim().into())
    }

    /// Returns the version of nvgsp that the kit contains.
    pub fn version(&self) -> Result<String> {
        self.line("version")
    }

    fn copy(&self, name: &str) -> Result<File> {
        let (path, mut copy) = (self.folder.join(name), qemu::memory_file()?);
        let copied = File::open(&path).and_then(|mut file| io::copy(&mut file, &mut copy));
        copied.with_context(|| format!("cannot read {}", path.display()))?;
        Ok(copy)
    }

    /// Opens the kit's kernel, or a copy in memory if the file is not world-readable. QEMU reopens
    /// the file, and may run as another user.
    fn kernel(&self) -> Result<File> {
        let is_public = |file: &File| file.metadata().is_ok_and(|data| data.mode() & 0o004 != 0);
        let file = File::open(self.folder.join("vmlinuz")).ok();
        file.filter(is_public)
            .map_or_else(|| self.copy("vmlinuz"), Ok)
    }

    /// Builds a VM image that contains only the firmware which `gpus` need.
    pub fn image(&self, system: &System, gpus: &[Address], memory_mib: u64) -> Result<Image> {
        let (folder, mut archive) = (
            self.folder.join("firmware"),
            Archive::new(self.copy("initramfs")?),
        );
        for &gpu in gpus {
            let chip = system
                .gpu(gpu)
                .and_then(|gpu| chips::by_device(gpu.read_hex("device")?));
            // Add every chip's firmware for an unknown PCI id. The driver identifies the chip by
            // its registers, so it may still support the GPU.
            for chip in chip.map_or(CHIPS.into(), |chip| vec![chip]) {
                for file in firmware::files(&folder, chip.name)? {
                    firmware::add(&mut archive, &folder, &file)?;
                }
            }
        }
        Ok(Image {
            qemu: self.qemu.clone(),
            extra_arguments: Vec::new(),
            kernel: self.kernel()?,
            initramfs: archive.finish()?,
            release: self.line("release")?,
            kernel_arguments: [KERNEL_ARGUMENTS, &qemu::x86_arguments(), STOCK_ARGUMENTS].join(" "),
            cpus: qemu::cpus(),
            memory_mib,
            terminal: false,
            owner: None,
        })
    }
}
