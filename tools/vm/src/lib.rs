// SPDX-License-Identifier: GPL-2.0

//! The helper VM: a temporary VM in which nvgsp drives the host's GPUs, for `gspctl --vm` and for
//! the trial. This crate builds the VM's image, runs QEMU and talks to the agent inside. The tests
//! use the same code for their own VMs.

mod accelerator;
mod channel;
mod clock;
mod console;
pub mod cpio;
pub mod firmware;
mod guest;
pub mod interrupt;
pub mod kit;
mod log;
pub mod passthrough;
pub mod qemu;
mod qmp;
pub mod remote;
pub mod scrub;
pub mod trace;
pub mod trial;
mod util;
pub mod vfio;

pub use channel::{Job, Limits, Output};
pub use guest::Guest;
pub use log::Mark;
pub use qemu::Image;
pub use util::{all_of, lock, DEADLINE};
