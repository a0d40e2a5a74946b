// SPDX-License-Identifier: GPL-2.0

//! Builds QEMU's command line for a test guest.

use crate::{acpi, image, Arch, Kernel, Machine, Parts};
use anyhow::Result;
use nvgsp_vm::qemu::{
    escaped, memory_file, x86_arguments, Image, KERNEL_ARGUMENTS, STOCK_ARGUMENTS,
};
use std::ffi::OsString;
use std::path::Path;
use std::{env, fs};

pub(crate) fn kernel_arguments(machine: &Machine) -> String {
    let platform = match machine.arch.is_arm64() {
        // No boot firmware runs on arm64, so tell the kernel how large to make the memory windows
        // of empty slots. Also keep the ports awake: a suspended port would wait for a PME, which
        // QEMU does not send when a device is plugged in.
        true => "console=ttyAMA0 pcie_port_pm=off pci=hpiosize=0,hpmmiosize=64M,hpmmioprefsize=1G",
        false => &x86_arguments(),
    };
    let kernel = match machine.kernel {
        Kernel::Stock => STOCK_ARGUMENTS,
        // Any `slab_debug` flag turns off SLUB's per-CPU caches (sheaves), whose stale pointers
        // would hide leaks from kmemleak.
        Kernel::Debug => "kunit.autorun=0 kasan_multi_shot slab_debug=Z,kmalloc-*",
    };
    let mut line = vec![KERNEL_ARGUMENTS, platform, kernel];
    line.extend(machine.iommu.then_some("intel_iommu=on iommu.strict=1"));
    line.extend(machine.arguments.iter().map(String::as_str));
    line.join(" ")
}

/// The options with which a guest mounts a [`share`].
pub const SHARE_OPTIONS: &str = "ro,trans=virtio,cache=loose,msize=512000";

/// Returns the QEMU arguments that export `path` read-only over 9p, with the mount tag `tag`.
pub fn share(tag: &str, path: &Path) -> [String; 2] {
    let options = "security_model=none,readonly=on,multidevs=remap";
    let share = format!("local,path={},mount_tag={tag},{options}", escaped(path));
    ["-virtfs".into(), share]
}

/// Returns the command that starts the QEMU in `root`. It uses that root's dynamic loader and
/// libraries directly, so it needs no chroot or namespace.
pub(crate) fn emulator(root: &Path, arch: Arch) -> Vec<OsString> {
    let libraries = root.join("usr/lib/x86_64-linux-gnu");
    let mut modules = OsString::from("QEMU_MODULE_DIR=");
    modules.push(libraries.join("qemu"));
    let program = match arch.is_arm64() {
        true => "usr/bin/qemu-system-aarch64",
        false => "usr/bin/qemu-system-x86_64",
    };
    let mut line = vec![
        "env".into(),
        modules,
        libraries.join("ld-linux-x86-64.so.2").into(),
    ];
    line.extend([
        "--library-path".into(),
        libraries.into(),
        root.join(program).into(),
    ]);
    for data in ["usr/share/qemu", "usr/share/seabios"] {
        line.extend(["-L".into(), root.join(data).into()]);
    }
    line
}

pub(crate) fn image(parts: &Parts) -> Result<Image> {
    let machine = &parts.machine;
    let shares = machine.shares.iter().zip(&parts.shares);
    let shares = shares.flat_map(|(tag, path)| share(tag, path));
    Ok(Image {
        qemu: emulator(&parts.root, machine.arch),
        extra_arguments: shares.chain(machine.qemu_arguments.clone()).collect(),
        kernel: fs::File::open(&parts.kernel)?,
        release: parts.release.clone(),
        kernel_arguments: kernel_arguments(machine),
        initramfs: image::write(parts, memory_file()?)?,
        owner: None,
        cpus: machine.cpus,
        memory_mib: machine.memory_mib,
        terminal: machine.terminal,
    })
}

/// Returns the values of QEMU's `-accel`, `-cpu` and `-machine` for a guest with GPU models.
fn platform(machine: &Machine) -> (String, &'static str, &'static str) {
    if machine.arch.is_arm64() {
        return ("tcg".into(), "neoverse-n1", "virt,gic-version=3");
    }
    // KVM is used only on request, because a guest hangs under some nested hypervisors.
    let accelerator = env::var("NVGSP_ACCEL").unwrap_or("tcg".into());
    // Hide the CPU flags that say `rep movsb` is fast. Linux would copy memory with that
    // instruction, which QEMU emulates one byte at a time.
    let cpu = "max,la57=off,phys-bits=39,erms=off,fsrm=off,fsrs=off,fzrm=off";
    let board = match machine.high_memory {
        true => "q35,sata=off,max-ram-below-4g=512M",
        false => "q35,sata=off",
    };
    (accelerator, cpu, board)
}

/// Returns the QEMU arguments for the guest's CPU, RAM, IOMMU and empty PCIe slots.
pub(crate) fn hardware(machine: &Machine, scratch: &Path) -> Result<Vec<String>> {
    let (accelerator, cpu, board) = platform(machine);
    let mut line = Vec::new();
    let mut add = |option: &str, value: &str| line.extend([option, value].map(String::from));
    add("-accel", &accelerator);
    add("-cpu", cpu);
    add("-machine", &format!("{board},memory-backend=ram"));
    let memory = machine.memory_mib;
    add(
        "-object",
        &format!("memory-backend-memfd,id=ram,size={memory}M,share=on"),
    );
    if machine.iommu {
        add("-device", "intel-iommu,caching-mode=on,intremap=on");
    }
    if machine.kernel == Kernel::Debug {
        // The scenarios for PCIe errors run on the debug kernel, and need 2.5 GT/s ports. After a
        // bus reset, Linux waits for a faster port to report its link as active, and QEMU never
        // reports that for a device that was hot-plugged through ACPI.
        add("-global", "pcie-root-port.x-speed=2_5");
        let table = scratch.join("ssdt");
        fs::write(&table, acpi::slot_routing(machine.slots))?;
        add("-acpitable", &format!("sig=SSDT,data={}", escaped(&table)));
    }
    for slot in 0..machine.slots {
        let (chassis, windows) = (slot + 1, "io-reserve=0,mem-reserve=64M,pref64-reserve=1G");
        add(
            "-device",
            &format!("pcie-root-port,id=slot{slot},chassis={chassis},{windows}"),
        );
    }
    Ok(line)
}
