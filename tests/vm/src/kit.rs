// SPDX-License-Identifier: GPL-2.0

//! Packs the kit: an archive with a prebuilt guest and a launcher, which runs the hardware trial on
//! hosts that cannot build the project.

use crate::parts::{self, checkout};
use crate::{image, qemu, Arch, Kernel, Machine, Parts};
use anyhow::{ensure, Context, Result};
use gpu_model::Chip;
use nvgsp_vm::{firmware, kit::Kit, trial};
use std::fs::{self, File};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::{env, process::Command};

/// The name of the kit's directory.
pub const NAME: &str = "nvgsp-kit";
/// The name of the kit's launcher program.
pub const LAUNCHER: &str = "nvgsp-trial";

/// Returns the description of the guest in which a hardware trial runs.
pub fn machine() -> Machine {
    Machine {
        memory_mib: trial::MEMORY_MIB,
        test_programs: false,
        slots: 1,
        arguments: vec![trial::KERNEL_ARGUMENT.into()],
        ..Machine::new(Kernel::Stock)
    }
}

/// Returns the project's version and, if git can tell, the commit, as in `0.4.0+a83fe17`.
pub fn version() -> String {
    let version = env!("CARGO_PKG_VERSION");
    let mut git = Command::new("git");
    git.args(["describe", "--always", "--dirty", "--exclude=*"]);
    let output = git.current_dir(checkout()).output().ok();
    let output = output.filter(|output| output.status.success());
    output.map_or(version.into(), |output| {
        let commit = String::from_utf8_lossy(&output.stdout);
        format!("{version}+{}", commit.trim())
    })
}

/// Copies `file` into `folder`, strips the copy with `strip OPTION`, and returns the copy's path. A
/// guest would otherwise spend time unpacking the symbols at every boot.
fn stripped(file: &Path, folder: &Path, option: &str) -> Result<PathBuf> {
    let copy = folder.join(file.file_name().context("a file has no name")?);
    fs::copy(file, &copy)?;
    let mut strip = Command::new(checkout().join("scripts/in-root"));
    ensure!(
        strip.args(["strip", option]).arg(&copy).status()?.success(),
        "cannot strip {}",
        copy.display()
    );
    Ok(copy)
}

/// Extracts the uncompressed ELF kernel from a bzImage. QEMU can start that file at its PVH entry
/// point, which saves the time that the kernel takes to decompress itself.
fn unpacked_kernel(image: &Path, folder: &Path) -> Result<Vec<u8>> {
    let bytes = fs::read(image)?;
    let payload = || {
        let word = |at| Some(u32::from_le_bytes(*bytes.get(at..)?.first_chunk()?) as usize);
        let setup_sectors = usize::from(*bytes.get(0x1f1)?) + 1;
        // Leave out the payload's last four bytes, which hold the uncompressed size.
        let (offset, length) = (word(0x248)?, word(0x24c)?.checked_sub(4)?);
        bytes.get(setup_sectors * 512 + offset..)?.get(..length)
    };
    let packed = folder.join("kernel.zst");
    fs::write(&packed, payload().context("the kernel is no bzImage")?)?;
    parts::filter(&["zstd", "-d"], &packed)
}

/// Copies the firmware files of every chip. A file that chips share is stored once, with symbolic
/// links to it.
fn copy_firmware(from: &Path, to: &Path) -> Result<()> {
    let from = from.canonicalize()?;
    for chip in Chip::ALL {
        for file in firmware::files(&from, chip.name())? {
            let real = from.join(&file).canonicalize()?;
            let stored = real.strip_prefix(&from)?;
            for path in [stored, &file] {
                fs::create_dir_all(to.join(path).with_file_name(""))?;
            }
            if !to.join(stored).exists() {
                fs::copy(&real, to.join(stored))?;
            }
            if file != stored {
                symlink(Path::new("../../..").join(stored), to.join(file))?;
            }
        }
    }
    Ok(())
}

/// Replaces `folder` with the files of the helper VM, which make up the package `gspctl-vm`.
pub fn write_guest(folder: &Path) -> Result<()> {
    let _ = fs::remove_dir_all(folder);
    let work = folder.join("work");
    fs::create_dir_all(&work)?;
    let mut parts = Parts::build(&Machine {
        firmware: Some(Vec::new()),
        ..machine()
    })?;
    for (_, module) in &mut parts.modules {
        *module = stripped(module, &work, "--strip-debug")?;
    }
    for program in &mut parts.programs {
        *program = stripped(program, &work, "--strip-all")?;
    }
    parts.base = parts.base.with_file_name("busybox");
    image::write(&parts, File::create(folder.join("initramfs"))?)?;
    let kernel = unpacked_kernel(&parts.kernel, &work)?;
    fs::write(folder.join("vmlinuz"), kernel)?;
    fs::remove_dir_all(work)?;

    copy_firmware(&parts.firmware_dir(), &folder.join("firmware"))?;
    let licence = parts
        .root
        .join("usr/share/doc/firmware-nvidia-graphics/copyright");
    fs::copy(licence, folder.join("COPYING.firmware"))?;
    fs::write(folder.join("release"), format!("{}\n", parts.release))?;
    fs::write(folder.join("version"), format!("{}\n", version()))?;
    let versions = fs::read_to_string(parts.root.join("versions"))?;
    let names = [
        "linux-binary-",
        "linux-source-",
        "busybox-static ",
        "firmware-nvidia-graphics ",
    ];
    let packages = versions
        .lines()
        .filter(|line| names.iter().any(|name| line.starts_with(name)));
    let sources = include_str!("../../../packaging/gspctl-vm/SOURCES");
    Ok(fs::write(
        folder.join("SOURCES"),
        packages.fold(sources.into(), |text: String, line| {
            text + "    " + line + "\n"
        }),
    )?)
}

/// Opens the helper VM's files in `folder`, to be run with the QEMU of the toolchain root.
pub fn open(folder: &Path) -> Result<Kit> {
    Kit::open(
        Some(folder),
        qemu::emulator(&parts::toolchain()?, Arch::X86_64),
    )
}

/// Packs the guest and its programs into `build/nvgsp-kit.tar.gz`, and returns that path.
pub fn pack() -> Result<PathBuf> {
    let build = checkout().join("build");
    let kit = build.join(NAME);
    write_guest(&kit)?;
    for program in [
        env::current_exe()?.with_file_name(LAUNCHER),
        build.join("gspctl"),
    ] {
        stripped(&program, &kit, "--strip-all")?;
    }
    for (name, from) in [
        ("README.rst", "Documentation/trial.rst"),
        ("COPYING", "COPYING"),
    ] {
        fs::copy(checkout().join(from), kit.join(name))?;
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
