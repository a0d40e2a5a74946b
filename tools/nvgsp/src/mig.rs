// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The Multi-Instance GPU (MIG) mode, in which a GPU can be divided into instances.

use crate::{bytes::u32_at, controls::INTERNAL_GPU_GET_SMC_MODE, Device, Error};

/// The MIG mode: `NV2080_CTRL_GPU_INFO_GPU_SMC_MODE_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// MIG is on.
    On,
    /// MIG is off.
    Off,
    /// MIG is off, and a change to on is pending.
    GoingOn,
    /// MIG is on, and a change to off is pending.
    GoingOff,
}

impl Mode {
    /// Returns the name of the mode, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::On => "on",
            Self::Off => "off",
            Self::GoingOn => "going on",
            Self::GoingOff => "going off",
        }
    }
}

impl Device {
    /// Returns the MIG mode, or `None` if the GPU does not support MIG.
    pub fn mig_mode(&self) -> Result<Option<Mode>, Error> {
        self.read(INTERNAL_GPU_GET_SMC_MODE, &[], |reply| {
            Some(match u32_at(reply, 0)? {
                0 => None,
                1 => Some(Mode::On),
                2 => Some(Mode::Off),
                3 => Some(Mode::GoingOn),
                4 => Some(Mode::GoingOff),
                _ => return None,
            })
        })
    }
}
