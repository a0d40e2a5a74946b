// SPDX-License-Identifier: GPL-2.0

//! Runs the test guest: Linux in QEMU, with GPU models as its PCI devices.
//!
//! A [`Machine`] describes a guest, [`Parts::build`] builds its files, and [`Guest`] is the running
//! guest. A scenario is a test that drives a guest; `Documentation/testing.rst` shows how to write
//! one.

mod acpi;
mod checks;
mod driver;
pub mod fault;
mod files;
pub mod foreign;
mod gpu;
mod guest;
mod image;
pub mod kit;
pub mod ktap;
mod machine;
mod measure;
pub mod parts;
mod qemu;
pub mod remote;
pub mod runner;
mod session;
pub mod vfio_host;

pub use driver::Driver;
pub use files::Files;
pub use gpu::Gpu;
pub use guest::{wait_for, Guest};
pub use machine::{Arch, Kernel, Machine};
pub use measure::{Allocations, Footprint};
pub use nvgsp_vm::{all_of, trial, Job, Mark, Output, DEADLINE};
pub use parts::Parts;
pub use qemu::{share, SHARE_OPTIONS};
pub use runner::Suite;
pub use session::{Session, Subject};

use nvgsp_vm::lock;
