// SPDX-License-Identifier: GPL-2.0

//! Reads the board's flash, which holds the VBIOS, through BAR0.

use kernel::{prelude::*, time::Delta};

use super::{chip::BooterBoot, regs, Gpu};

const GRANT_TIMEOUT: Delta = Delta::from_secs(4);

/// Read access to the board's flash.
pub(crate) struct Rom<'a>(&'a Gpu);

impl<'a> Rom<'a> {
    /// Returns whether the host must ask the board's root of trust for access to the flash. If so,
    /// [`Self::open`] writes to the GPU.
    pub(crate) fn is_guarded(gpu: &Gpu, chip: &BooterBoot) -> Result<bool> {
        if !chip.shares_flash {
            return Ok(false);
        }
        let grant = gpu.read::<regs::FLASH_GRANT>()?;
        Ok(grant.valid() && !grant.allowed())
    }

    /// Opens the flash, and requests access from the root of trust first if that is necessary.
    pub(crate) fn open(gpu: &'a Gpu, chip: &BooterBoot) -> Result<Self> {
        if Self::is_guarded(gpu, chip)? {
            gpu.write(gpu.read::<regs::FLASH_GRANT>()?.with_requested(true));
            gpu.wait_for("access to the VBIOS flash", GRANT_TIMEOUT, || {
                Ok(gpu.read::<regs::FLASH_GRANT>()?.allowed())
            })?;
        }
        Ok(Self(gpu))
    }

    /// Reads a word. Erased flash and a missing GPU both read as all ones, so the caller must check
    /// that the GPU is still present.
    pub(crate) fn word(&self, offset: usize) -> u32 {
        self.0.pci.read(regs::ROM.saturating_add(offset))
    }
}
