// SPDX-License-Identifier: GPL-2.0

//! Tests of `unbind --to vfio-pci`, and of binding the GPU to nvgsp again.

use super::*;
use serde_json::json;

const USB: &str = "0000:01:00.2";
const OTHER: &str = "0000:02:00.0";
const VFIO: Option<&str> = Some("vfio-pci");

impl Fake {
    /// A card that nvgsp took from nouveau. Its USB function has no driver.
    fn card() -> Self {
        let fake = Self::new(Some("nouveau"));
        fake.join_group(GPU);
        fake.add(AUDIO, "0x10de", Some("snd_hda_intel"));
        fake.add(USB, "0x10de", None);
        fake.add("0000:00:01.0", "0x8086", Some("pcieport"));
        assert_eq!(fake.bind(false), None);
        fake
    }

    fn lend(&self, force: bool) -> Result<Output> {
        let args = Unbind {
            to: VFIO.map(String::from),
            force,
            ..Unbind::default()
        };
        unbind(self.at(GPU), &self.machine, &args)
    }

    fn take_back(&self) -> Result<Output> {
        bind(self.at(GPU), &self.machine, &Bind::default())
    }

    #[track_caller]
    fn assert_home(&self) {
        self.assert_held(Some("nvgsp"), "nvgsp");
        self.assert_at(AUDIO, Some("snd_hda_intel"), "(null)");
        self.assert_at(USB, None, "(null)");
    }

    #[track_caller]
    fn assert_lent(&self) {
        for address in [GPU, AUDIO, USB] {
            self.assert_at(address, VFIO, "vfio-pci");
        }
    }
}

#[test]
fn the_whole_card_goes_out_and_comes_back() {
    let fake = Fake::card();
    let functions = json!([
        {"address": AUDIO, "driver": "vfio-pci", "previous_driver": "snd_hda_intel"},
        {"address": USB, "driver": "vfio-pci", "previous_driver": null},
    ]);
    assert_eq!(fake.lend(false).unwrap().json["functions"], functions);
    // Repeating the command must not overwrite the notes of the functions' original drivers.
    assert!(fake.lend(false).unwrap().text.contains("already"));
    fake.assert_lent();
    let text = fake.take_back().unwrap().text;
    assert!(text.contains("01:00.1 is bound to snd_hda_intel"), "{text}");
    fake.assert_home();
    assert_eq!(fake.unbind(), None);
    fake.assert_held(Some("nouveau"), "(null)");
}

#[test]
fn a_failure_at_any_step_leaves_all_at_home() {
    for address in [AUDIO, USB, GPU] {
        let fake = Fake::card();
        fake.broken.set(("vfio-pci", address));
        assert_refused(fake.lend(false), Kind::Failed, address);
        fake.assert_home();
    }
    let fake = Fake::card();
    fake.missing.set("vfio-pci");
    assert_refused(fake.lend(false), Kind::Failed, "cannot load vfio-pci");
    fake.assert_home();
}

#[test]
fn a_failed_boot_leaves_the_whole_card_out() {
    let fake = Fake::card();
    fake.lend(false).unwrap();
    fake.broken.set(("nvgsp", GPU));
    assert_refused(fake.take_back(), Kind::Unhealthy, "could not start");
    fake.assert_lent();

    fake.broken.set(("snd_hda_intel", AUDIO));
    let warnings = fake.take_back().unwrap().json["warnings"].to_string();
    assert!(
        warnings.contains("snd_hda_intel did not take"),
        "{warnings}"
    );
    fake.assert_held(Some("nvgsp"), "nvgsp");
}

#[test]
fn a_device_in_the_way_is_named() {
    for (driver, in_the_way) in [
        (Some("nvme"), true),
        (Some("pci-stub"), false),
        (None, false),
    ] {
        let fake = Fake::card();
        fake.add(OTHER, "0x144d", driver);
        if in_the_way {
            let names = "group: 0000:02:00.0 (nvme)";
            let failure = assert_refused(fake.lend(false), Kind::NeedsFlag, names);
            assert!(failure.message.ends_with(names));
            fake.assert_home();
        }
        fake.lend(in_the_way).unwrap();
        fake.assert_lent();
        fake.assert_at(OTHER, driver, "(null)");
    }
}

#[test]
fn what_vfio_would_refuse_is_refused_first() {
    let fake = Fake::card();
    fake.set("sriov_numvfs", "2");
    assert_refused(fake.lend(true), Kind::Failed, "virtual functions");
    fake.assert_home();

    let fake = Fake::new(Some("nouveau"));
    assert_refused(fake.lend(true), Kind::NotFound, "bound to nouveau");
    assert_eq!(fake.bind(false), None);
    assert_refused(fake.lend(true), Kind::Unsupported, "not behind an IOMMU");
    fake.assert_held(Some("nvgsp"), "nvgsp");
}

#[test]
fn only_what_was_lent_is_taken_back() {
    let fake = Fake::card();
    let (foreign, reserved) = ("0000:01:00.3", "0000:01:00.4");
    fake.add(foreign, "0x1af4", None);
    fake.add(reserved, "0x10de", VFIO);
    fake.lend(false).unwrap();
    fake.assert_at(foreign, None, "(null)");
    fake.take_back().unwrap();
    fake.assert_home();
    fake.assert_at(reserved, VFIO, "(null)");
}

#[test]
fn the_rest_follows_a_gpu_that_came_back_alone() {
    let fake = Fake::card();
    fake.lend(false).unwrap();
    fs::remove_file(fake.gpu.path("driver")).unwrap();
    fake.set("driver_override", "nvgsp");
    fake.machine.attach(GPU, "nvgsp");
    fake.take_back().unwrap();
    fake.assert_home();
}

#[test]
fn a_boot_display_comes_back_without_force() {
    let fake = Fake::card();
    fake.set("boot_vga", "1");
    fake.lend(false).unwrap();
    fake.take_back().unwrap();
    fake.assert_home();
}

#[test]
fn the_process_that_holds_the_card_is_named() {
    let device_file = "anon_inode:[vfio-device]";
    for (target, owner, holds) in [
        ("/dev/vfio/7", "", true),
        ("/dev/vfio/devices/vfio1", "", true),
        (device_file, AUDIO, true),
        ("/dev/vfio/70", "", false),
        ("/dev/vfio/vfio", "", false),
        ("/dev/vfio/devices/vfio2", "", false),
        (device_file, OTHER, false),
    ] {
        let fake = Fake::card();
        fake.lend(false).unwrap();
        let machine = &fake.machine;
        machine.file(&device(AUDIO, "vfio-dev/vfio1/dev"), "");
        machine.process(412, "qemu\x1b[2J\n", target);
        let info = format!("pos:\t0\nvfio-device-syspath: /sys/devices/pci0000:00/{owner}\n");
        machine.file("/proc/412/fdinfo/3", info);
        if holds {
            assert_refused(fake.take_back(), Kind::Failed, r"qemu\x1b[2J (pid 412)");
            fake.assert_lent();
        } else {
            fake.take_back().unwrap();
            fake.assert_home();
        }
    }
}
