// SPDX-License-Identifier: GPL-2.0

//! Reads the size and the reserved regions of VRAM from registers, and sets the GPU's flush page.

use kernel::{io::register::Register, prelude::*};

use super::{
    chip::{BooterBoot, VramSize},
    fail, is_denied, regs, split, Gpu,
};

/// Returns the size of VRAM in bytes.
pub(crate) fn vram_size(gpu: &Gpu) -> Result<u64> {
    let read = |register| gpu.read_number("VRAM size", register);
    Ok(match gpu.family().vram_size {
        VramSize::Mebibytes => u64::from(read(regs::VRAM_MIB::OFFSET)?) << 20,
        VramSize::Range => {
            let range = regs::MEMORY_RANGE::from(read(regs::MEMORY_RANGE::OFFSET)?);
            let size = u64::from(*range.magnitude()) << (*range.scale() + 20);
            if range.ecc() {
                size / 16 * 15
            } else {
                size
            }
        }
    })
}

/// Returns the VRAM address of the VGA workspace, or `None` if the GPU has no display engine or no
/// workspace.
pub(crate) fn vga_workspace(gpu: &Gpu, chip: &BooterBoot) -> Result<Option<u64>> {
    match chip.no_display_fuse {
        Some(fuse) if gpu.read_at(fuse)? & 1 == 0 => {}
        _ => return Ok(None),
    }
    let workspace = gpu.read::<regs::VGA_WORKSPACE>()?;
    let base = u64::from(*workspace.base()) << 16;
    Ok((!is_denied(workspace.into()) && workspace.valid()).then_some(base))
}

/// Returns the start of the VRAM that the VBIOS has locked, if any.
pub(crate) fn vbios_lock(gpu: &Gpu, chip: &BooterBoot) -> Result<Option<u64>> {
    if !chip.has_vram_lock {
        return Ok(None);
    }
    let access = gpu.read::<regs::LOCK_ACCESS>()?;
    let raw = access.into_raw();
    if is_denied(raw) || !access.host_reads() {
        return Err(fail!(
            gpu,
            EIO,
            "the VBIOS hides which VRAM it has locked (access {raw:#x}); try a power cycle"
        ));
    }
    let bound = |register| gpu.read_number("VRAM lock", register);
    let low = *regs::LOCK_LOW::from(bound(regs::LOCK_LOW::OFFSET)?).page();
    let high = *regs::LOCK_HIGH::from(bound(regs::LOCK_HIGH::OFFSET)?).page();
    Ok((high >= low).then_some(u64::from(low) << 12))
}

/// The state of WPR2, the part of VRAM that only the firmware can reach.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Wpr2 {
    Down,
    Up,
    /// The GPU denies the host access to the registers that describe WPR2.
    Hidden,
}

/// Reads the state of WPR2. WPR2 exists (is up) if any of the chip's registers for it says so.
pub(crate) fn wpr2(gpu: &Gpu) -> Result<Wpr2> {
    let registers = [Some(regs::WPR2_HIGH::OFFSET), gpu.family().other_wpr2_high];
    let mut state = Wpr2::Hidden;
    for register in registers.into_iter().flatten() {
        match gpu.read_at(register)? {
            value if is_denied(value) => {}
            value if *regs::WPR2_HIGH::from(value).page() == 0 => state = Wpr2::Down,
            _ => return Ok(Wpr2::Up),
        }
    }
    Ok(state)
}

/// Returns true if WPR2 exists, or if its registers cannot be read.
pub(crate) fn wpr2_is_up(gpu: &Gpu) -> Result<bool> {
    Ok(wpr2(gpu)? != Wpr2::Down)
}

/// Returns the VRAM address at which WPR2 starts.
pub(crate) fn wpr2_start(gpu: &Gpu) -> Result<u64> {
    Ok(u64::from(*gpu.read::<regs::WPR2_LOW>()?.page()) << 12)
}

/// Sets the DMA address of the page that the GPU reads to flush its writes to host memory. An
/// `address` of 0 removes the page.
pub(crate) fn set_flush_page(gpu: &Gpu, address: u64) {
    for registers in gpu.family().flush_page {
        let (low, high) = split(address >> registers.shift);
        if let Some(register) = registers.high {
            gpu.write_at(register, high);
        }
        gpu.write_at(registers.low, low);
    }
}
