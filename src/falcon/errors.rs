// SPDX-License-Identifier: GPL-2.0

//! Errors in the GSP's own hardware, which Blackwell reports to the host by interrupt.

use core::fmt;

use kernel::prelude::*;

use super::{regs, Falcon};

/// An error in the GSP's hardware. The firmware cannot report these errors, so the driver does.
#[derive(Clone, Copy)]
pub(crate) enum HardwareError {
    /// One of the GSP's memories has an uncorrectable error. Holds [`regs::ECC_STATUS`].
    Ecc(u32),
    /// The hardware has stopped the GSP's core to contain a fault. Holds [`regs::FAULT_SOURCES`].
    Fatal(u32),
}

impl HardwareError {
    /// Returns the Xid number that NVIDIA's driver logs for this error.
    pub(crate) fn xid(self) -> u32 {
        match self {
            Self::Ecc(_) => 48,
            Self::Fatal(_) => 94,
        }
    }

    /// Returns whether this error requires a GPU reset. The interrupt may stay raised until the
    /// reset.
    pub(crate) fn is_fatal(self) -> bool {
        match self {
            // An ECC error outside EMEM also raises `Fatal` if the core cannot continue.
            Self::Ecc(status) => regs::ECC_STATUS::from(status).emem(),
            Self::Fatal(_) => true,
        }
    }
}

impl fmt::Display for HardwareError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Ecc(status) => {
                write!(f, "uncorrectable ECC error in the GSP: status {status:#x}")
            }
            Self::Fatal(sources) if regs::FAULT_SOURCES::from(sources).poison() => write!(
                f,
                "fatal hardware error in the GSP, which has read poisoned memory: \
                 sources {sources:#x}"
            ),
            Self::Fatal(sources) => {
                write!(f, "fatal hardware error in the GSP: sources {sources:#x}")
            }
        }
    }
}

impl Falcon<'_> {
    /// Returns the pending hardware errors, and clears a pending ECC error. A fatal error stays
    /// pending until the GPU is reset.
    pub(crate) fn take_hardware_errors(self) -> Result<impl Iterator<Item = HardwareError>> {
        let family = self.gpu.family();
        let mut wanted = regs::IRQ_STATUS::zeroed().with_fatal(family.has_fatal_interrupt);
        wanted = wanted.with_ecc(family.has_ecc_interrupt);
        let pending = self.pending_for_host(wanted)?;

        let (mut ecc, mut fatal) = (None, None);
        if pending.ecc() {
            if self.read::<regs::ECC_INTERRUPT>()?.uncorrected() {
                ecc = Some(HardwareError::Ecc(self.read::<regs::ECC_STATUS>()?.into()));
            }
            self.write(regs::ECC_STATUS::zeroed().with_clear(true));
        }
        if pending.fatal() {
            let sources = self.read::<regs::FAULT_SOURCES>()?;
            fatal = Some(HardwareError::Fatal(sources.into()));
        }
        Ok([ecc, fatal].into_iter().flatten())
    }
}
