// SPDX-License-Identifier: GPL-2.0

//! Where the GSP's firmware, heaps and tables go at the top of VRAM.
//!
//! The signed firmware checks these figures, so they are those of NVIDIA's driver to the byte.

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

/// What a chip's firmware needs of its heap, apart from what grows with VRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Heap {
    /// For the operating system, for RM itself, and for its clients.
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

    /// The heap's size for `vram` bytes of VRAM: a whole number of MiB, never under the minimum.
    fn size(self, vram: u64) -> u64 {
        let tables = vram.div_ceil(GIB).saturating_mul(96 * KIB);
        self.fixed.saturating_add(round_up(tables, MIB))
    }
}

/// Why there is no layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// The firmware does not fit in the `usable` part of `vram`.
    VramTooSmall { vram: u64, usable: u64 },
    /// The display's VGA workspace starts past the end of VRAM.
    WorkspaceOutside { base: u64, vram: u64 },
    /// The scrubbed top of VRAM leaves only `room` for a heap that needs `minimum`.
    HeapTooSmall { room: u64, minimum: u64 },
    /// The firmware fits at the top, but not as low as this retry would put it.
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
    /// Its first address.
    pub(crate) start: u64,
    /// Its size in bytes.
    pub(crate) size: u64,
}

impl Region {
    /// The first address after it.
    pub(crate) fn end(&self) -> u64 {
        self.start.saturating_add(self.size)
    }

    /// The highest region of `size` bytes that ends by `top` and starts on a multiple of `align`.
    fn below(top: u64, size: u64, align: u64) -> Option<Self> {
        let start = round_down(top.checked_sub(size)?, align);
        Some(Self { start, size })
    }

    /// The region from `start` to `end`.
    fn between(start: u64, end: u64) -> Option<Self> {
        let size = end.checked_sub(start)?;
        Some(Self { start, size })
    }
}

/// What decides the layout on a chip that boots through Booter. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Inputs {
    /// The usable size of VRAM.
    pub(crate) vram: u64,
    /// The start of the VGA workspace, if the chip has a display and that has one.
    pub(crate) vga_workspace: Option<u64>,
    /// The start of the VRAM that GA100's VBIOS has locked, if any.
    pub(crate) lock: Option<u64>,
    /// [`FRTS_SIZE`], or 0 on GA100.
    pub(crate) frts_size: u64,
    /// The chip's heap parameters.
    pub(crate) heap: Heap,
    /// How much of the top of VRAM is scrubbed at reset, unless all of it is.
    pub(crate) scrubbed: Option<u64>,
    /// The size of the bootloader's image.
    pub(crate) bootloader_size: u64,
    /// The size of the firmware's image.
    pub(crate) image_size: u64,
    /// How many boots have failed on bad VRAM. Each moves the layout down by about its own size.
    pub(crate) retry: u32,
}

/// The layout on a chip that boots through Booter, from the top down.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Layout {
    /// Ends at the end of VRAM.
    pub(crate) vga_workspace: Region,
    /// The protected region: the next four, after 1 MiB for its own description.
    pub(crate) wpr2: Region,
    /// The firmware's runtime tables; empty on GA100.
    pub(crate) frts: Region,
    /// The bootloader's image.
    pub(crate) bootloader: Region,
    /// The firmware's image.
    pub(crate) image: Region,
    /// The firmware's heap.
    pub(crate) heap: Region,
    /// Its unprotected heap, which starts the VRAM that is reserved for the firmware.
    pub(crate) non_wpr_heap: Region,
}

impl Layout {
    /// Lays out VRAM.
    pub(crate) fn new(inputs: &Inputs) -> Result<Self, Error> {
        (1..=inputs.retry).try_fold(Self::with_margin(inputs, 0)?, |failed, retry| {
            let size = failed.wpr2.end().saturating_sub(failed.non_wpr_heap.start);
            Self::with_margin(inputs, size.saturating_mul(retry.into()))
                .map_err(|_| Error::NoRoomLower)
        })
    }

    /// The layout that leaves `margin` bytes unused above WPR2.
    fn with_margin(inputs: &Inputs, margin: u64) -> Result<Self, Error> {
        let vram = inputs.vram;
        let usable = inputs.lock.map_or(vram, |lock| lock.min(vram));
        let too_small = Error::VramTooSmall { vram, usable };

        let last_mib = vram.checked_sub(MIB).ok_or(too_small)?;
        let base = match inputs.vga_workspace {
            None => last_mib,
            // The firmware moves a workspace that is in the way.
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

    /// The size of a heap that ends by `top`, shrunk so that the whole layout is in scrubbed VRAM.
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

/// What decides the sizes on a chip that boots through FSP. Sizes are in bytes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct FspInputs {
    /// The usable size of VRAM.
    pub(crate) vram: u64,
    /// The chip's heap parameters.
    pub(crate) heap: Heap,
    /// The size of the chip's unprotected heap.
    pub(crate) non_wpr_heap_size: u64,
    /// What the chip's PMU reserves above FRTS.
    pub(crate) pmu_reserved_size: u64,
    /// The size of the bootloader's image.
    pub(crate) bootloader_size: u64,
    /// The size of the firmware's image.
    pub(crate) image_size: u64,
    /// How many boots have failed on bad VRAM. Each moves FRTS down by the firmware's size.
    pub(crate) retry: u32,
}

/// The sizes to ask for on a chip that boots through FSP, where the FMC chooses the addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FspSizes {
    /// The VGA workspace.
    pub(crate) vga_workspace: u64,
    /// The firmware's heap.
    pub(crate) heap: u64,
    /// The distance from the end of FRTS, whose size is [`FRTS_SIZE`], to the end of VRAM.
    pub(crate) frts_offset: u64,
}

impl FspSizes {
    /// Works out the sizes, and checks that VRAM can hold them.
    pub(crate) fn new(inputs: &FspInputs) -> Result<Self, Error> {
        let vram = inputs.vram;
        let frts_offset = match inputs.pmu_reserved_size {
            0 => 2 * MIB,
            // Blackwell keeps a little more at the end of VRAM, above the PMU's memory.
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

/// `value` rounded down to a multiple of `align`, a power of two.
fn round_down(value: u64, align: u64) -> u64 {
    value & align.wrapping_neg()
}

/// `value` rounded up to a multiple of `align`, saturated.
fn round_up(value: u64, align: u64) -> u64 {
    value.checked_next_multiple_of(align).unwrap_or(u64::MAX)
}
