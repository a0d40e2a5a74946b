// SPDX-License-Identifier: GPL-2.0

//! The controls that write L2 back, report the scrubber's status and fill VRAM. RM checks each
//! request, and the [`crate::gpu`] module does the work.

use std::{ops::Range, time::Duration};

use super::{
    params::{Outcome, Params, Status},
    State,
};

/// The flags ALL, CLEAN and WAIT_FB_PULL, which NVIDIA's driver sends on every chip after writing
/// through BAR0's window.
const WRITE_BACK: u32 = 0x31;

/// The range and the remaining time of the current scrub, or the range of the last scrub.
#[derive(Default)]
pub(crate) struct Scrub {
    pub range: Range<u64>,
    pub left: Option<Duration>,
}

/// `ADDR_FBMEM`, `NV_MEMORY_UNCACHED` and `NV2080_CTRL_MEMMGR_MEMORY_OP_MEMSET`.
const APERTURE_VRAM: u32 = 2;
const UNCACHED: u32 = 1;
const MEMSET: u32 = 1;

/// A request to fill VRAM with one byte.
pub(crate) struct Fill {
    pub range: Range<u64>,
    pub byte: u8,
    /// Whether RM reported success. The range of a refused request is checked too.
    pub accepted: bool,
}

/// The state of VRAM that RM sees during one call, and the work that RM asks for in return.
#[derive(Default)]
pub(crate) struct MemorySystem {
    pub scrub: Scrub,
    pub hides_scrub: bool,
    pub evict_fails: bool,
    pub stubs_scrub: bool,
    pub fill_unsupported: bool,
    pub fill_busy: bool,
    pub evicted: bool,
    pub fill: Option<Fill>,
}

pub(super) fn evict_l2(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.expect_len(4)?;
    if p.u32(0) != WRITE_BACK {
        return Status::InvalidArgument.breach(format!(
            "the flags are {:#x}, but writing L2 back needs {WRITE_BACK:#x}",
            p.u32(0)
        ));
    }
    if state.memory_system.evict_fails {
        return Err(Status::Timeout.into());
    }
    state.memory_system.evicted = true;
    Ok(())
}

pub(super) fn scrubber_status(state: &mut State, p: &mut Params<'_>) -> Outcome {
    if state.memory_system.hides_scrub {
        return Err(Status::NotSupported.into());
    }
    if state.memory_system.stubs_scrub {
        return Ok(());
    }
    let Scrub { range, left } = &state.memory_system.scrub;
    let millis = left.map_or(0, |left| left.as_micros().div_ceil(1000));
    p.set32s(0, &[left.is_none().into(), millis.try_into().unwrap_or(!0)]);
    p.set64s(8, &[range.start, range.end.saturating_sub(1)]);
    Ok(())
}

/// Serves `INTERNAL_MEMMGR_MEMORY_TRANSFER_WITH_GSP` in the form that `_memmgrMemsetWithGsp` sends.
pub(super) fn fill(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.expect_len(96)?;
    let [base, surface_size, offset, len] = [48, 56, 64, 80].map(|at| p.u64(at));
    let [aperture, caching, value, operation] = [72, 76, 88, 92].map(|at| p.u32(at));
    let fits = (offset.checked_add(len)).is_some_and(|end| end <= surface_size);
    let rules = [
        (operation == MEMSET, "the operation is not a fill"),
        (p.bytes(0, 48) == [0; 48], "a fill must have no source"),
        (aperture == APERTURE_VRAM, "the destination is not in VRAM"),
        (
            caching == UNCACHED,
            "the destination is not marked uncached",
        ),
        (len > 0, "the length is 0"),
        (fits, "the length exceeds the destination's size"),
        (
            base.checked_add(surface_size).is_some(),
            "the destination's end overflows",
        ),
    ];
    if let Some((_, complaint)) = rules.into_iter().find(|(kept, _)| !kept) {
        return Status::InvalidArgument.breach(complaint);
    }
    let memory = &mut state.memory_system;
    let refusal = match (memory.fill_unsupported, memory.fill_busy) {
        (true, _) => Some(Status::NotSupported),
        (false, true) => Some(Status::TimeoutRetry),
        (false, false) => None,
    };
    memory.fill = Some(Fill {
        range: base + offset..base + offset + len,
        byte: value as u8,
        accepted: refusal.is_none(),
    });
    refusal.map_or(Ok(()), |status| Err(status.into()))
}
