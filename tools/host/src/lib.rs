// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Manages the host's PCI functions and drivers: finds out who is using a GPU, moves it between
//! drivers, and writes the files that decide which driver gets it at boot.

#![forbid(unsafe_code)]

pub mod bind;
pub mod chips;
pub mod failure;
#[doc(hidden)]
pub mod fake;
pub mod faults;
pub mod file;
pub mod function;
mod group;
pub mod input;
pub mod kernel;
pub mod kmsg;
pub mod lock;
pub mod lookup;
pub mod lost;
mod modprobe;
pub mod order;
pub mod parallel;
pub mod permanent;
pub mod preflight;
pub mod reset_method;
pub mod state;
pub mod syslog;
pub mod unsupported;
mod users;
pub mod vfio;
pub mod wipe;
