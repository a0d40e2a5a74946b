// SPDX-License-Identifier: GPL-2.0

//! Evidence that a PCI function has stayed where the gate left it.
//!
//! sysfs never uses an inode number twice within a boot. A function's folder gets a new number when
//! the function is plugged in, and its `driver` link gets a new number at every bind.

use nvgsp::{Address, System, DRIVER};
use nvgsp_host::function::STUB;
use serde::{Deserialize, Serialize};
use std::os::unix::fs::MetadataExt;

pub const BOOT_ID: &str = "/proc/sys/kernel/random/boot_id";

/// Identifies one stay of a device at an address. It changes at a reboot and at a hot-plug.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    boot: String,
    inode: u64,
}

impl Presence {
    /// Returns `None` if there is no GPU at `address`, or if the boot id cannot be read.
    pub fn of(system: &System, address: Address) -> Option<Self> {
        Some(Self {
            boot: system.read(BOOT_ID).ok().filter(|id| !id.is_empty())?,
            inode: system.gpu(address)?.path("").metadata().ok()?.ino(),
        })
    }
}

/// Identifies one binding of a GPU to a driver, within a [`Presence`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Seal {
    pub driver: String,
    inode: u64,
}

impl Seal {
    /// Returns the GPU's present binding, or `None` if the GPU is absent or no longer answers.
    pub fn of(system: &System, address: Address) -> Option<Self> {
        let gpu = system.gpu(address)?;
        let inode = || {
            gpu.path("driver")
                .symlink_metadata()
                .map_or(0, |link| link.ino())
        };
        let seal = Self {
            inode: inode(),
            driver: gpu.driver().unwrap_or_default(),
        };
        let is_dead = !gpu.is_powered_off() && gpu.answers().is_ok_and(|answers| !answers);
        // The name must belong to the same link as the number.
        (!is_dead && inode() == seal.inode).then_some(seal)
    }

    /// Returns whether a VM would have to break this seal to use the GPU. vfio-pci does not count
    /// its users, and a graphics driver lets any program on the host use the GPU.
    pub fn keeps_vms_out(&self) -> bool {
        [DRIVER, STUB].contains(&self.driver.as_str())
    }
}

/// Returns the seconds since the host booted. Setting the clock does not change them.
pub fn uptime(system: &System) -> u64 {
    let text = system.read("/proc/uptime").unwrap_or_default();
    let seconds = text.split('.').next().and_then(|text| text.parse().ok());
    seconds.unwrap_or(0)
}
