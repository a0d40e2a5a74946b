// SPDX-License-Identifier: GPL-2.0

//! Resetting the GPU, and telling whether that has really happened.

use kernel::{io::register::Register, prelude::*};

use super::{fail, regs::RESET_WITNESS, Gpu};
use crate::sys::pci::DeviceLocked;

/// How a try at a reset has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Outcome {
    Done,
    /// The kernel has no method for it, or is allowed none.
    Unavailable,
    /// The kernel reports an error, or the GPU has not come back.
    Failed,
    /// The GPU shows that it has kept its state.
    Ineffective,
}

impl Outcome {
    /// The name in sysfs.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Done => "done",
            Self::Unavailable => "unavailable",
            Self::Failed => "failed",
            Self::Ineffective => "ineffective",
        }
    }
}

/// Resets the PCI function, and waits for its registers. The errors are `ENODEV` if the GPU is not
/// there afterwards, and `EOPNOTSUPP` if there is no way to reset it.
pub(crate) fn function(gpu: &Gpu, locked: &DeviceLocked<'_>) -> Result {
    let was_there = gpu.pci.is_present();
    let result = gpu.pci.reset(locked);
    if was_there && !gpu.pci.is_present() && !gpu.pci.is_frozen() {
        return Err(fail!(
            gpu,
            ENODEV,
            "the GPU has not come back from its reset; a power cycle is needed"
        ));
    }
    gpu.wait_until_reachable()?;
    // The errno does not tell: a link that stays down after a bus reset gives `ENOTTY` too.
    result.map_err(|err| match gpu.pci.has_reset_method() {
        false => fail!(
            gpu,
            EOPNOTSUPP,
            "cannot reset the GPU: its reset_method in sysfs is empty"
        ),
        true => fail!(gpu, EIO, "cannot reset the GPU ({err:?})"),
    })
}

/// A mark in a scratch register, which a reset wipes out.
///
/// NVIDIA's gpu-admin-tools uses the same register and value, on all but Blackwell.
pub(crate) struct Witness(());

impl Witness {
    const MARK: u32 = 1;

    /// Leaves the mark, if the GPU takes one.
    pub(crate) fn set(gpu: &Gpu) -> Option<Self> {
        Self::read(gpu)?;
        gpu.write(RESET_WITNESS::from(Self::MARK));
        (Self::read(gpu)? == Self::MARK).then_some(Self(()))
    }

    /// Whether the GPU has been reset since. It cannot tell if the GPU does not answer, or if
    /// someone else has used the register.
    pub(crate) fn saw_reset(&self, gpu: &Gpu) -> Option<bool> {
        match Self::read(gpu)? {
            0 => Some(true),
            Self::MARK => Some(false),
            _ => None,
        }
    }

    fn read(gpu: &Gpu) -> Option<u32> {
        let usable = gpu.family().has_reset_witness && gpu.is_present();
        usable.then(|| gpu.pci.read(RESET_WITNESS::OFFSET))
    }
}
