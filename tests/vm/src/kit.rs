// SPDX-License-Identifier: GPL-2.0

//! The kit: a guest that is ready to boot, and a launcher, for hosts that cannot build them.

use crate::parts::checkout;
use crate::{image, trial, Parts};
use anyhow::{ensure, Context, Result};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::{env, fs};

/// The name of the kit's directory.
pub const NAME: &str = "nvgsp-kit";
/// The name of its program.
pub const LAUNCHER: &str = "nvgsp-trial";

/// Where distributions have QEMU. Red Hat's keep it out of the path.
const QEMU: [&str; 3] = ["qemu-system-x86_64", "qemu-kvm", "/usr/libexec/qemu-kvm"];

/// What an unpacked kit boots with.
#[derive(Clone, Debug)]
pub(crate) struct Kit {
    pub(crate) initramfs: PathBuf,
    pub(crate) qemu: PathBuf,
}

/// Packs a guest into `build/nvgsp-kit.tar.gz`, and returns that path.
pub fn pack(parts: &Parts) -> Result<PathBuf> {
    let build = checkout().join("build");
    let kit = build.join(NAME);
    let _ = fs::remove_dir_all(&kit);
    fs::create_dir_all(&kit)?;

    image::write(parts, &kit.join("initramfs"))?;
    fs::write(kit.join("release"), format!("{}\n", parts.release))?;
    fs::write(kit.join("version"), format!("{}\n", trial::version()))?;
    let licence = "usr/share/doc/firmware-nvidia-graphics/copyright";
    for (name, from) in [
        ("vmlinuz", parts.kernel.clone()),
        (LAUNCHER, env::current_exe()?.with_file_name(LAUNCHER)),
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

/// The guest of the kit in `directory`, and the version of nvgsp that it holds.
pub fn open(directory: &Path, qemu: PathBuf) -> Result<(Parts, String)> {
    let file = |name: &str| {
        let path = directory.join(name);
        let lacking = format!("{} is missing: unpack the whole kit", path.display());
        ensure!(path.is_file(), lacking);
        Ok(path)
    };
    let line = |name| anyhow::Ok(fs::read_to_string(file(name)?)?.trim().to_owned());
    let parts = Parts {
        kit: Some(Kit {
            initramfs: file("initramfs")?,
            qemu,
        }),
        ..Parts::bare(trial::machine(), file("vmlinuz")?, line("release")?)
    };
    Ok((parts, line("version")?))
}
