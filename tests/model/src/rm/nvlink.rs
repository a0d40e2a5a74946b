// SPDX-License-Identifier: GPL-2.0

//! NVLink and the chip-to-chip link.

use super::{
    params::{bits, Outcome, Params, Status},
    Board, State,
};

/// The slots that NVIDIA's structures have for links, and for the wider counters of one link.
const SLOTS: usize = 64;
const V2_COUNTERS: usize = 28;

struct Link {
    counters: [u64; 32],
    injected: u8,
}

pub(super) struct Links(Vec<Link>);

impl Links {
    /// Counter `c` of link `l` starts at `1000 * (l + 1) + c`.
    pub fn new(board: &Board) -> Self {
        let link = |link: usize| Link {
            counters: std::array::from_fn(|counter| (1000 * (link + 1) + counter) as u64),
            injected: 0,
        };
        Self((0..board.nvlinks()).map(link).collect())
    }

    /// The links in a mask, all of which must exist.
    fn select(&mut self, mask: u64) -> Outcome<impl Iterator<Item = (usize, &mut Link)>> {
        if mask >> self.0.len() != 0 {
            return Err(Status::InvalidArgument.into());
        }
        let links = self.0.iter_mut().enumerate();
        Ok(links.filter(move |(id, _)| mask >> id & 1 != 0))
    }
}

pub(super) fn c2c_info(_: &mut State, p: &mut Params<'_>) -> Outcome {
    // Up, with 10 links of 10, to a CPU.
    p.set8(0, true);
    p.set32s(4, &[10, 10, 0x3ff, 44_712, 9, 1]);
    Ok(())
}

pub(super) fn platform_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set(0, &state.board.uuid().map(|byte| !byte));
    p.set_text(16, 16, "1820425190001");
    p.set(32, &[9, 8, 1, 1, (state.board.serial % 8) as u8]);
    Ok(())
}

/// Describes those of the links asked for that exist.
pub(super) fn link_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(8, 156_250);
    for id in bits(p.u64(0)).filter(|&id| id < state.links.0.len()) {
        let mut link = p.element(16, 56, id);
        link.clear();
        // Four lanes to a peer, active.
        link.set(0, &[0, 1, 0, 4]);
        link.set32(4, 3);
        link.set32s(20, &[1_562_500, 50_000, 1_562, 24_414_062]);
    }
    Ok(())
}

pub(super) fn counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let wanted = p.u32(0);
    for (id, link) in state.links.select(p.u64(8))? {
        let mut values = p.element(16, 264, id);
        values.clear();
        for counter in bits(wanted) {
            values.set64(8 + 8 * counter, link.counters[counter]);
        }
    }
    Ok(())
}

/// The values come packed, in the order of their bits. Only the first 32 counters ever count.
pub(super) fn counters_v2(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let high = bits(p.u64(16)).map(|bit| bit + 64);
    let wanted: Vec<usize> = bits(p.u64(8)).chain(high).collect();
    if wanted.len() > V2_COUNTERS {
        return Err(Status::InvalidArgument.into());
    }
    for (id, link) in state.links.select(p.u64(0))? {
        for (slot, &counter) in wanted.iter().enumerate() {
            let value = link.counters.get(counter).copied().unwrap_or(0);
            p.element(24, 16, id * V2_COUNTERS + slot)
                .set64s(0, &[0, value]);
        }
    }
    Ok(())
}

pub(super) fn fatal_errors(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let id = p.count(0, SLOTS - 1)?;
    let link = state.links.0.get(id).ok_or(Status::InvalidArgument)?;
    p.set64(8, u64::MAX >> 1);
    p.set(16, &[0; 63]);
    p.set8(16, link.injected);
    Ok(())
}

pub(super) fn ecc_errors(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (id, _) in state.links.select(p.u32(0).into())? {
        let mut link = p.element(4, 56, id);
        link.clear();
        for lane in 0..4 {
            link.set32s(12 * lane, &[1, (4 * id + lane) as u32]);
        }
    }
    Ok(())
}

pub(super) fn clear_counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (_, link) in state.links.select(p.u64(8))? {
        for counter in bits(p.u32(0)) {
            link.counters[counter] = 0;
        }
    }
    Ok(())
}

/// Whatever its kind, the error shows as the link's first fatal count.
pub(super) fn inject_error(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (_, link) in state.links.select(p.u64(0))? {
        link.injected = link.injected.saturating_add(1);
    }
    Ok(())
}
