// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Checks the state of a GPU that is bound to nvgsp, and resets the GPU.

use crate::failure::{Failure, Kind, Result, SEE_HEALTH};
use crate::reset_method;
use nvgsp::{Gpu, State};
use std::thread;
use std::time::{Duration, Instant};

pub const RUNNING: &str = "running";
pub const GONE: &str = "gone";

pub const POWER_CYCLE: &str = "if a reset does not bring the GPU back, it needs a power cycle";

/// How long to wait for a probe. This is longer than any successful boot takes.
const PROBE_LIMIT: Duration = Duration::from_secs(120);

pub fn name(gpu: &Gpu) -> String {
    gpu.read("nvgsp/state").unwrap_or(GONE.into())
}

/// Returns whether the GPU is suspended only to save power, and so boots as soon as it is opened.
pub fn is_asleep(gpu: &Gpu) -> bool {
    gpu.state().is_ok_and(|state| state == State::Suspended)
        && gpu
            .read("power/control")
            .is_ok_and(|control| control == "auto")
}

/// Fails unless the GPU is running, or is suspended only to save power.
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

/// Waits until nvgsp's probe of the GPU has succeeded or failed. It polls sysfs, and so takes no
/// kernel lock.
pub fn wait_for_probe(gpu: &Gpu) {
    if gpu.remote().is_some() {
        return;
    }
    let start = Instant::now();
    // The `driver` link appears when the probe starts, and the fwctl device when the probe ends.
    while gpu.is_bound() && gpu.device_node().is_none() && start.elapsed() < PROBE_LIMIT {
        thread::sleep(Duration::from_millis(20));
    }
}

/// Asks the driver to reset the GPU and boot its firmware, and waits until the GPU runs again.
/// Afterwards [`Gpu::last_reset`] tells whether the reset itself took effect.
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
