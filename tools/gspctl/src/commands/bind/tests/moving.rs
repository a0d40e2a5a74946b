// SPDX-License-Identifier: GPL-2.0

//! Taking a GPU from its driver, and giving it back.

use super::*;

#[test]
fn a_gpu_returns_to_where_it_was() {
    for (driver, driver_override) in [
        (Some("nouveau"), "(null)"),
        (Some("vfio-pci"), "vfio-pci"),
        (None, "(null)"),
    ] {
        let fake = Fake::new(driver);
        fake.machine.driver("nouveau");
        fake.set("driver_override", driver_override);
        // The second bind must not forget the origin.
        assert_eq!([fake.bind(false), fake.bind(false)], [None, None]);
        fake.assert_held(Some("nvgsp"), "nvgsp");
        assert_eq!(fake.unbind(), None);
        fake.assert_held(driver, driver_override);
        assert_eq!(fake.unbind(), Some(Kind::NotFound));
    }
}

#[test]
fn a_display_is_taken_only_by_force() {
    for (attribute, value) in [
        ("boot_vga", "1"),
        ("drm/card0/boot_display", "1"),
        ("drm/card0/card0-DP-1/enabled", "enabled"),
    ] {
        let fake = Fake::new(Some("nouveau"));
        fake.set(attribute, value);
        assert_eq!(fake.bind(false), Some(Kind::NeedsFlag));
        fake.assert_held(Some("nouveau"), "(null)");
        assert_eq!(fake.bind(true), None);
        fake.assert_held(Some("nvgsp"), "nvgsp");
    }
}

#[test]
fn a_gpu_without_a_gsp_is_left_alone() {
    let fake = Fake::new(Some("nouveau"));
    fake.set("device", "0x1b80");
    assert_eq!(fake.bind(true), Some(Kind::Unsupported));
    fake.assert_held(Some("nouveau"), "(null)");
}

#[test]
fn a_failed_bind_changes_nothing() {
    let [missing, failing] = [Some("nouveau"); 2].map(Fake::new);
    missing.missing.set("nvgsp");
    failing.broken.set(("nvgsp", GPU));
    for (fake, kind) in [(missing, Kind::Failed), (failing, Kind::Unhealthy)] {
        assert_eq!(fake.bind(false), Some(kind));
        fake.assert_held(Some("nouveau"), "(null)");
    }
}

#[test]
fn a_driver_that_refuses_the_gpu_back_is_reported() {
    let fake = Fake::new(Some("nouveau"));
    fake.broken.set(("nouveau", GPU));
    assert_eq!(
        [fake.bind(false), fake.unbind()],
        [None, Some(Kind::Failed)]
    );
    fake.assert_held(None, "(null)");
}

#[test]
fn a_gpu_bound_at_boot_goes_to_a_loaded_driver() {
    let fake = Fake::new(None);
    fake.set("driver_override", "nvgsp");
    fake.machine.driver("nouveau");
    assert_eq!([fake.bind(false), fake.unbind()], [None, None]);
    fake.assert_held(Some("nouveau"), "(null)");
}

#[test]
fn a_gpu_is_given_back_after_rmmod() {
    let fake = Fake::new(Some("nouveau"));
    for _ in 0..2 {
        assert_eq!(fake.bind(false), None);
        fs::remove_file(fake.gpu.path("driver")).unwrap();
    }
    assert_eq!(fake.unbind(), None);
    fake.assert_held(Some("nouveau"), "(null)");
}

#[test]
fn a_gpu_in_use_is_refused_by_its_users_name() {
    for (driver, node, plain, forced) in [
        (
            "nvidia",
            "/dev/nvidia1",
            Some(Kind::Failed),
            Some(Kind::Failed),
        ),
        (
            "nvidia",
            "/dev/dri/renderD129",
            Some(Kind::Failed),
            Some(Kind::Failed),
        ),
        ("nvidia", "/dev/nvidia0", None, None),
        (
            "nouveau",
            "/dev/dri/renderD129",
            Some(Kind::NeedsFlag),
            None,
        ),
        ("nouveau", "/dev/dri/renderD128", None, None),
    ] {
        let fake = Fake::new(Some(driver));
        fake.set("drm/renderD129/uevent", "DEVNAME=dri/renderD129");
        let information = format!("/proc/driver/nvidia/gpus/{GPU}/information");
        fake.file(&information, "Device Minor: \t 1");
        fake.process(42, "game", node);
        if let Some(kind) = plain {
            let refusal = bind(fake.at(GPU), &fake.machine, &Bind::default());
            assert_refused(
                refusal,
                kind,
                &format!("game (pid 42) holds it through {driver}"),
            );
            fake.assert_held(Some(driver), "(null)");
        }
        assert_eq!(fake.bind(plain.is_some()), forced);
        assert_eq!(fake.gpu.is_bound(), forced.is_none());
    }
}

#[test]
fn a_gpu_that_nvidia_drm_holds_is_refused() {
    let fake = Fake::new(Some("nvidia"));
    fake.set("drm/card1/uevent", "");
    fake.file("/sys/module/nvidia_drm/parameters/modeset", "Y");
    assert_eq!(fake.bind(true), Some(Kind::Failed));
    fake.assert_held(Some("nvidia"), "(null)");
}
