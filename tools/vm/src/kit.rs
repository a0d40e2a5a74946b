// SPDX-License-Identifier: GPL-2.0

//! The kit: a guest that is ready to boot, for hosts that cannot build one.

use crate::qemu::{Image, KERNEL_ARGUMENTS, STOCK_ARGUMENTS, X86_ARGUMENTS};
use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// Where distributions have QEMU. Red Hat's keep it out of the path.
const QEMU: [&str; 3] = ["qemu-system-x86_64", "qemu-kvm", "/usr/libexec/qemu-kvm"];

/// The host's QEMU, or the one that the user names, and the first line of its version.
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
            "QEMU is missing: install your distribution's qemu-system-x86 or qemu-kvm, or give --qemu",
        ),
    }
}

/// The guest of the kit in `directory`, or else beside this program, and its version of nvgsp.
pub fn open(directory: Option<&Path>, qemu: PathBuf, memory_mib: u64) -> Result<(Image, String)> {
    ensure!(
        env::consts::ARCH == "x86_64",
        "the guest needs an x86-64 host"
    );
    let program = env::current_exe()?;
    let directory = directory
        .or(program.parent())
        .context("the kit has no folder")?;
    let file = |name: &str| {
        let path = directory.join(name);
        let lacking = format!("{} is missing: unpack the whole kit", path.display());
        ensure!(path.is_file(), lacking);
        Ok(path)
    };
    let line = |name| anyhow::Ok(fs::read_to_string(file(name)?)?.trim().to_owned());
    let image = Image {
        qemu: vec![qemu.into()],
        extra_arguments: Vec::new(),
        initramfs: file("initramfs")?,
        kernel: file("vmlinuz")?,
        release: line("release")?,
        kernel_arguments: [KERNEL_ARGUMENTS, X86_ARGUMENTS, STOCK_ARGUMENTS].join(" "),
        memory_mib,
        terminal: false,
    };
    Ok((image, line("version")?))
}
