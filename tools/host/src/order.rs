// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether nvgsp would get a GPU that is offered to all drivers, as libvirt and driverctl offer it.
//! The kernel asks them in the order in which they were loaded.

use crate::function::{GPU_DRIVERS, VFIO};
use crate::{file::link_name, kernel::has_driver, modprobe::Config, permanent};
use nvgsp::{Gpu, System, DRIVER};
use std::fs;

/// Something that would keep a GPU from coming back to nvgsp.
pub struct Hazard {
    pub detail: String,
    pub remedy: String,
}

/// Where a PCI driver's module is in the order of loading. What is built in comes before all.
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

/// vfio-pci asks only for ids that it has been given, and the kernel does not show those.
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

/// What would win now.
fn present(system: &System, config: &Config, gpu: &Gpu) -> Vec<Hazard> {
    let rivals = GPU_DRIVERS.iter().filter(|d| precedes_nvgsp(system, d));
    rivals
        .map(|driver| earlier(system, driver, "when a guest gives it back"))
        .chain(vfio_hazard(system, config, gpu))
        .collect()
}

/// What is amiss in the lists, and what would win at the next boot.
fn configured(system: &System, config: &Config, gpu: &Gpu) -> Vec<Hazard> {
    let address = gpu.address();
    let renew = |detail: String| Hazard {
        detail,
        remedy: format!("run `gspctl bind --permanent {address}`"),
    };
    let mut hazards = Vec::new();
    if !permanent::at_boot(system).contains(&address) {
        hazards.push(renew("it is nvgsp's own only until the next boot".into()));
    } else if !permanent::in_driver(system).is_some_and(|gpus| gpus.contains(&address)) {
        hazards.push(renew("no loaded nvgsp has it in its list".into()));
    }
    hazards.extend(permanent::stale_file(system).map(|file| {
        renew(format!(
            "{file} is missing, or does not fit modprobe's other files"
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

/// `None` for a GPU that is not meant to come back by itself.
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
