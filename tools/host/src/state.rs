// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether a GPU that nvgsp holds is running, and resetting it.

use crate::failure::{Failure, Kind, Result, SEE_HEALTH};
use crate::reset_method;
use nvgsp::{Gpu, State};
use std::thread;
use std::time::{Duration, Instant};

pub const RUNNING: &str = "running";
pub const GONE: &str = "gone";

pub const POWER_CYCLE: &str = "if a reset does not bring the GPU back, it needs a power cycle";

/// Longer than any boot that succeeds.
const PROBE_LIMIT: Duration = Duration::from_secs(120);

pub fn name(gpu: &Gpu) -> String {
    gpu.read("nvgsp/state").unwrap_or(GONE.into())
}

/// Whether the GPU was unloaded only to save power, and boots as soon as it is opened.
pub fn is_asleep(gpu: &Gpu) -> bool {
    gpu.state().is_ok_and(|state| state == State::Suspended)
        && gpu
            .read("power/control")
            .is_ok_and(|control| control == "auto")
}

/// A GPU that is asleep passes.
pub fn require_running(gpu: &Gpu) -> Result<()> {
    match name(gpu).as_str() {
        RUNNING => Ok(()),
        _ if is_asleep(gpu) => Ok(()),
        state => Err(Failure::new(
            Kind::Unhealthy,
            format!("the state of {} is {state}", gpu.address()),
        )
        .hint(SEE_HEALTH)),
    }
}

/// Returns once nvgsp has either started the GPU or let go of it. It takes no lock in the kernel.
pub fn wait_for_probe(gpu: &Gpu) {
    if gpu.remote().is_some() {
        return;
    }
    let start = Instant::now();
    // The `driver` link is there from the start, and the fwctl device comes last.
    while gpu.is_bound() && gpu.device_node().is_none() && start.elapsed() < PROBE_LIMIT {
        thread::sleep(Duration::from_millis(20));
    }
}

/// Has the GPU reset and booted, and waits until it runs again. [`Gpu::last_reset`] then tells
/// whether it was a reset or a mere boot.
pub fn reset(gpu: &Gpu) -> Result<()> {
    recover(gpu, "1")
}

/// Does as [`reset`] does, but starts with a reset of the GPU's bus, which the host must allow.
pub fn reset_bus(gpu: &Gpu) -> Result<()> {
    recover(gpu, reset_method::BUS)
}

fn recover(gpu: &Gpu, request: &str) -> Result<()> {
    let path = gpu.path("nvgsp/recover");
    match gpu.write("nvgsp/recover", request) {
        Ok(()) => Ok(()),
        Err(error) if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EROFS)) => {
            Err(Failure::io("write", &path, &error))
        }
        Err(error) => {
            let cause = gpu.last_error().unwrap_or(error.to_string());
            let remedy = match gpu.state() {
                Ok(State::Gone) => "remove it and rescan; failing that, it needs a power cycle",
                _ => POWER_CYCLE,
            };
            Err(Failure::new(
                Kind::Unhealthy,
                format!("{} did not recover: {cause}", gpu.address()),
            )
            .hint(format!("`gspctl dump` shows more; {remedy}")))
        }
    }
}
