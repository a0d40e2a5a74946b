// SPDX-License-Identifier: GPL-2.0

//! The controls for the PCIe link's speed, width and counters.

use super::{
    equipment::Equipment,
    faults::Faults,
    params::{bits, Outcome, Params, Status},
    Board, BoardFault, State,
};
use crate::{Chip, Family};

const LANE_ERRORS: usize = 11;
/// The `NV2080_CTRL_BUS_PEX_COUNTER_*` bits that count power states. The other bits count errors.
const HARMLESS: u32 = 0x6c1f_8000;

/// The PCIe properties of a board that appear in its configuration space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PcieInfo {
    pub best: Link,
    pub now: Link,
    pub virtual_functions: u16,
}

impl PcieInfo {
    /// Returns the properties of a healthy board.
    pub(crate) fn of(chip: Chip) -> Self {
        let fitted = Equipment::of(chip);
        let best = Link {
            generation: match chip.family() {
                Family::Tu10x | Family::Tu11x => 3,
                Family::Ga100 | Family::Ga10x | Family::Ada => 4,
                Family::Hopper | Family::Gb10x | Family::Gb20x => 5,
            },
            lanes: fitted.lanes,
        };
        Self {
            best,
            now: Link {
                lanes: fitted.lanes - fitted.unwired_lanes,
                ..best
            },
            virtual_functions: fitted.virtual_functions,
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Link {
    pub generation: u32,
    pub lanes: u32,
}

pub(super) struct Bus {
    /// The PCIe generation that the driver last asked for.
    target: u32,
    /// The eight error counters of `BUS_GET_INFO`. Each has one index that reads it and one that
    /// clears it.
    link_errors: [u32; 8],
    /// One counter for each `NV2080_CTRL_BUS_PEX_COUNTER_*` bit.
    counters: [u16; 31],
}

impl Bus {
    pub fn new(board: &Board, faults: &Faults) -> Self {
        let mut bus = Self {
            target: PcieInfo::of(board.chip).best.generation,
            link_errors: [0; 8],
            counters: [0; 31],
        };
        bus.count(faults);
        bus
    }

    /// Sets the counters from the faults. Each gets a different value, so a test notices if the
    /// driver reads the wrong counter.
    pub fn count(&mut self, faults: &Faults) {
        let errors = faults.has(BoardFault::LinkErrors);
        self.link_errors = [4, 3, 2, 1, 7, 6, 0, 5].map(|count| count * u32::from(errors));
        if faults.has(BoardFault::LinkNoise) {
            // The line code, CRC and correctable errors that a working RTX 3060 reported.
            for (index, count) in [(0, 3724), (1, 59), (4, 65_535)] {
                self.link_errors[index] = count;
            }
        }
        self.counters = std::array::from_fn(|bit| {
            (bit as u16 + 1) * u16::from(errors || HARMLESS >> bit & 1 != 0)
        });
    }
}

/// Returns a speed or width of at most `most`, lowered by the faults of one kind.
fn limited_by_faults(state: &State, kind: BoardFault, most: u32) -> u32 {
    state.faults.arguments(kind).fold(most, u32::min).max(1)
}

pub(super) fn express(state: &State) -> PcieInfo {
    let healthy = PcieInfo::of(state.board.chip);
    let target = limited_by_faults(state, BoardFault::LinkCapped, state.bus.target);
    PcieInfo {
        now: Link {
            generation: limited_by_faults(state, BoardFault::LinkSlow, target),
            // The number of lanes is always a power of two.
            lanes: 1 << limited_by_faults(state, BoardFault::LinkNarrow, healthy.now.lanes).ilog2(),
        },
        ..healthy
    }
}

/// Answers `BUS_GET_INFO` for the indices that NVIDIA's driver passes on to the firmware.
pub(super) fn info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let PcieInfo { best, now, .. } = express(state);
    let link = limited_by_faults(state, BoardFault::LinkCapped, best.generation) - 1;
    let (best, now) = (best.generation - 1, now.generation - 1);
    let bus = &mut state.bus;
    p.answer_list(|index| {
        let index = index as usize;
        Some(match index {
            // The link's highest generation, its current generation, and the GPU's highest
            // generation.
            0x14 | 0x2d => link << 12 | now << 16 | best << 20,
            0x18..=0x1b => 0,
            0x1c..=0x1f => bus.link_errors[index - 0x1c],
            0x20..=0x23 => std::mem::take(&mut bus.link_errors[index - 0x20]),
            0x24..=0x27 => bus.link_errors[index - 0x20],
            0x28..=0x2b => std::mem::take(&mut bus.link_errors[index - 0x24]),
            _ => return None,
        })
    })
}

pub(super) fn counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let mask = p.u32(0);
    let asked = |bit: usize| state.bus.counters[bit] * (mask >> bit & 1) as u16;
    p.set32(4, asked(21).into());
    p.set16(8, asked(22));
    p.set(10, &[23, 24, 25].map(|bit| asked(bit) as u8));
    for bit in 0..31 {
        p.set16(14 + 2 * bit, asked(bit));
    }
    Ok(())
}

/// Reports the errors of each lane. The model puts all of them on lane 3.
pub(super) fn lane_counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let errors = state.bus.counters[LANE_ERRORS] as u8;
    p.clear();
    p.set16(0, u16::from(errors > 0) << 3);
    p.set8(2 + 3, errors);
    Ok(())
}

pub(super) fn traffic(_: &mut State, p: &mut Params<'_>) -> Outcome {
    for bit in bits(p.u32(0) & 0x7f) {
        p.set32(4 + 4 * bit, 1_000_000 >> bit);
    }
    Ok(())
}

pub(super) fn clear_counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for bit in bits(p.u32(0) & 0x7fff_ffff) {
        state.bus.counters[bit] = 0;
    }
    Ok(())
}

pub(super) fn set_speed(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let generation = p.u32(0);
    if !(1..=express(state).best.generation).contains(&generation) {
        return Err(Status::InvalidArgument.into());
    }
    state.bus.target = generation;
    Ok(())
}
