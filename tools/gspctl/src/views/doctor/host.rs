// SPDX-License-Identifier: GPL-2.0

//! Checks of the kernel and its modules.

use super::finding::{fail, warn, Finding};
use crate::views::logs::MOUNT_DEBUGFS;
use nvgsp::{System, DRIVER};
use std::{fs, io};

const SERIES: (u32, u32) = (7, 3);
const INSTALL: &str = "install nvgsp-dkms and this kernel's headers (`dkms status` shows a failed build), or run `make install`";

pub struct Host<'a> {
    pub system: &'a System,
    pub release: String,
}

impl<'a> Host<'a> {
    pub fn new(system: &'a System) -> Self {
        let release = system
            .read("/proc/sys/kernel/osrelease")
            .unwrap_or("unknown".into());
        Self { system, release }
    }

    pub fn checks(&self) -> Vec<(&'static str, Finding)> {
        vec![
            ("kernel", self.kernel()),
            (
                "fwctl",
                self.module("fwctl", self.system.path("/sys/class/fwctl").exists()),
            ),
            ("module", self.module(DRIVER, self.system.driver_loaded())),
            ("signing", self.signing()),
            ("debugfs", self.debugfs()),
        ]
    }

    fn text(&self, path: &str) -> Option<String> {
        fs::read_to_string(self.system.path(path)).ok()
    }

    fn kernel(&self) -> Finding {
        let release = &self.release;
        if self.system.driver_loaded() {
            return Finding::Ok(format!("Linux {release}"));
        }
        let mut numbers = release
            .split(|c: char| !c.is_ascii_digit())
            .map(|n| n.parse().unwrap_or(0));
        let series: (u32, u32) = (numbers.next().unwrap_or(0), numbers.next().unwrap_or(0));
        let wanted = format!("Linux {}.{}", SERIES.0, SERIES.1);
        let remedy =
            format!("boot {wanted} with CONFIG_RUST=y; Debian 13 has it in trixie-backports. Or install gspctl-vm, and use `gspctl --vm`");
        let config = self.text(&format!("/boot/config-{release}"));
        if series < SERIES {
            fail(format!("Linux {release} is too old"), remedy)
        } else if config.is_some_and(|config| !config.lines().any(|line| line == "CONFIG_RUST=y")) {
            fail(
                format!("Linux {release} was built without CONFIG_RUST"),
                remedy,
            )
        } else if series > SERIES {
            warn(
                format!("Linux {release} is newer than the {wanted} that nvgsp is written for"),
                remedy,
            )
        } else {
            Finding::Ok(format!("Linux {release}"))
        }
    }

    fn module(&self, name: &str, loaded: bool) -> Finding {
        if loaded {
            Finding::Ok(format!("{name} is loaded"))
        } else if nvgsp_host::kernel::is_installed(self.system, name) == Some(true) {
            Finding::Ok(format!("{name} is installed, and `gspctl bind` loads it"))
        } else {
            fail(
                format!("{name}.ko is not installed for Linux {}", self.release),
                INSTALL,
            )
        }
    }

    fn signing(&self) -> Finding {
        let forced = self
            .system
            .read("/sys/module/module/parameters/sig_enforce")
            .is_ok_and(|v| v == "Y");
        let locked = self
            .system
            .read("/sys/kernel/security/lockdown")
            .is_ok_and(|v| !v.contains("[none]"));
        if !forced && !locked {
            Finding::Ok("the kernel loads unsigned modules".into())
        } else if self.system.driver_loaded() {
            Finding::Ok("the kernel accepted the module's signature".into())
        } else {
            warn(
                "the kernel loads only signed modules",
                "if `gspctl bind` says that the key was rejected, enrol that of DKMS (mokutil --import \
                 /var/lib/dkms/mok.pub), or sign nvgsp.ko and fwctl.ko with one that is enrolled",
            )
        }
    }

    fn debugfs(&self) -> Finding {
        match fs::read_dir(self.system.path("/sys/kernel/debug")).map(|mut entries| entries.next())
        {
            Ok(Some(_)) => Finding::Ok("mounted".into()),
            Err(error) if error.kind() == io::ErrorKind::PermissionDenied => warn(
                "this user cannot read it",
                "run `gspctl logs` and `gspctl report` as root",
            ),
            _ => warn("not mounted, so there are no firmware logs", MOUNT_DEBUGFS),
        }
    }
}
