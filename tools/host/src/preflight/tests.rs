// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Tests each reason to refuse a GPU, and giving a GPU back, on a fake host.

use super::*;
use crate::fake::{Machine, AUDIO, GPU};
use crate::vfio;

const CLIENT: Client = Client {
    pid: 9,
    memory_mib: 1024,
    changes_user: false,
};

fn card() -> Machine {
    let host = Machine::new();
    host.gpu(GPU, Some("nouveau"));
    host.join_group(GPU);
    host.add(AUDIO, "0x10de", Some("snd_hda_intel"));
    host.add("0000:00:01.0", "0x8086", Some("pcieport"));
    host
}

fn reasons(host: &Machine) -> Vec<String> {
    let error = examine(host.function(GPU), Some(CLIENT), NextVm::default()).err();
    let text = error.map(|error| error.to_string()).unwrap_or_default();
    text.lines().skip(1).map(String::from).collect()
}

#[track_caller]
fn assert_accepted(host: &Machine) {
    assert_eq!(reasons(host), [""; 0]);
}

#[track_caller]
fn assert_refused(host: &Machine, cause: &str, remedy: &str) {
    let reasons = reasons(host);
    let fits = matches!(&reasons[..], [one] if one.contains(cause) && one.contains(remedy));
    assert!(fits, "{reasons:?}");
}

#[test]
fn only_a_gpu_is_found() {
    let host = card();
    let error = |text| find(&host.system, text).err().unwrap().to_string();
    assert!(error("gpu0").contains("not a PCI address"));
    assert!(error(AUDIO).ends_with("not an NVIDIA GPU; try 0000:01:00.0"));
    assert!(error("02:00.0").starts_with("0000:02:00.0 is not an NVIDIA GPU"));
    assert_eq!(
        find(&host.system, "01:00.0").unwrap().address().to_string(),
        GPU
    );
    host.set(GPU, "vendor", "0x1002");
    assert!(error(GPU).ends_with("this machine has none"));
}

#[test]
fn refuses_a_gpu_without_a_gsp() {
    let host = card();
    host.set(GPU, "device", "0x1b80");
    assert_refused(&host, "older than Turing", "RTX 20");
}

#[test]
fn refuses_without_an_iommu() {
    let host = card();
    host.set(GPU, "iommu_group/name", "vfio-noiommu");
    assert_refused(&host, "No IOMMU", "intel_iommu=on");
    fs::remove_file(host.function(GPU).path("iommu_group")).unwrap();
    assert_refused(&host, "No IOMMU", "intel_iommu=on");
}

#[test]
fn refuses_without_interrupt_remapping() {
    let host = card();
    host.file("/proc/interrupts", "  9:  0  IR-IO-APIC  9-fasteoi  acpi\n");
    assert_accepted(&host);
    host.file("/proc/interrupts", "  9:  0  IO-APIC  9-fasteoi  acpi\n");
    assert_refused(&host, "no interrupt remapping", "intremap=off");
    host.file(
        "/etc/modprobe.d/a.conf",
        "options vfio_iommu_type1 allow_unsafe_interrupts=1",
    );
    assert_accepted(&host);
    let parameter = "/sys/module/vfio_iommu_type1/parameters/allow_unsafe_interrupts";
    host.file(parameter, "N");
    assert_refused(&host, "no interrupt remapping", parameter);
    host.file(parameter, "Y");
    assert_accepted(&host);
}

#[test]
fn nobody_is_told_to_end_a_part_of_the_system() {
    for (pid, name, remedy) in [
        (1, "systemd", "isolate multi-user.target"),
        (700, "systemd-logind", "isolate multi-user.target"),
        (800, "nvidia-persiste", "systemctl stop nvidia-persistenced"),
    ] {
        let host = card();
        host.set(GPU, "drm/card1/uevent", "DEVNAME=dri/card1");
        host.process(pid, name, "/dev/dri/card1");
        assert_refused(&host, name, remedy);
        assert!(!reasons(&host)[0].contains("End that"));
    }
}

#[test]
fn refuses_a_group_with_a_driven_neighbour() {
    let host = card();
    host.add("0000:02:00.0", "0x144d", None);
    host.add("0000:03:00.0", "0x144d", Some("vfio-pci"));
    assert_accepted(&host);
    host.attach("0000:02:00.0", "nvme");
    assert_refused(&host, "0000:02:00.0, which nvme", "drivers/nvme/unbind");
}

#[test]
fn refuses_too_little_locked_memory() {
    let host = card();
    let limit = |soft: &str| {
        let line = format!("Max locked memory         {soft}     unlimited     bytes");
        host.file("/proc/9/limits", &line);
    };
    for enough in ["unlimited", "1140850688"] {
        limit(enough);
        assert_accepted(&host);
    }
    limit("1073741824");
    host.file("/proc/9/status", "CapEff:\t000001ffffffbfff");
    assert_refused(&host, "needs 1088 MiB", "limits.conf");
    host.file("/proc/9/status", "CapEff:\t0000000000004000");
    assert_accepted(&host);
    let other_user = Client {
        changes_user: true,
        ..CLIENT
    };
    let refusal = examine(host.function(GPU), Some(other_user), NextVm::default()).unwrap_err();
    assert!(refusal.message.contains("needs 1088 MiB"));
}

#[test]
fn refuses_a_gpu_that_shows_a_screen() {
    let host = card();
    host.set(GPU, "boot_vga", "1");
    assert_refused(&host, "boot console", "primary");
    host.attach(GPU, "vfio-pci");
    assert_accepted(&host);
    host.attach(GPU, "nouveau");
    host.set(GPU, "drm/card1/card1-DP-1/enabled", "disabled");
    assert_accepted(&host);
    host.set(GPU, "drm/card1/card1-DP-2/enabled", "enabled");
    assert_refused(&host, "screen on card1-DP-2", "another GPU");
}

#[test]
fn refuses_a_card_that_a_process_has_open() {
    for (node, in_use) in [
        ("/dev/dri/renderD129", true),
        ("/dev/nvidia1", true),
        ("/dev/vfio/7", true),
        ("/dev/snd/pcmC1D3p", true),
        ("/dev/snd/controlC1", false),
        ("/dev/dri/renderD128", false),
        ("/dev/nvidia0", false),
    ] {
        let host = card();
        host.set(GPU, "drm/renderD129/uevent", "DEVNAME=dri/renderD129");
        for name in ["pcmC1D3p", "controlC1"] {
            let uevent = format!("MAJOR=116\nDEVNAME=snd/{name}");
            host.set(AUDIO, &format!("sound/card1/{name}/uevent"), &uevent);
        }
        let information = format!("/proc/driver/nvidia/gpus/{GPU}/information");
        host.file(&information, "Model: \t x\nDevice Minor: \t 1");
        host.process(42, "game\x1b", node);
        match in_use {
            true => assert_refused(&host, &format!("\\x1b (process 42) has {node}"), "End"),
            false => assert_accepted(&host),
        }
    }
}

#[test]
fn refuses_a_gpu_that_nvidia_drm_holds() {
    let host = card();
    host.set(GPU, "drm/card1/uevent", "");
    host.file("/sys/module/nvidia_drm/parameters/modeset", "Y");
    assert_accepted(&host);
    host.attach(GPU, "nvidia");
    assert_refused(&host, "nvidia_drm holds the GPU", "modprobe -r");
}

#[test]
fn refuses_a_gpu_with_virtual_functions() {
    let host = card();
    host.set(GPU, "sriov_numvfs", "0");
    assert_accepted(&host);
    host.set(GPU, "sriov_numvfs", "16");
    assert_refused(&host, "16 virtual functions", "sriov_numvfs");
}

#[test]
fn refuses_a_card_with_something_in_its_usb_port() {
    let host = card();
    host.add("0000:01:00.2", "0x10de", Some("xhci_hcd"));
    host.set("0000:01:00.2", "usb3/idVendor", "1d6b");
    assert_accepted(&host);
    host.set("0000:01:00.2", "usb3/3-1/idVendor", "046d");
    assert_refused(&host, "USB device 3-1", "Unplug");
}

#[test]
fn gives_every_reason_at_once() {
    let host = card();
    host.set(GPU, "boot_vga", "1");
    host.add("0000:02:00.0", "0x144d", Some("nvme"));
    assert_eq!(reasons(&host).len(), 2);
}

/// Returns the driver and `driver_override` of the audio function, and then of the GPU.
fn state(host: &Machine) -> [String; 2] {
    [AUDIO, GPU].map(|address| {
        let (driver, driver_override) = host.binding(address);
        format!("{} {driver_override}", driver.unwrap_or("-".into()))
    })
}

/// Moves the card to vfio-pci and back, and returns the errors of the move back.
fn round_trip(host: &Machine) -> Vec<String> {
    let moves = vfio::lend(host.function(GPU), &[], &|_| ()).unwrap();
    assert_eq!(state(host), ["vfio-pci vfio-pci"; 2]);
    let mut errors = Vec::new();
    vfio::give_back(&moves, &mut |_, result| {
        errors.extend(result.err().map(|e| e.message))
    });
    errors
}

#[test]
fn a_card_goes_back_as_it_was() {
    for (driver, driver_override) in [
        (Some("nouveau"), "(null)"),
        (Some("nvgsp"), "nvgsp"),
        (Some("vfio-pci"), "vfio-pci"),
        (Some("nouveau"), "pci-stub"),
        (None, "(null)"),
    ] {
        let host = card();
        host.function(GPU).detach().unwrap();
        driver.inspect(|driver| host.attach(GPU, driver));
        host.set(GPU, "driver_override", driver_override);
        let before = state(&host);
        assert_eq!(round_trip(&host), [""; 0]);
        assert_eq!(state(&host), before);
    }
}

#[test]
fn half_a_move_is_undone() {
    let host = card();
    host.broken.set(("vfio-pci", GPU));
    let before = state(&host);
    assert!(vfio::lend(host.function(GPU), &[], &|_| ()).is_err());
    assert_eq!(state(&host), before);
}

#[test]
fn a_driver_gets_five_tries_and_holds_up_no_other() {
    for (failures, gpu) in [(4, "nouveau (null)"), (5, "- (null)")] {
        let host = card();
        host.broken.set(("nouveau", GPU));
        host.failures.set(Some(failures));
        let named = round_trip(&host)
            .concat()
            .contains("nouveau did not take it back");
        assert_eq!(state(&host), ["snd_hda_intel (null)", gpu]);
        assert_eq!(named, failures == 5);
    }
}
