// SPDX-License-Identifier: GPL-2.0

//! A model of an NVIDIA GPU's GSP, served as a PCI device over vfio-user.
#![allow(unused)]

mod chip;
mod config;
mod error;
mod fault;
mod report;
pub mod rm;

pub use chip::{Chip, Family, Loader};
pub use config::{Config, Timing};
pub use error::Error;
pub use fault::{Fault, FaultKind, Moment};
pub use report::{GspState, Handover, Layout, Report, Rpc, Step};

/// A GPU behind a socket. Dropping it ends its threads.
pub struct Model;

impl Model {
    /// Returns once the socket is listening.
    pub fn start(config: Config, socket: &std::path::Path) -> Result<Self, Error> {
        Err(Error::new("the GPU model has no device yet"))
    }
    pub fn inject(&self, fault: Fault) {}
    pub fn clear_faults(&self) {}
    pub fn complaints(&self) -> Vec<String> {
        Vec::new()
    }
    pub fn take_complaints(&self) -> Vec<String> {
        Vec::new()
    }
    pub fn report(&self) -> Report {
        Report::default()
    }
    pub fn reset_report(&self) {}
}
