// SPDX-License-Identifier: GPL-2.0

//! Finds the GPUs that the nvgsp driver holds, and calls their firmware through fwctl.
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
//! Text that comes from the firmware or from a dump is printable ASCII by the time that it leaves
//! this crate.

#![warn(missing_docs)]

mod address;
pub mod bytes;
pub mod controls;
mod device;
pub mod dump;
mod error;
mod info;
mod ioctl;
pub mod log;
mod scope;
mod status;
mod system;

pub use address::Address;
pub use device::{Device, Reply};
pub use error::Error;
pub use info::{Control, Info};
pub use scope::Scope;
pub use status::Status;
pub use system::{Gpu, System, DRIVER};
