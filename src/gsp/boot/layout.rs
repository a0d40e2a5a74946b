// SPDX-License-Identifier: GPL-2.0

//! Computes where the GSP's firmware, heaps and tables are placed at the top of VRAM.
//!
//! The signed firmware checks these values, so they must match those of NVIDIA's driver exactly.

#![deny(clippy::arithmetic_side_effects, clippy::indexing_slicing)]

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod samples;
#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod tests;

use core::fmt;

/// One kibibyte.
const KIB: u64 = 1 << 10;
/// One mebibyte.
const MIB: u64 = 1 << 20;
/// One gibibyte.
const GIB: u64 = 1 << 30;

/// The size of the firmware's runtime tables (FRTS), on every chip that has them.
pub(crate) const FRTS_SIZE: u64 = MIB;

/// The size of a VGA workspace that has been moved to the very end of VRAM.
const SMALL_WORKSPACE: u64 = 128 * KIB;

/// The parameters from which the size of the firmware's heap is computed for a chip family.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Heap {
    /// The part of the heap that does not grow with VRAM. It serves the firmware's operating
    /// system, its resource manager (RM) and RM's clients.
    fixed: u64,
    minimum: u64,
}

impl Heap {
    /// Turing and GA100.
    pub(crate) const LIBOS2: Self = Self {
        fixed: (8 + 96) * MIB,
        minimum: 64 * MIB,
    };
    /// GA10x and Ada.
    pub(crate) const LIBOS3: Self = Self {
        fixed: (22 + 8 + 96) * MIB,
        minimum: 88 * MIB,
    };
    /// Hopper and Blackwell.
    pub(crate) const LIBOS3_HOPPER: Self = Self {
        fixed: (22 + 14 + 96) * MIB,
        minimum: 88 * MIB,
    };

    /// Returns the heap's size for `vram` bytes of VRAM. It is a multiple of 1 MiB, and is never
    /// below `minimum`.
    fn size(self, vram: u64) -> u64 {
        let tables = vram.div_ceil(GIB).saturating_mul(96 * KIB);
        self.fixed.saturating_add(round_up(tables, MIB))
    }
}

/// The reason why the firmware cannot be placed in VRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// The firmware does not fit in the `usable` part of `vram`.
    VramTooSmall { vram: u64, usable: u64 },
    /// The display's VGA workspace starts past the end of VRAM.
    WorkspaceOutside { base: u64, vram: u64 },
    /// The top part of VRAM that a reset clears has only `room` bytes left for the heap, which
    /// needs `minimum`.
    HeapTooSmall { room: u64, minimum: u64 },
    /// The firmware fits at the top of VRAM, but not at the lower address that this retry needs.
    NoRoomLower,
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::VramTooSmall { vram, usable } => {
                write!(f, "the GPU reports {} MiB of VRAM", vram / MIB)?;
                if usable != vram {
                    write!(f, ", locked by the VBIOS above {} MiB", usable / MIB)?;
                }
                f.write_str(", too little for the GSP firmware")
            }
            Self::WorkspaceOutside { base, vram } => write!(
                f,
                "the VGA workspace at {base:#x} is outside the {} MiB of VRAM that the GPU reports",
                vram / MIB
            ),
            Self::HeapTooSmall { room, minimum } => write!(
                f,
                "the GSP firmware leaves {} MiB of scrubbed VRAM for a heap that needs {} MiB",
                room / MIB,
                minimum / MIB
            ),
            Self::NoRoomLower => {
                f.write_str("the GSP firmware cannot go any lower in VRAM to escape the ECC errors")
            }
        }
    }
}

/// A range of VRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Region {
    /// The region's first address.
    pub(crate) start: u64,
    /// The region's size in bytes.
    pub(crate) size: u64,
}

impl Region {
    /// Returns the first address after the region.
    pub(crate) fn end(&self) -> u64 {
        self.start.saturating_add(self.size)
    }

    /// Returns the highest region of `size` bytes that ends at or below `top` and starts at a
    /// multiple of `align`.
    fn below(top: u64, size: u64, align: u64) -> Option<Self> {
        let start = round_down(top.checked_sub(size)?, align);
        Some(Self { start, size })
    }

    /// Returns the region from `start` to `end`, or `None` if `end` is below `start`.
    fn between(start: u64, end: u64) -> Option<Self> {
        let size = end.checked_sub(start)?;
        Some(Self { start, size })
    }
}

/// The inputs to the VRAM layout on a chip that boots through Booter. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inputs {
    /// The usable size of VRAM.
    pub(crate) vram: u64,
    /// The start of the VGA workspace, if the chip has a display engine with a workspace.
    pub(crate) vga_workspace: Option<u64>,
    /// The start of the VRAM that GA100's VBIOS has locked, if any.
    pub(crate) lock: Option<u64>,
    /// The size of the firmware's runtime tables: [`FRTS_SIZE`], or 0 on GA100.
    pub(crate) frts_size: u64,
    /// The chip's heap parameters.
    pub(crate) heap: Heap,
    /// How many bytes at the top of VRAM a reset clears, or `None` if it clears all of VRAM.
    pub(crate) scrubbed: Option<u64>,
    /// The size of the bootloader's image.
    pub(crate) bootloader_size: u64,
    /// The size of the firmware's image.
    pub(crate) image_size: u64,
    /// How many boots have failed because of faulty VRAM. Each failure moves the layout down by
    /// about the layout's size.
    pub(crate) retry: u32,
}

/// The VRAM layout on a chip that boots through Booter. The fields run from the top of VRAM down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    /// The VGA workspace, which ends at the end of VRAM.
    pub(crate) vga_workspace: Region,
    /// The write-protected region. It starts with 1 MiB of metadata, and contains `heap`, `image`,
    /// `bootloader` and `frts`.
    pub(crate) wpr2: Region,
    /// The firmware's runtime tables; empty on GA100.
    pub(crate) frts: Region,
    /// The bootloader's image.
    pub(crate) bootloader: Region,
    /// The firmware's image.
    pub(crate) image: Region,
    /// The firmware's heap.
    pub(crate) heap: Region,
    /// The firmware's unprotected heap. It is the lowest part of the VRAM that the firmware
    /// reserves.
    pub(crate) non_wpr_heap: Region,
}

impl Layout {
    /// Computes the layout for `inputs`.
    pub(crate) fn new(inputs: &Inputs) -> Result<Self, Error> {
        (1..=inputs.retry).try_fold(Self::with_margin(inputs, 0)?, |failed, retry| {
            let size = failed.wpr2.end().saturating_sub(failed.non_wpr_heap.start);
            Self::with_margin(inputs, size.saturating_mul(retry.into()))
                .map_err(|_| Error::NoRoomLower)
        })
    }

    /// Computes a layout that leaves `margin` bytes unused above WPR2.
    fn with_margin(inputs: &Inputs, margin: u64) -> Result<Self, Error> {
        let vram = inputs.vram;
        let usable = inputs.lock.map_or(vram, |lock| lock.min(vram));
        let too_small = Error::VramTooSmall { vram, usable };

        let last_mib = vram.checked_sub(MIB).ok_or(too_small)?;
        let base = match inputs.vga_workspace {
            None => last_mib,
            // The firmware moves a workspace that starts below the last MiB to the end of VRAM.
            Some(base) if base < last_mib => vram.saturating_sub(SMALL_WORKSPACE),
            Some(base) => base,
        };
        let vga_workspace =
            Region::between(base, vram).ok_or(Error::WorkspaceOutside { base, vram })?;

        let below = |top, size, align| Region::below(top, size, align).ok_or(too_small);
        let wpr_end = below(base.min(usable), margin, 128 * KIB)?.start;
        let frts = below(wpr_end, inputs.frts_size, 1)?;
        let bootloader = below(frts.start, inputs.bootloader_size, 4 * KIB)?;
        let image = below(bootloader.start, inputs.image_size, 64 * KIB)?;
        let heap = below(image.start, Self::heap_size(inputs, image.start)?, MIB)?;
        let description = below(heap.start, MIB, MIB)?;

        Ok(Self {
            vga_workspace,
            wpr2: Region::between(description.start, wpr_end).ok_or(too_small)?,
            frts,
            bootloader,
            image,
            heap,
            non_wpr_heap: below(description.start, MIB, MIB)?,
        })
    }

    /// Returns the size of a heap that ends at or below `top`. The heap is shrunk if necessary, so
    /// that the whole layout lies in the part of VRAM that a reset clears.
    fn heap_size(inputs: &Inputs, top: u64) -> Result<u64, Error> {
        let wanted = inputs.heap.size(inputs.vram);
        let Some(scrubbed) = inputs.scrubbed else {
            return Ok(wanted);
        };
        let above = round_up(inputs.vram.saturating_sub(top), MIB);
        let room = round_down(scrubbed.saturating_sub(above).saturating_sub(2 * MIB), MIB);
        let minimum = inputs.heap.minimum;
        if room < minimum {
            return Err(Error::HeapTooSmall { room, minimum });
        }
        Ok(wanted.min(room))
    }
}

/// The inputs to the region sizes on a chip that boots through FSP. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FspInputs {
    /// The usable size of VRAM.
    pub(crate) vram: u64,
    /// The chip's heap parameters.
    pub(crate) heap: Heap,
    /// The size of the chip's unprotected heap.
    pub(crate) non_wpr_heap_size: u64,
    /// The VRAM that the chip's power management unit (PMU) reserves above the runtime tables.
    pub(crate) pmu_reserved_size: u64,
    /// The size of the bootloader's image.
    pub(crate) bootloader_size: u64,
    /// The size of the firmware's image.
    pub(crate) image_size: u64,
    /// How many boots have failed because of faulty VRAM. Each failure moves the runtime tables
    /// (FRTS) down by the total size of the firmware's regions.
    pub(crate) retry: u32,
}

/// The region sizes that the driver requests on a chip that boots through FSP. On these chips the
/// FMC boot program chooses the addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FspSizes {
    /// The size of the VGA workspace.
    pub(crate) vga_workspace: u64,
    /// The size of the firmware's heap.
    pub(crate) heap: u64,
    /// The distance from the end of FRTS, whose size is [`FRTS_SIZE`], to the end of VRAM.
    pub(crate) frts_offset: u64,
}

impl FspSizes {
    /// Computes the sizes, and checks that the regions fit in VRAM.
    pub(crate) fn new(inputs: &FspInputs) -> Result<Self, Error> {
        let vram = inputs.vram;
        let frts_offset = match inputs.pmu_reserved_size {
            0 => 2 * MIB,
            // Blackwell reserves a little more at the end of VRAM, above the PMU's memory.
            pmu => round_up(pmu.saturating_add(2 * MIB + 128 * KIB), 2 * MIB),
        };
        let heap = inputs.heap.size(vram);
        let size = [
            inputs.bootloader_size,
            inputs.image_size,
            heap,
            inputs.non_wpr_heap_size,
        ]
        .into_iter()
        .fold(FRTS_SIZE, u64::saturating_add);
        let spare = vram
            .checked_sub(frts_offset)
            .and_then(|below| below.checked_sub(size))
            .ok_or(Error::VramTooSmall { vram, usable: vram })?;

        let margin = round_up(size.saturating_mul(inputs.retry.into()), 2 * MIB);
        if margin > spare {
            return Err(Error::NoRoomLower);
        }
        let frts_offset = frts_offset.saturating_add(margin);

        Ok(Self {
            vga_workspace: SMALL_WORKSPACE,
            heap,
            frts_offset,
        })
    }
}

/// Rounds `value` down to a multiple of `align`, which is a power of two.
fn round_down(value: u64, align: u64) -> u64 {
    value & align.wrapping_neg()
}

/// Rounds `value` up to a multiple of `align`, saturating at `u64::MAX`.
fn round_up(value: u64, align: u64) -> u64 {
    value.checked_next_multiple_of(align).unwrap_or(u64::MAX)
}
