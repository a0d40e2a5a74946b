// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The errors of calls to the firmware.

use crate::controls::{
    label, FB_GET_REMAPPED_ROWS, GPU_GET_INFOROM_OBJECT_VERSION, GPU_QUERY_ECC_CONFIGURATION,
};
use crate::{Address, Scope, Status};
use std::{fmt, io, path::PathBuf};

/// A request did not reach the firmware, or the firmware rejected it.
#[derive(Debug)]
#[non_exhaustive]
pub enum Error {
    /// The GPU has no fwctl device.
    NoDevice(Address),
    /// The device node could not be opened, or `FWCTL_INFO` failed on it.
    Open(PathBuf, io::Error),
    /// The kernel's answer does not follow the uAPI.
    Protocol(&'static str),
    /// The control is not in the driver's policy table.
    NotAllowed(u32),
    /// The parameters have the wrong size for the control.
    Size {
        /// The control's id.
        control: u32,
        /// The size in the policy table.
        expected: usize,
        /// The size of the parameters.
        given: usize,
    },
    /// The request needs a scope above the module's `max_scope`.
    AboveMaxScope {
        /// The control's id.
        control: u32,
        /// The scope that the request needs.
        needed: Scope,
        /// The module's limit.
        max: Scope,
    },
    /// The request needs this scope, which taints the kernel, and the caller has not allowed that.
    WouldTaint(u32, Scope),
    /// `FWCTL_RPC` failed for this control.
    Rpc(u32, io::Error),
    /// The firmware answered this control with an error.
    Firmware(u32, Status),
    /// The firmware's reply to this control is invalid: for example, a count exceeds its table.
    Malformed(u32),
}

impl Error {
    /// Returns whether the error only means that the GPU lacks the feature, which is not a fault.
    pub fn is_unsupported(&self) -> bool {
        matches!(
            self,
            Self::Firmware(_, Status::NOT_SUPPORTED)
                // NVIDIA's headers list these statuses for the two controls. Neither takes any
                // input that could be wrong, so the status can only mean "not supported".
                | Self::Firmware(FB_GET_REMAPPED_ROWS, Status::OBJECT_NOT_FOUND)
                | Self::Firmware(GPU_QUERY_ECC_CONFIGURATION, Status::INVALID_STATE)
                // GeForce GPUs return this status for an object that their InfoROM lacks.
                | Self::Firmware(GPU_GET_INFOROM_OBJECT_VERSION, Status::OBJECT_NOT_FOUND)
        )
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::NoDevice(address) => write!(f, "{address} has no fwctl device"),
            Self::Open(path, error) => write!(f, "cannot open {}: {error}", path.display()),
            Self::Protocol(what) => write!(f, "unexpected answer from the kernel: {what}"),
            Self::NotAllowed(id) => write!(f, "the driver does not allow control {}", label(*id)),
            Self::Size {
                control,
                expected,
                given,
            } => {
                write!(
                    f,
                    "{} takes {expected} bytes of parameters, but got {given}",
                    label(*control)
                )
            }
            Self::AboveMaxScope {
                control,
                needed,
                max,
            } => {
                write!(
                    f,
                    "{} needs scope {needed}, but nvgsp's max_scope is {max}",
                    label(*control)
                )
            }
            Self::WouldTaint(id, scope) => {
                write!(
                    f,
                    "{} needs scope {scope}, which taints the kernel",
                    label(*id)
                )
            }
            Self::Malformed(id) => write!(f, "the firmware's reply to {} is malformed", label(*id)),
            Self::Rpc(id, error) => write!(f, "{} failed: {error}", label(*id)),
            Self::Firmware(id, status) => {
                write!(f, "the firmware answered {} with {status}", label(*id))
            }
        }
    }
}

impl std::error::Error for Error {}
