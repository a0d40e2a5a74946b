// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Whether the GPU is divided into instances (MIG).

use crate::{bytes::u32_at, controls::INTERNAL_GPU_GET_SMC_MODE, Device, Error};

/// `NV2080_CTRL_GPU_INFO_GPU_SMC_MODE_*`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Mode {
    /// It can be divided.
    On,
    /// It is whole.
    Off,
    /// It is off, and has been asked to go on.
    GoingOn,
    /// It is on, and has been asked to go off.
    GoingOff,
}

impl Mode {
    /// Lower-case words for it.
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
    /// `None` for a board without MIG.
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
