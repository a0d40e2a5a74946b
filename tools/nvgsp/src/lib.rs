// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the GPUs that are bound to the nvgsp driver, and calls their firmware through fwctl.
//!
//! ```no_run
//! use nvgsp::{Device, System};
//!
//! for gpu in System::new().bound_gpus() {
//!     let device = Device::open(&gpu)?;
//!     println!("{}: {}", device.info().name, device.firmware_version()?);
//! }
//! # Ok::<(), nvgsp::Error>(())
//! ```
//!
//! The methods of [`Gpu`] read sysfs, and need no privilege. The methods of [`Device`] query the
//! firmware, usually with one command (a *control*) each. [`Error::is_unsupported`] distinguishes a
//! feature that the GPU lacks from a failure.
//!
//! All text that this crate returns from the firmware or from a dump is escaped to printable ASCII.

#![warn(missing_docs)]

mod address;
mod attributes;
pub mod bytes;
pub mod controls;
mod device;
pub mod dump;
pub mod ecc;
mod error;
mod history;
mod info;
pub mod inventory;
mod ioctl;
pub mod log;
pub mod memory;
pub mod mig;
mod name;
pub mod nvlink;
pub mod pcie;
#[doc(hidden)]
pub mod remote;
mod scope;
pub mod sensors;
mod status;
mod system;
pub mod vgpu;
pub mod video;
mod watch;
pub mod wipe;
mod xid;

pub use address::Address;
pub use attributes::{RecoveryAction, ResetOutcome, State, WipeResult};
pub use device::{Device, Reply};
pub use error::Error;
pub use info::{Control, Info};
pub use name::{GpuName, Uuid};
pub use scope::Scope;
pub use status::Status;
pub use system::{Gpu, System, DRIVER};
pub use watch::{Watch, Watched};
pub use wipe::Wipe;
pub use xid::Xid;

/// The version of NVIDIA's firmware that the driver boots. This crate's layouts match that version.
pub const FIRMWARE_VERSION: &str = "570.144";
