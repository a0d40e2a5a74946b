// SPDX-License-Identifier: GPL-2.0

//! Packs the kit: a guest that is ready to boot, and a launcher, for hosts that cannot build them.

use crate::parts::checkout;
use crate::{image, Kernel, Machine, Parts};
use anyhow::{ensure, Context, Result};
use nvgsp_vm::trial;
use std::path::PathBuf;
use std::process::Command;
use std::{env, fs};

/// The name of the kit's directory.
pub const NAME: &str = "nvgsp-kit";
/// The name of its program.
pub const LAUNCHER: &str = "nvgsp-trial";

/// The guest of a trial.
pub fn machine() -> Machine {
    Machine {
        memory_mib: trial::MEMORY_MIB,
        test_programs: false,
        slots: 1,
        arguments: vec![trial::KERNEL_ARGUMENT.into()],
        ..Machine::new(Kernel::Stock)
    }
}

/// The commit of the checkout, if git can tell.
pub fn version() -> String {
    let mut git = Command::new("git");
    git.args(["describe", "--always", "--dirty"]);
    let output = git.current_dir(checkout()).output().ok();
    let output = output.filter(|output| output.status.success());
    output.map_or(env!("CARGO_PKG_VERSION").into(), |output| {
        String::from_utf8_lossy(&output.stdout).trim().into()
    })
}

/// Packs a guest into `build/nvgsp-kit.tar.gz`, and returns that path.
pub fn pack(parts: &Parts) -> Result<PathBuf> {
    let build = checkout().join("build");
    let kit = build.join(NAME);
    let _ = fs::remove_dir_all(&kit);
    fs::create_dir_all(&kit)?;

    image::write(parts, &kit.join("initramfs"))?;
    fs::write(kit.join("release"), format!("{}\n", parts.release))?;
    fs::write(kit.join("version"), format!("{}\n", version()))?;
    let licence = "usr/share/doc/firmware-nvidia-graphics/copyright";
    for (name, from) in [
        ("vmlinuz", parts.kernel.clone()),
        (LAUNCHER, env::current_exe()?.with_file_name(LAUNCHER)),
        ("gspctl", checkout().join("build/gspctl")),
        ("README.rst", checkout().join("Documentation/trial.rst")),
        ("COPYING", checkout().join("COPYING")),
        ("COPYING.firmware", parts.root.join(licence)),
    ] {
        let copied = fs::copy(&from, kit.join(name));
        copied.with_context(|| format!("cannot copy {}", from.display()))?;
    }

    let archive = build.join(format!("{NAME}.tar.gz"));
    let mut tar = Command::new("tar");
    tar.args(["--owner=0", "--group=0", "--numeric-owner", "-czf"]);
    tar.arg(&archive).arg("-C").arg(&build).arg(NAME);
    let status = tar.status().context("cannot run tar")?;
    ensure!(status.success(), "cannot write {}", archive.display());
    fs::remove_dir_all(kit)?;
    Ok(archive)
}
