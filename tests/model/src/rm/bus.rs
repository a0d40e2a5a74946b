// SPDX-License-Identifier: GPL-2.0

//! The PCIe link: its speed, and counters that start above 0 so that clearing them shows.

use super::{
    params::{bits, Outcome, Params, Status},
    Board, State,
};

const LANE_ERRORS: usize = 11;

pub(super) struct Bus {
    generation: u32,
    /// The eight counters that have an index to read them and one to clear them.
    link_errors: [u32; 8],
    /// One for each `NV2080_CTRL_BUS_PEX_COUNTER_*` bit.
    counters: [u16; 31],
}

impl Bus {
    pub fn new(board: &Board) -> Self {
        Self {
            generation: board.pcie_generation(),
            link_errors: [4, 3, 2, 1, 7, 6, 0, 5],
            counters: std::array::from_fn(|bit| bit as u16 + 1),
        }
    }
}

/// Knows the indices that NVIDIA's driver leaves to the firmware.
pub(super) fn info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let best = state.board.pcie_generation() - 1;
    let bus = &mut state.bus;
    p.answer_list(|index| {
        let index = index as usize;
        Some(match index {
            // What the link can do, what it does, and what the GPU can do.
            0x14 | 0x2d => best << 12 | (bus.generation - 1) << 16 | best << 20,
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

/// Lane 3 has all the lane errors.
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
    if !(1..=state.board.pcie_generation()).contains(&generation) {
        return Err(Status::InvalidArgument.into());
    }
    state.bus.generation = generation;
    Ok(())
}
