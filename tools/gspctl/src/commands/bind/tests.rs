// SPDX-License-Identifier: GPL-2.0

//! Binding, against a PCI core made of files.

use super::*;
use crate::{fake::Machine, select::Selector};

const ADDRESS: &str = "0000:01:00.0";

struct Fake {
    machine: Machine,
    gpu: Gpu,
    installed: bool,
    /// The driver whose probe fails.
    broken: &'static str,
}

impl Kernel for Fake {
    fn write(&self, attribute: &Path, value: &str) -> io::Result<()> {
        let driver = attribute
            .parent()
            .unwrap()
            .file_name()
            .unwrap()
            .to_str()
            .unwrap();
        match attribute.file_name().unwrap().to_str().unwrap() {
            "unbind" => fs::remove_file(self.gpu.path("driver")),
            "bind" => {
                let matches = ["(null)", driver].contains(&self.driver_override().as_str());
                if !attribute.exists() || !matches || driver == self.broken {
                    return Err(io::Error::from_raw_os_error(libc::ENODEV));
                }
                self.machine.attach(value, driver);
                Ok(())
            }
            _ => fs::write(attribute, if value.is_empty() { "(null)" } else { value }),
        }
    }

    fn load_module(&self) -> std::result::Result<(), String> {
        if !self.installed {
            return Err("Module nvgsp not found".into());
        }
        self.machine.driver(DRIVER);
        if self.gpu.driver().is_none() {
            let _ = self.write(
                &self.machine.system.path("/sys/bus/pci/drivers/nvgsp/bind"),
                ADDRESS,
            );
        }
        Ok(())
    }
}

impl Fake {
    fn new(driver: Option<&str>) -> Self {
        let machine = Machine::new();
        let gpu = machine.gpu(ADDRESS, driver);
        Self {
            machine,
            gpu,
            installed: true,
            broken: "",
        }
    }

    fn set(&self, attribute: &str, value: &str) {
        self.machine.file(
            &format!("/sys/bus/pci/devices/{ADDRESS}/{attribute}"),
            value,
        );
    }

    fn driver_override(&self) -> String {
        self.gpu.read("driver_override").unwrap()
    }

    fn target(&self) -> Target<'_> {
        Target {
            selector: Some(Selector::Address(self.gpu.address())),
            ..self.machine.target()
        }
    }

    fn bind(&self, force: bool) -> Option<Kind> {
        bind(self.target(), self, force)
            .err()
            .map(|failure| failure.kind)
    }

    fn unbind(&self) -> Option<Kind> {
        unbind(self.target(), self)
            .err()
            .map(|failure| failure.kind)
    }

    #[track_caller]
    fn assert_held(&self, driver: Option<&str>, driver_override: &str) {
        assert_eq!(
            (
                self.gpu.driver().as_deref(),
                self.driver_override().as_str()
            ),
            (driver, driver_override)
        );
    }
}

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
    let missing = Fake {
        installed: false,
        ..Fake::new(Some("nouveau"))
    };
    let failing = Fake {
        broken: "nvgsp",
        ..Fake::new(Some("nouveau"))
    };
    for (fake, kind) in [(missing, Kind::Failed), (failing, Kind::Unhealthy)] {
        assert_eq!(fake.bind(false), Some(kind));
        fake.assert_held(Some("nouveau"), "(null)");
    }
}

#[test]
fn a_driver_that_refuses_the_gpu_back_is_reported() {
    let fake = Fake {
        broken: "nouveau",
        ..Fake::new(Some("nouveau"))
    };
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
