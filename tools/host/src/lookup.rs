// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds GPUs, decides which of them nvgsp is responsible for, and explains why a GPU is not bound.

use crate::failure::{Failure, Kind, Result};
use crate::{chips, kernel, permanent, unsupported};
use nvgsp::{Address, Gpu, GpuName, System, DRIVER};

pub const NO_MODULE: &str =
    "this kernel has no nvgsp module: boot a kernel that has it, or install gspctl-vm and use \
     `gspctl --vm`";

/// Looks up the GPU that `name` identifies, whichever driver has it.
pub fn find(system: &System, name: GpuName) -> Result<Gpu> {
    system.find(name).ok_or_else(|| {
        let message = match (name, system.bound_gpus().len()) {
            (GpuName::Address(address), _) => format!("there is no NVIDIA GPU at {address}"),
            (_, 0) => return nothing_bound(system),
            (GpuName::Index(_), count) => {
                format!("there is no {name}: nvgsp holds {count}, numbered from 0")
            }
            _ => format!("nvgsp holds no GPU with the UUID {name}"),
        };
        Failure::new(Kind::NotFound, message).hint("`gspctl list` shows the GPUs")
    })
}

/// Fails unless the GPU is bound to nvgsp.
pub fn require_bound(gpu: &Gpu) -> Result<()> {
    if let Some(why) = gpu.remote().and_then(|guest| guest.failure(gpu.address())) {
        if let Some(refusal) = unsupported::why(gpu) {
            return Err(refusal);
        }
        let message = format!(
            "{} could not be reached in the helper VM: {why}",
            gpu.address()
        );
        return Err(Failure::new(Kind::Unhealthy, message));
    }
    if gpu.is_bound() {
        return Ok(());
    }
    let holder = gpu.driver().unwrap_or("no driver".into());
    let message = format!("{} is bound to {holder}, not to nvgsp", gpu.address());
    Err(Failure::new(Kind::NotFound, message).hint(bind_hint(gpu)))
}

/// Returns advice on how to give the GPU to nvgsp, or the reason why nvgsp cannot take it.
pub fn bind_hint(gpu: &Gpu) -> String {
    if let Some(refusal) = unsupported::why(gpu) {
        return format!("{}; {}", refusal.message, refusal.hint.unwrap_or_default());
    }
    let address = gpu.address();
    let bind = format!("`gspctl bind {address}` gives that GPU to nvgsp");
    // Still suggest `bind`, because the GPU may have recovered from the failure in the dump.
    match gpu.pending_dump() {
        Some(_) => format!("`gspctl dump` shows the GPU's last failure, and {bind}"),
        None => bind,
    }
}

/// Returns the error for a host on which no GPU is bound to nvgsp, with the likely cause.
pub fn nothing_bound(system: &System) -> Failure {
    let gpus = system.gpus().into_iter();
    let Some(gpu) = gpus.min_by_key(|gpu| unsupported::by_id(gpu).is_some()) else {
        return Failure::new(Kind::NotFound, "this machine has no NVIDIA GPU")
            .hint("`lspci -d 10de:` shows what is on the PCI bus");
    };
    let message = if system.driver_loaded() {
        "nvgsp holds no GPU"
    } else {
        "the nvgsp module is not loaded"
    };
    let hint = match kernel::lacks_nvgsp(system) && unsupported::by_id(&gpu).is_none() {
        true => NO_MODULE.into(),
        false => bind_hint(&gpu),
    };
    Failure::new(Kind::NotFound, message).hint(hint)
}

/// Returns whether `driver` is vfio-pci, or one of its variants such as `nvgrace_gpu_vfio_pci`.
pub fn is_vfio(driver: &str) -> bool {
    driver.replace('_', "-").ends_with("vfio-pci")
}

/// Returns whether the GPU is bound to nvgsp or to vfio-pci, or would be bound to nvgsp if its
/// probe had succeeded.
fn is_ours(system: &System, gpu: &Gpu) -> bool {
    let wanted = gpu.read("driver_override").unwrap_or_default();
    let takes_all = || {
        system
            .read("/sys/module/nvgsp/parameters/auto_bind")
            .is_ok_and(|flag| flag == "Y")
    };
    match gpu.driver() {
        _ if wanted == DRIVER => true,
        Some(driver) => driver == DRIVER || is_vfio(&driver),
        None if !matches!(&*wanted, "" | "(null)") => false,
        None => gpu.pending_dump().is_some() || (takes_all() && !chips::predates_gsp(gpu)),
    }
}

/// Returns the GPUs that nvgsp is responsible for: those that are bound to nvgsp or vfio-pci, those
/// whose probe failed, and the permanent GPUs, even if they have left the bus.
pub fn ours(system: &System) -> Vec<Address> {
    let mut addresses = permanent::addresses(system);
    let gpus = system.gpus().into_iter().filter(|gpu| is_ours(system, gpu));
    addresses.extend(gpus.map(|gpu| gpu.address()));
    addresses.into_iter().collect()
}
