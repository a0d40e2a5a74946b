// SPDX-License-Identifier: GPL-2.0

//! Tests the failures that GPUs have in production, and checks what `Documentation/faults.rst`
//! promises for each.

mod bus;
mod bus_resets;
mod events;
mod failed_allocations;
mod firmware_files;
mod interrupts;
mod platform;
mod probe;
mod queue;
mod recovery;
mod removal;
mod resets;
mod sleep;
mod soak;
mod xids;

use anyhow::{Context, Result};
use std::env;
use vm::Suite;

pub fn register(suite: &mut Suite) {
    probe::register(suite);
    firmware_files::register(suite);
    recovery::register(suite);
    queue::register(suite);
    interrupts::register(suite);
    removal::register(suite);
    platform::register(suite);
    bus::register(suite);
    resets::register(suite);
    bus_resets::register(suite);
    sleep::register(suite);
    xids::register(suite);
    events::register(suite);
    failed_allocations::register(suite);
    soak::register(suite);
}

/// Returns the number in `NVGSP_SOAK_NAME`, which `make soak` and `make starve` set, or `default`.
fn setting(name: &str, default: u64) -> Result<u64> {
    env::var(format!("NVGSP_SOAK_{name}")).map_or(Ok(default), |text| {
        let number = text.parse().ok();
        number.with_context(|| format!("SOAK_{name}={text} is not a whole number"))
    })
}
