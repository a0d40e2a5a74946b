// SPDX-License-Identifier: GPL-2.0

//! The gate decides whether a VM may have a GPU.
//!
//! The default answer is no. A GPU is ready only while the ledger holds proof that the GPU was
//! checked, and wiped if the settings require that, and that nobody has had the GPU since.
//! [`Gate::acquire`] hands GPUs to a VM and [`Gate::release`] cleans them afterwards. The modules
//! [`libvirt`] and [`proxmox`] translate a VM manager's hook calls into those operations.

#![forbid(unsafe_code)]

mod absence;
mod acquire;
mod advice;
mod choice;
mod claims;
mod cleaning;
mod custody;
mod examination;
mod gate;
pub mod hardware;
mod ledger;
pub mod libvirt;
mod operator;
mod operator_test;
pub mod proxmox;
mod qemu_arguments;
mod release;
mod repair;
mod request;
mod seal;
pub mod settings;
pub mod setup;
mod sighting;
mod status;
#[cfg(test)]
mod tests;
mod visit;
mod wipe;

pub use claims::{Direct, Manager};
pub use custody::Destination;
pub use gate::{Gate, Site};
pub use ledger::entry::LastVerdict;
pub use ledger::history::{Event, HISTORY_LIMIT};
pub use nvgsp_vm::remote::Purpose;
pub use operator::Evidence;
pub use request::{join_refusals, Acquisition, Request};
pub use settings::Settings;
pub use status::{State, Status};
pub use visit::Visit;
