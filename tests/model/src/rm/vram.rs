// SPDX-License-Identifier: GPL-2.0

//! The controls for L2 and the scrubber, whose work is the chip's and not RM's.

use std::{ops::Range, time::Duration};

use super::{
    params::{Outcome, Params, Status},
    State,
};

/// ALL, CLEAN and WAIT_FB_PULL, as NVIDIA's driver sends them on every chip after it has written
/// through the window.
const WRITE_BACK: u32 = 0x31;

/// The scrub that is under way, or else the last.
#[derive(Default)]
pub(crate) struct Scrub {
    pub range: Range<u64>,
    pub left: Option<Duration>,
}

/// What the chip shows RM for one call, and what RM then wants of it.
#[derive(Default)]
pub(crate) struct MemorySystem {
    pub scrub: Scrub,
    pub hides_scrub: bool,
    pub evict_fails: bool,
    pub evicted: bool,
}

pub(super) fn evict_l2(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.expect_len(4)?;
    if p.u32(0) != WRITE_BACK {
        return Status::InvalidArgument.breach(format!(
            "the flags are {:#x}, but L2 is written back with {WRITE_BACK:#x}",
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
    let Scrub { range, left } = &state.memory_system.scrub;
    let millis = left.map_or(0, |left| left.as_micros().div_ceil(1000));
    p.set32s(0, &[left.is_none().into(), millis.try_into().unwrap_or(!0)]);
    p.set64s(8, &[range.start, range.end.saturating_sub(1)]);
    Ok(())
}
