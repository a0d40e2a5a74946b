// SPDX-License-Identifier: GPL-2.0

//! Tests that doctor reports each problem of a machine with its own finding.

use super::*;
use nvgsp_host::fake::Machine;
use std::fs;

const RELEASE: &str = "7.3.1-amd64";
const GSP: &str = "/lib/firmware/nvidia/ga102/gsp/gsp-570.144.bin";

/// Returns a machine on which everything is installed, and whose GPU is bound to nouveau.
fn installed() -> Machine {
    let machine = Machine::new();
    machine.gpu("0000:01:00.0", Some("nouveau"));
    machine.file("/proc/sys/kernel/osrelease", RELEASE);
    machine.file(&format!("/boot/config-{RELEASE}"), "CONFIG_RUST=y\n");
    machine.file(
        &format!("/lib/modules/{RELEASE}/modules.dep"),
        "updates/dkms/nvgsp.ko.xz: updates/dkms/fwctl.ko.xz\nupdates/dkms/fwctl.ko.xz:\n",
    );
    machine.file("/sys/kernel/debug/gpio", "");
    for name in ["gsp", "bootloader", "booter_load", "booter_unload"] {
        machine.file(&GSP.replace("gsp-", &format!("{name}-")), "x");
    }
    machine
}

#[track_caller]
fn assert_finds(machine: &Machine, check: &str, result: &str, detail: &str) {
    let output = run(Target::new(&machine.system)).unwrap();
    let checks = output.json["checks"].as_array().unwrap();
    let found = checks.iter().find(|found| found["check"] == check).unwrap();
    assert_eq!(found["result"], result, "{found}");
    assert!(
        found["detail"].as_str().unwrap().contains(detail),
        "{found}"
    );
    assert_eq!(found["remedy"].is_string(), result != "ok");
    assert_eq!(
        output.verdict.is_some(),
        result == "fail",
        "{}",
        output.text
    );
}

#[test]
fn another_driver_is_only_a_warning() {
    assert_finds(&installed(), "driver", "warn", "nouveau holds it");
}

#[test]
fn each_fault_is_named() {
    let config = format!("/boot/config-{RELEASE}");
    let index = format!("/lib/modules/{RELEASE}/modules.dep");
    let gpu = |name| format!("/sys/bus/pci/devices/0000:01:00.0/{name}");
    for (path, contents, check, result, detail) in [
        (
            "/proc/sys/kernel/osrelease",
            "6.12.48+deb13-amd64",
            "kernel",
            "fail",
            "too old",
        ),
        (
            &config,
            "CONFIG_RUSTC_VERSION=0\n",
            "kernel",
            "fail",
            "CONFIG_RUST",
        ),
        (
            &index,
            "updates/nvgsp.ko:\nkernel/mlx5_fwctl.ko:\n",
            "fwctl",
            "fail",
            "not installed",
        ),
        (
            &index,
            "kernel/fwctl.ko:\n",
            "module",
            "fail",
            "not installed",
        ),
        (
            "/sys/kernel/security/lockdown",
            "none [integrity]",
            "signing",
            "warn",
            "only signed",
        ),
        (GSP, "", "firmware", "fail", "gsp-570.144.bin is empty"),
        (
            &gpu("device"),
            "0x2331",
            "firmware",
            "fail",
            "gh100/gsp/fmc-570.144.bin is missing",
        ),
        (
            &gpu("device"),
            "0x7fff",
            "firmware",
            "warn",
            "does not know",
        ),
        (&gpu("device"), "0x1b80", "gpu", "warn", "older than Turing"),
        (&gpu("boot_vga"), "1", "driver", "warn", "drives a display"),
        (&gpu("reset_method"), "flr bus\n", "reset", "ok", "flr bus"),
        (&gpu("reset_method"), "\n", "reset", "warn", "is empty"),
        (&gpu("reset"), "", "reset", "ok", "can reset"),
        (&gpu("other"), "", "reset", "warn", "no way"),
        (&gpu("vendor"), "0x1002", "gpu", "fail", "no NVIDIA GPU"),
    ] {
        let machine = installed();
        machine.file(path, contents);
        assert_finds(&machine, check, result, detail);
    }
}

#[test]
fn firmware_is_sought_as_the_kernel_seeks_it() {
    let machine = installed();
    fs::remove_file(machine.system.path(GSP)).unwrap();
    machine.link(GSP, "/nowhere");
    assert_finds(&machine, "firmware", "fail", "dangling link");
    machine.file(
        &(GSP.replace("firmware/", "firmware/updates/") + ".zst"),
        "x",
    );
    assert_finds(&machine, "firmware", "ok", "4 files");
}

/// Returns the findings that are not `ok`, as "result check: detail".
fn troubles(machine: &Machine) -> Vec<String> {
    let output = run(Target::new(&machine.system)).unwrap();
    let checks = output.json["checks"].as_array().unwrap().iter();
    // Whether this machine has QEMU and the helper VM is not the test's to say.
    let amiss = checks.filter(|found| found["result"] != "ok" && found["check"] != "qemu");
    amiss
        .map(|f| format!("{} {}: {}", f["result"], f["check"], f["detail"]).replace('"', ""))
        .collect()
}

#[test]
fn a_host_for_the_helper_vm_needs_no_module_but_an_iommu_and_the_hook() {
    const GPU: &str = "0000:01:00.0";
    let machine = Machine::new();
    machine.gpu(GPU, Some("vfio-pci"));
    machine.set(GPU, "reset_method", "flr");
    machine.driver("pci-stub");
    machine.file("/proc/sys/kernel/osrelease", "6.8.12-pve");
    machine.file("/dev/kvm", "");
    machine.file("/etc/gspctl/config.toml", "method = 'vm'\nwipe = true");
    assert!(matches!(&troubles(&machine)[..], [one] if one.starts_with("fail iommu")));
    machine.join_group(GPU);
    assert_eq!(troubles(&machine), [""; 0]);

    machine.file("/etc/pve/qemu-server/100.conf", "hostpci0: 01:00");
    machine.file("/etc/pve/qemu-server/101.conf", "name: plain");
    let released = include_str!("../../../../../tests/scenarios/released/a83fe17/hook");
    machine.file("/var/lib/vz/snippets/old", released);
    let found = troubles(&machine);
    assert!(
        found.len() == 2 && found[0].contains("snippets/old is an outdated copy"),
        "{found:?}"
    );
    assert!(
        found[1].starts_with("fail hook: the Proxmox VM 100 can get"),
        "{found:?}"
    );

    machine.file("/etc/gspctl/config.toml", "wipe = yes");
    assert!(troubles(&machine)
        .iter()
        .any(|line| line.starts_with("fail settings") && line.contains("line 1")));
}
