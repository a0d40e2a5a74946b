// SPDX-License-Identifier: GPL-2.0

//! A model of an NVIDIA GPU's GSP, served as a PCI device over vfio-user.
//!
//! It runs no firmware. It compares what a driver hands over with the ROM and the firmware
//! files, checks the order of the steps, and answers as real GPUs were seen to. Each breach is
//! one of its [complaints](Model::complaints). It shares no code or constants with the driver.

mod audio;
mod bytes;
mod chip;
mod config;
mod crashcat;
mod error;
mod falcon;
mod fault;
mod firmware;
mod gpu;
mod handover;
mod interrupts;
mod layout;
mod memory;
mod pci;
mod program;
mod queue;
mod replay;
mod report;
pub mod rm;
mod rom;
mod sequencer;
mod server;
mod sparse_file;
#[cfg(test)]
mod tests;
pub mod tlv;
mod trace;

pub use chip::{Chip, Family, Loader};
pub use config::{Config, Cpu, Platform, Timing};
pub use error::Error;
pub use fault::{Fault, FaultKind, Moment};
pub use replay::{Difference, Replay};
pub use report::{Extras, GspState, Handover, Layout, Report, Rpc, Step};
pub use server::Model;
pub use trace::{Place, Trace};
