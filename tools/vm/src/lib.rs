// SPDX-License-Identifier: GPL-2.0

//! A throw-away guest that holds the host's GPUs: its image, QEMU, the channel to it, and the trial.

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
