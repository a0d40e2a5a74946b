// SPDX-License-Identifier: GPL-2.0

//! A model of an NVIDIA GPU and its system processor (GSP), served as a PCI device over vfio-user.
//!
//! The model runs no firmware. It compares the data that a driver supplies with the ROM and the
//! firmware files, checks the order of the driver's steps, and answers as real GPUs do. Each broken
//! rule is recorded as a [complaint](Model::complaints). The model shares no code or constants with
//! any driver.
//!
//! In this crate, the *host* is the machine that runs the driver, even if that machine is a QEMU
//! guest. `Documentation/glossary.rst` explains NVIDIA's terms, such as WPR2 and FWSEC.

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
pub use report::{Extras, GspState, Handover, Layout, Progress, Report, Rpc, Step};
pub use server::Model;
pub use trace::{Place, Trace};
