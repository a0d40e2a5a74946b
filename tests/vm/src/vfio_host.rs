// SPDX-License-Identifier: GPL-2.0

//! A guest that plays a host: it has an IOMMU, vfio-pci, QEMU and, through QEMU's emulation of
//! AMD-V, a KVM of its own.

use crate::foreign::Tree;
use crate::{all_of, Guest, Kernel, Machine, Parts, SHARE_OPTIONS};
use anyhow::{Context, Result};
use gpu_model::Config;
use std::path::Path;

/// Runs the toolchain root's QEMU, and leaves its process id in `/tmp/qemu.pid`.
const QEMU: &str = r#"#!/bin/sh
echo $$ >/tmp/qemu.pid
lib=/toolchain/usr/lib/x86_64-linux-gnu
QEMU_MODULE_DIR=$lib/qemu exec $lib/ld-linux-x86-64.so.2 --library-path $lib \
    /toolchain/usr/bin/qemu-system-x86_64 -L /toolchain/usr/share/qemu -L /toolchain/usr/share/seabios "$@"
"#;

/// Returns the machine for [`boot`]. The caller adds a [`crate::share`] with the tag `kit`.
pub fn machine() -> Machine {
    Machine {
        test_programs: false,
        stock_modules: true,
        shares: vec!["toolchain"],
        // This leaves room for a guest of `make run`. With 3 GiB, the host dies when it uses KVM.
        memory_mib: 2560,
        iommu: true,
        slots: 1,
        firmware: Some(Vec::new()),
        ..Machine::new(Kernel::Stock)
    }
}

/// Boots the host with one GPU, loads KVM, and mounts the share `kit` at `/kit`.
pub fn boot(machine: &Machine, gpu: Config, console: &Path) -> Result<Guest> {
    let mut parts = Parts::build(machine)?;
    let tree = Tree::stock(&parts);
    let kvm = tree.find("kvm_amd").context("the kernel has no kvm-amd")?;
    let (_, load_kvm) = tree.add(&mut parts, kvm)?;

    let gpu = Config {
        passed_through: true,
        ..gpu
    };
    let guest = Guest::boot(&parts, &[gpu], console)?;
    guest.put("/bin/qemu-system-x86_64", QEMU)?;
    guest.sh(load_kvm)?;
    guest.sh(format!(
        "set -e; modprobe -a 9pnet_virtio 9p
         for tag in toolchain kit; do
             mkdir /$tag
             mount -t 9p -o {SHARE_OPTIONS} $tag /$tag
         done
         chmod 755 /bin/qemu-system-x86_64
         chmod 666 /dev/kvm"
    ))?;
    Ok(guest)
}

/// Runs a `step` that kills a VM while the firmware of the GPU at `address` runs, and allows the
/// host's kernel to report "irq N: nobody cared" during that step only.
///
/// The warning is rare, and this is its likely cause. When the VM's MSI goes away, a pending
/// interrupt moves to the GPU's INTx pin. A reset lowers a real pin, but the QEMU that runs the host
/// lowers the model's pin only at the next access to a BAR. So this function ends with such an access.
pub fn allowing_stuck_intx(
    host: &Guest,
    address: &str,
    step: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let lower_pin = || {
        host.sh(format!(
            "set -e; cd /sys/bus/pci/devices/{address}
             echo {address} >driver/unbind
             echo 1 >enable
             vm-agent $PWD 0
             echo 0 >enable
             echo {address} >/sys/bus/pci/drivers_probe"
        ))?;
        host.check_log()
    };
    host.allow_warning("nobody cared");
    let outcome = all_of([step(), lower_pin()]);
    host.allow_no_warning();
    outcome
}
