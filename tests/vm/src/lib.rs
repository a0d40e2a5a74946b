// SPDX-License-Identifier: GPL-2.0

//! Runs a Linux guest in QEMU, with GPU models as its PCI devices.
//!
//! A [`Machine`] describes the guest, [`Parts::build`] makes what goes into it, and [`Guest`] is
//! the running thing. `Documentation/testing.rst` shows how scenarios use them.

mod acpi;
mod channel;
mod checks;
mod cpio;
mod driver;
pub mod foreign;
mod gpu;
mod guest;
mod image;
mod interrupt;
pub mod kit;
pub mod ktap;
mod log;
mod machine;
mod measure;
pub mod parts;
mod qemu;
mod qmp;
pub mod runner;
mod session;
mod trace;
pub mod trial;
pub mod vfio;

pub use channel::{Job, Output};
pub use driver::Driver;
pub use gpu::Gpu;
pub use guest::{wait_for, Guest, DEADLINE};
pub use log::Mark;
pub use machine::{Arch, Kernel, Machine, Passthrough};
pub use measure::{Allocations, Footprint};
pub use parts::Parts;
pub use qemu::{share, SHARE_OPTIONS};
pub use runner::Suite;
pub use session::{Session, Subject};

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Fails with the errors of all these outcomes, if there is one.
pub fn all_of(outcomes: impl IntoIterator<Item = anyhow::Result<()>>) -> anyhow::Result<()> {
    let errors = outcomes.into_iter().filter_map(Result::err);
    let mut errors: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
    errors.dedup();
    anyhow::ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}

/// Locks a mutex that a failed assertion in a scenario may have poisoned.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
