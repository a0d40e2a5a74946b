// SPDX-License-Identifier: GPL-2.0

//! Computes where NVIDIA's driver would place the firmware in VRAM, and checks a driver against
//! that.

use crate::{
    bytes::{Fields, MIB},
    chip::Traits,
    error::{demand, expect, CheckResult},
    firmware::Firmware,
    Family, Layout, Loader,
};

/// The number of bytes at the top of VRAM that the boot firmware clears on Turing, GA10x and Ada.
pub(crate) const SCRUBBED: u64 = 256 * MIB;

/// The facts about VRAM from which the layout is computed.
#[derive(Clone, Copy)]
pub(crate) struct Vram {
    pub size: u64,
    pub workspace: Option<u64>,
    pub lock: Option<u64>,
    /// The bytes that the driver leaves unused above WPR2 to avoid a bad page.
    pub margin: u64,
}

/// Returns the aligned start of `size` bytes that lie below `end`. If VRAM is too small the result
/// is 0, which the checks reject.
fn below(end: u64, size: u64, alignment: u64) -> u64 {
    end.saturating_sub(size) / alignment * alignment
}

/// Encodes a size for `NV_PFB_PRI_MMU_LOCAL_MEMORY_RANGE`. Returns `None` if that is impossible.
pub(crate) fn scaled(mib: u64) -> Option<u32> {
    let plain = |mib: u64| {
        let scale = mib.trailing_zeros().min(15);
        (mib >> scale < 64).then(|| ((mib >> scale) << 4) as u32 | scale)
    };
    // Bit 30 says that ECC takes a sixteenth of the memory.
    plain(mib).or_else(|| Some(plain(mib / 15 * 16).filter(|_| mib % 15 == 0)? | 1 << 30))
}

/// Decodes a value of `NV_PFB_PRI_MMU_LOCAL_MEMORY_RANGE` into MiB.
pub(crate) fn unscaled(value: u32) -> u64 {
    let mib = u64::from(value >> 4 & 63) << (value & 15);
    mib - mib / 16 * u64::from(value >> 30 & 1)
}

/// Returns how far below the end of VRAM the FSP must place the FRTS region.
pub(crate) fn frts_from_end(traits: &Traits) -> u64 {
    (traits.non_wpr_heap + traits.pmu_reserve).next_multiple_of(2 * MIB)
}

impl Layout {
    pub(crate) fn plan(family: Family, vram: Vram, firmware: &Firmware) -> Self {
        let traits = family.traits();
        let has_fsp = traits.loader == Loader::Fsp;
        let vga_workspace = match has_fsp {
            true => below(vram.size, 0x2_0000, 1),
            false => vram.workspace.unwrap_or(below(vram.size, MIB, 1)),
        };
        let wpr_end = match has_fsp {
            true => below(vram.size, frts_from_end(traits), 1),
            false => below(
                vga_workspace.min(vram.lock.unwrap_or(u64::MAX)),
                0,
                0x2_0000,
            ),
        };
        let wpr_end = wpr_end.saturating_sub(vram.margin);
        let frts_size = if traits.has_frts { MIB } else { 0 };
        let frts = below(wpr_end, frts_size, 1);
        let bootloader = below(frts, firmware.bootloader.bytes.len() as u64, 0x1000);
        let image = below(bootloader, firmware.image.bytes().len() as u64, 0x1_0000);

        let growth = (vram.size.div_ceil(1 << 30) * 96).div_ceil(1024);
        let mut heap_size =
            (traits.heap_base + growth).clamp(traits.heap_limits.0, traits.heap_limits.1) * MIB;
        // These families cannot clear more VRAM before the boot, so the heap must fit in what is
        // cleared.
        if matches!(family, Family::Tu10x | Family::Tu11x | Family::Ga10x) {
            let others = (vram.size - image).next_multiple_of(MIB) + MIB + traits.non_wpr_heap;
            heap_size = heap_size.min(SCRUBBED.saturating_sub(others));
        }
        let heap = below(image, heap_size, MIB);
        let wpr_start = below(heap, MIB, 1);
        let non_wpr_heap = below(wpr_start, traits.non_wpr_heap, 1);
        Self {
            reserved_start: non_wpr_heap,
            non_wpr_heap,
            non_wpr_heap_size: traits.non_wpr_heap,
            wpr_start,
            heap,
            heap_size,
            image,
            bootloader,
            frts,
            frts_size,
            wpr_end,
            vram_size: vram.size,
            vga_workspace,
            vga_workspace_size: vram.size - vga_workspace,
            pmu_reserve: traits.pmu_reserve,
        }
    }

    /// Checks the layout in the driver's WPR metadata against this plan, and returns the driver's
    /// layout.
    pub(crate) fn check(&self, meta: &[u8], has_fsp: bool) -> CheckResult<Self> {
        demand!(
            self.reserved_start > 0,
            "{} MiB of VRAM cannot hold the firmware",
            self.vram_size / MIB
        );
        demand!(
            self.heap_size > 0,
            "the margin above WPR2 leaves no scrubbed VRAM for the heap"
        );
        let size = |what, at, wanted| {
            expect(&format!("the WPR2 layout's {what}"), meta.quad(at), wanted).map(|()| wanted)
        };
        // On FSP chips the FMC chooses the addresses, so the driver must leave them at 0.
        let place = |what, at, wanted| size(what, at, if has_fsp { 0 } else { wanted });
        let pmu_reserve = meta.word(244).into();
        expect(
            "the WPR2 layout's PMU reserve",
            pmu_reserve,
            self.pmu_reserve,
        )?;
        Ok(Self {
            vram_size: place("VRAM size", 176, self.vram_size)?,
            vga_workspace: place("VGA workspace address", 184, self.vga_workspace)?,
            vga_workspace_size: size("VGA workspace size", 192, self.vga_workspace_size)?,
            wpr_end: place("end address", 168, self.wpr_end)?,
            frts: place("FRTS address", 152, self.frts)?,
            frts_size: size("FRTS size", 160, self.frts_size)?,
            bootloader: place("bootloader address", 144, self.bootloader)?,
            image: place("image address", 136, self.image)?,
            heap: place("heap address", 120, self.heap)?,
            heap_size: size("heap size", 128, self.heap_size)?,
            wpr_start: place("start address", 112, self.wpr_start)?,
            non_wpr_heap: place("non-WPR heap address", 96, self.non_wpr_heap)?,
            non_wpr_heap_size: size("non-WPR heap size", 104, self.non_wpr_heap_size)?,
            reserved_start: place("reserved start address", 88, self.reserved_start)?,
            pmu_reserve,
        })
    }
}
