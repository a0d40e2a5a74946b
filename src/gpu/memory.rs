// SPDX-License-Identifier: GPL-2.0

//! What the registers say of VRAM, and the page through which the GPU flushes host memory.

use kernel::prelude::*;

use super::{
    chip::{BooterBoot, VramSize},
    is_denied, regs, split, Gpu,
};

/// The size of VRAM in bytes.
pub(crate) fn vram_size(gpu: &Gpu) -> Result<u64> {
    Ok(match gpu.family().vram_size {
        VramSize::Mebibytes => u64::from(gpu.read::<regs::VRAM_MIB>()?.into_raw()) << 20,
        VramSize::Range => {
            let range = gpu.read::<regs::MEMORY_RANGE>()?;
            let size = u64::from(*range.magnitude()) << (*range.scale() + 20);
            if range.ecc() {
                size / 16 * 15
            } else {
                size
            }
        }
    })
}

/// The start of the display's VGA workspace, if there is a display and it has one.
pub(crate) fn vga_workspace(gpu: &Gpu, chip: &BooterBoot) -> Result<Option<u64>> {
    match chip.no_display_fuse {
        Some(fuse) if gpu.read_at(fuse)? & 1 == 0 => {}
        _ => return Ok(None),
    }
    let workspace = gpu.read::<regs::VGA_WORKSPACE>()?;
    let base = u64::from(*workspace.base()) << 16;
    Ok(workspace.valid().then_some(base))
}

/// The start of the VRAM that the VBIOS has locked, if any.
pub(crate) fn vbios_lock(gpu: &Gpu, chip: &BooterBoot) -> Result<Option<u64>> {
    if !chip.has_vram_lock || !gpu.read::<regs::LOCK_ACCESS>()?.host_reads() {
        return Ok(None);
    }
    let low = *gpu.read::<regs::LOCK_LOW>()?.page();
    let high = *gpu.read::<regs::LOCK_HIGH>()?.page();
    Ok((high >= low).then_some(u64::from(low) << 12))
}

/// Whether WPR2, the part of VRAM that only the firmware can reach, exists.
pub(crate) fn wpr2_is_up(gpu: &Gpu) -> Result<bool> {
    Ok(*gpu.read::<regs::WPR2_HIGH>()?.page() != 0)
}

/// Whether the host is kept from WPR2's bounds, as it may be for confidential computing.
pub(crate) fn wpr2_is_hidden(gpu: &Gpu) -> Result<bool> {
    Ok(is_denied(gpu.read::<regs::WPR2_HIGH>()?.into()))
}

/// Where WPR2 starts.
pub(crate) fn wpr2_start(gpu: &Gpu) -> Result<u64> {
    Ok(u64::from(*gpu.read::<regs::WPR2_LOW>()?.page()) << 12)
}

/// Names the page from which the GPU reads to flush its writes to host memory; 0 for none.
pub(crate) fn set_flush_page(gpu: &Gpu, address: u64) {
    for registers in gpu.family().flush_page {
        let (low, high) = split(address >> registers.shift);
        if let Some(register) = registers.high {
            gpu.write_at(register, high);
        }
        gpu.write_at(registers.low, low);
    }
}
