// SPDX-License-Identifier: GPL-2.0

//! Checks of a host that runs nvgsp in the helper VM, and not in its own kernel.

use super::finding::{fail, warn, Finding};
use nvgsp::{Gpu, System};
use nvgsp_gate::Gate;
use nvgsp_host::function::{Function, STUB, VFIO};
use nvgsp_host::kernel::{self, Linux};
use nvgsp_host::preflight::{self, NextVm};
use nvgsp_vm::remote::{Launcher, Purpose};

pub fn checks(system: &System) -> Vec<(&'static str, Finding)> {
    let has = |driver| {
        kernel::has_driver(system, driver) || kernel::is_installed(system, driver) == Some(true)
    };
    let ok = |detail: &str| Finding::Ok(detail.into());
    let qemu = match Launcher::for_host(Purpose::Manage) {
        Ok(_) => ok("QEMU and the helper VM's files are installed"),
        Err(error) => fail(
            format!("{error:#}"),
            "install the package gspctl-vm, which brings QEMU",
        ),
    };
    let kvm = match system.path("/dev/kvm").exists() {
        true => ok("/dev/kvm exists"),
        false => warn(
            "there is no /dev/kvm, so the helper VM is emulated and slow",
            "turn on VT-x or AMD-V in the firmware's setup",
        ),
    };
    let vfio = match (has(VFIO), has(STUB)) {
        (false, _) => fail(
            "this kernel has no vfio-pci",
            "boot a kernel that has vfio-pci",
        ),
        (_, false) => warn(
            "this kernel has no pci-stub, so every start has to clean its GPUs",
            "boot a kernel that has pci-stub",
        ),
        _ => ok("this kernel has vfio-pci and pci-stub"),
    };
    vec![("qemu", qemu), ("kvm", kvm), ("vfio", vfio)]
}

/// Checks that a GPU can be passed through, which above all takes an IOMMU.
pub fn passthrough(gate: &Gate<'_>, gpu: &Gpu) -> Vec<Finding> {
    let (function, managed) = (
        Function::new(gate.system, &Linux, gpu.address()),
        gate.managed(),
    );
    let next = NextVm {
        companions: &managed,
        takes_display: true,
    };
    match (
        preflight::vfio_users(function),
        preflight::examine(function, None, next),
    ) {
        (Some(users), _) => vec![Finding::Ok(format!("it is passed through to {users} now"))],
        (None, Ok(())) => vec![Finding::Ok(
            "an IOMMU guards it, and it can be passed through".into(),
        )],
        (None, Err(failure)) => {
            let finding = |reason: &str| {
                let (detail, remedy) = reason
                    .split_once(". ")
                    .unwrap_or((reason, "see the manual"));
                // The host may keep such a GPU for itself.
                if managed.contains(&gpu.address()) {
                    fail(detail, remedy)
                } else {
                    warn(detail, remedy)
                }
            };
            let reasons = failure
                .message
                .split_once("\n- ")
                .map_or(&*failure.message, |parts| parts.1);
            reasons.split("\n- ").map(finding).collect()
        }
    }
}
