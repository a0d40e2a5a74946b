// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds out whether another driver would get a GPU before nvgsp, when libvirt or driverctl offers
//! the GPU to all drivers. The kernel tries drivers in the order in which they were loaded.

use crate::function::{GPU_DRIVERS, VFIO};
use crate::{file::link_name, kernel::has_driver, modprobe::Config, permanent};
use nvgsp::{Gpu, System, DRIVER};
use std::fs;

/// A reason why a GPU would not return to nvgsp by itself, with the remedy.
pub struct Hazard {
    pub detail: String,
    pub remedy: String,
}

/// Returns the position of a PCI driver's module in the load order. A built-in driver gives `None`,
/// which sorts before every position.
fn rank(system: &System, driver: &str) -> Option<usize> {
    let module = link_name(&system.path(&format!("/sys/bus/pci/drivers/{driver}/module")))?;
    let newest_first = fs::read_to_string(system.path("/proc/modules")).ok()?;
    let mut oldest_first = newest_first.lines().rev();
    oldest_first.position(|line| line.split(' ').next() == Some(&module))
}

fn precedes_nvgsp(system: &System, driver: &str) -> bool {
    has_driver(system, driver)
        && (!system.driver_loaded() || rank(system, driver) < rank(system, DRIVER))
}

fn earlier(system: &System, driver: &str, outcome: &str) -> Hazard {
    let (when, remedy) = match rank(system, driver) {
        Some(_) => (
            "was loaded before nvgsp",
            format!(
                "unload {driver}, or reboot after `gspctl bind --permanent`; \
                 if {driver} is in the initramfs, rebuild that first"
            ),
        ),
        None => (
            "is built into the kernel",
            format!("take the GPU back with `gspctl bind`, or build {driver} as a module"),
        ),
    };
    Hazard {
        detail: format!("{driver} {when}, so it would get the GPU {outcome}"),
        remedy,
    }
}

/// Returns a hazard if vfio-pci would take the GPU before nvgsp. vfio-pci matches only ids that
/// were added to it. The kernel does not show those, so this looks at modprobe's options and
/// driverctl.
fn vfio_hazard(system: &System, config: &Config, gpu: &Gpu) -> Option<Hazard> {
    let id = [gpu.read_hex("vendor"), gpu.read_hex("device")];
    let is_gpu = |entry: &str| {
        let numbers = entry.split(':').map(|n| u32::from_str_radix(n, 16).ok());
        numbers.take(2).eq(id)
    };
    let outcome = match config.option("vfio_pci", "ids") {
        Some((file, ids)) if ids.split(',').any(is_gpu) => format!("by the ids in {file}"),
        _ if system.path("/usr/sbin/driverctl").exists() => {
            "once driverctl has given it the GPU's id".into()
        }
        _ => return None,
    };
    precedes_nvgsp(system, VFIO).then(|| earlier(system, VFIO, &outcome))
}

/// Returns a hazard for each loaded driver that would get the GPU before nvgsp now.
fn present(system: &System, config: &Config, gpu: &Gpu) -> Vec<Hazard> {
    let rivals = GPU_DRIVERS.iter().filter(|d| precedes_nvgsp(system, d));
    rivals
        .map(|driver| earlier(system, driver, "when a VM gives it back"))
        .chain(vfio_hazard(system, config, gpu))
        .collect()
}

/// Returns the problems in the lists of permanent GPUs, and anything that would take the GPU before
/// nvgsp at the next boot.
fn configured(system: &System, config: &Config, gpu: &Gpu) -> Vec<Hazard> {
    let address = gpu.address();
    let renew = |detail: String| Hazard {
        detail,
        remedy: format!("run `gspctl bind --permanent {address}`"),
    };
    let mut hazards = Vec::new();
    if !permanent::at_boot(system).contains(&address) {
        hazards.push(renew(
            "the GPU is permanent now, but will not be after the next boot".into(),
        ));
    } else if !permanent::in_driver(system).is_some_and(|gpus| gpus.contains(&address)) {
        hazards.push(renew(
            "the GPU is not in the loaded module's list of permanent GPUs".into(),
        ));
    }
    hazards.extend(permanent::stale_file(system).map(|file| {
        renew(format!(
            "{file} is missing, or no longer matches modprobe's other files"
        ))
    }));

    for module in permanent::GPU_MODULES {
        let Some(line) = config.first("install", module) else {
            continue;
        };
        let loads = |name| line.words.iter().any(|word| word.contains(name));
        if loads("modprobe") && !loads(DRIVER) {
            hazards.push(Hazard {
                detail: format!(
                    "{} loads {module} by an install command, which may come before nvgsp at boot",
                    line.file
                ),
                remedy: "begin that command with `modprobe nvgsp;`".into(),
            });
        }
    }
    let saved = format!("/etc/driverctl.d/pci-{address}");
    if let Some(driver) = system.read(&saved).ok().filter(|driver| driver != DRIVER) {
        hazards.push(Hazard {
            detail: format!("driverctl will give the GPU to {driver} at boot"),
            remedy: format!("run `driverctl unset-override {address}`"),
        });
    }
    hazards
}

/// Returns the reasons why the GPU would not return to nvgsp after a VM. Returns `None` if the GPU
/// is not meant to return by itself, because it is neither permanent nor bound with `auto_bind` on.
pub fn hazards(system: &System, gpu: &Gpu) -> Option<Vec<Hazard>> {
    let config = Config::read(system);
    if permanent::is_own(system, gpu.address()) {
        let mut hazards = present(system, &config, gpu);
        hazards.extend(configured(system, &config, gpu));
        return Some(hazards);
    }
    let auto_bind = system.read("/sys/module/nvgsp/parameters/auto_bind");
    (gpu.is_bound() && auto_bind.is_ok_and(|on| on == "Y")).then(|| present(system, &config, gpu))
}
