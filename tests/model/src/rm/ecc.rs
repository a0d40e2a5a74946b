// SPDX-License-Identifier: GPL-2.0

//! The controls for the ECC setting, the ECC counters, and the statuses that ask for a reset.

use super::{
    equipment::Feature,
    faults::Faults,
    params::{Outcome, Params, Status},
    Board, BoardFault, State,
};

const UNITS: usize = 36;
const UNIT_SRAM: usize = 1;
const UNIT_DRAM: usize = 2;

#[derive(Clone, Copy, Default)]
struct Counts {
    sram_corrected: u64,
    dram_corrected: u64,
    dram_uncorrected: u64,
}

pub(super) struct Ecc {
    default: bool,
    stored: bool,
    live: bool,
    volatile: Counts,
    aggregate: Counts,
}

impl Ecc {
    pub fn new(board: &Board) -> Self {
        let default = board.equipment().ecc == Some(true);
        Self {
            default,
            stored: default,
            live: default,
            volatile: Counts::default(),
            aggregate: Counts {
                sram_corrected: 11,
                dram_corrected: 42,
                dram_uncorrected: 1,
            },
        }
    }

    /// Restarts the volatile counts. With ECC on they start above 0, so that clearing them can be
    /// tested.
    pub fn boot(&mut self) {
        self.volatile = Counts {
            sram_corrected: if self.live { 2 } else { 0 },
            dram_corrected: if self.live { 3 } else { 0 },
            dram_uncorrected: 0,
        };
    }

    pub fn reset(&mut self, faults: &Faults) {
        self.stored = self.stored(faults);
        self.live = self.stored;
    }

    fn stored(&self, faults: &Faults) -> bool {
        match faults.has(BoardFault::EccPending) {
            true => !self.live,
            false => self.stored,
        }
    }

    fn volatile(&self, faults: &Faults) -> Counts {
        Counts {
            dram_uncorrected: faults.sum(BoardFault::EccUncorrected),
            ..self.volatile
        }
    }

    pub fn is_live(&self) -> bool {
        self.live
    }
}

/// Reports the stored ECC setting. [`status`] reports the setting that is in force.
pub(super) fn configuration(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let stored = state.ecc.stored(&state.faults);
    p.set32s(0, &[stored.into(), state.ecc.default.into()]);
    Ok(())
}

pub(super) fn configure(state: &mut State, p: &mut Params<'_>) -> Outcome {
    state.ecc.stored = match p.u32(0) {
        0 => false,
        1 => true,
        other => {
            return Status::InvalidArgument.breach(format!(
                "the invalid ECC setting {other} would be stored on the board"
            ))
        }
    };
    state.faults.end(BoardFault::EccPending);
    Ok(())
}

pub(super) fn status(state: &mut State, p: &mut Params<'_>) -> Outcome {
    if p.u32(1448) != 0 || p.u64(1456) != 0 {
        return Status::InvalidArgument.breach("grRouteInfo is set, and can name a channel");
    }
    let (live, volatile) = (state.ecc.live, state.ecc.volatile(&state.faults));
    for index in 0..UNITS {
        let mut unit = p.element(0, 40, index);
        unit.clear();
        let (double, single) = match index {
            UNIT_SRAM => (0, volatile.sram_corrected),
            UNIT_DRAM => (volatile.dram_uncorrected, volatile.dram_corrected),
            _ => continue,
        };
        // The unit's enabled, scrub complete and supported flags.
        unit.set(0, &[live.into(), live.into(), 1]);
        unit.set64s(8, &[double, double, single, single]);
    }
    p.set(1440, &[state.faults.has(BoardFault::EccPoison).into(), 0]);
    Ok(())
}

/// Reports the errors since the boot. A board without ECC reports 0, as in [`aggregate_counts`].
pub(super) fn volatile_counts(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.clear();
    if !state.board.has(Feature::Ecc) {
        return Ok(());
    }
    let counts = state.ecc.volatile(&state.faults);
    p.set64s(0, &[counts.sram_corrected, 0, 0]);
    p.set64s(24, &[counts.dram_corrected, counts.dram_uncorrected]);
    Ok(())
}

pub(super) fn aggregate_counts(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.clear();
    if !state.board.has(Feature::Ecc) {
        return Ok(());
    }
    let (mut counts, faults) = (state.ecc.aggregate, &state.faults);
    counts.dram_corrected += faults.sum(BoardFault::LifetimeCorrected);
    counts.dram_corrected += faults.sum(BoardFault::LifetimeMillions) * 1_000_000;
    counts.dram_uncorrected += faults.sum(BoardFault::LifetimeUncorrected);
    p.set64(16, counts.sram_corrected);
    p.set64s(24, &[counts.dram_uncorrected, counts.dram_corrected]);
    if faults.has(BoardFault::SramThreshold) {
        // Report one more parity error than NVIDIA's return policy allows, all in the L2 cache.
        p.set64(0, 5);
        p.set64(48, 5);
        p.set8(88, true);
    }
    Ok(())
}

pub(super) fn clear(state: &mut State, p: &mut Params<'_>) -> Outcome {
    if p.u32(0) & 1 != 0 {
        state.ecc.volatile = Counts::default();
        state.faults.end(BoardFault::EccUncorrected);
    }
    if p.u32(0) & 2 != 0 {
        state.ecc.aggregate = Counts::default();
        state.faults.end(BoardFault::LifetimeCorrected);
        state.faults.end(BoardFault::LifetimeMillions);
        state.faults.end(BoardFault::LifetimeUncorrected);
    }
    Ok(())
}

pub(super) fn reset_required(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let causes = [BoardFault::ResetRequired, BoardFault::BusResetRequired];
    p.set8(0, causes.into_iter().any(|kind| state.faults.has(kind)));
    Ok(())
}

pub(super) fn drain_recommended(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set8(0, state.faults.has(BoardFault::DrainAndReset));
    Ok(())
}
