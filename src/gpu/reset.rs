// SPDX-License-Identifier: GPL-2.0

//! The result of resetting a GPU, and the scratch register that shows whether a reset happened.

use kernel::io::register::Register;

use super::{regs::RESET_WITNESS, Gpu};
use crate::sys::pci::ResetMethod;

/// What is known about a GPU after an attempt to reset it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    /// The GPU shows that it was reset, whatever the kernel returned. Only this clears a fault.
    Verified,
    /// The kernel reported success, but nothing on the GPU confirms or contradicts that.
    Unverified,
    /// The kernel reported success, but the GPU has kept its state.
    Ineffective,
    /// The kernel reported an error, or the GPU has not come back.
    Failed,
    /// The host allows no reset method.
    Unavailable,
}

impl Outcome {
    /// Returns the outcome's name in sysfs.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Verified => "done",
            Self::Unverified => "unverified",
            Self::Ineffective => "ineffective",
            Self::Failed => "failed",
            Self::Unavailable => "unavailable",
        }
    }
}

/// The result of an attempt to reset a GPU.
#[derive(Clone, Copy)]
pub(crate) struct Reset {
    pub(crate) outcome: Outcome,
    /// The method that ran. It is `None` if no method did, or if someone else reset the GPU.
    pub(crate) method: Option<ResetMethod>,
}

impl Reset {
    /// Returns a result for which the driver ran no method.
    pub(crate) fn without_method(outcome: Outcome) -> Self {
        Self {
            outcome,
            method: None,
        }
    }

    pub(crate) fn is_verified(self) -> bool {
        self.outcome == Outcome::Verified
    }
}

/// The kind of reset to try first.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum FirstStep {
    /// The first method that the host allows, which is usually a function level reset.
    Function,
    /// A reset of the GPU's bus, if the host allows one.
    Bus,
}

/// A value in a scratch register that every kind of reset clears.
///
/// NVIDIA's gpu-admin-tools uses the same register and value on all chips but Blackwell.
pub(crate) struct ScratchCanary(());

impl ScratchCanary {
    const VALUE: u32 = 1;

    /// Writes the canary value to the register. Returns `None` if the GPU has no such register, or
    /// if the value does not read back.
    pub(crate) fn set(gpu: &Gpu) -> Option<Self> {
        Self::read(gpu)?;
        gpu.write(RESET_WITNESS::from(Self::VALUE));
        (Self::read(gpu)? == Self::VALUE).then_some(Self(()))
    }

    /// Returns whether the GPU has been reset since the value was written.
    ///
    /// Returns `None` if the GPU does not answer, or if someone else has used the register.
    pub(crate) fn saw_reset(&self, gpu: &Gpu) -> Option<bool> {
        match Self::read(gpu)? {
            0 => Some(true),
            Self::VALUE => Some(false),
            _ => None,
        }
    }

    fn read(gpu: &Gpu) -> Option<u32> {
        let usable = gpu.family().has_reset_witness && gpu.is_present();
        usable.then(|| gpu.pci.read(RESET_WITNESS::OFFSET))
    }
}
