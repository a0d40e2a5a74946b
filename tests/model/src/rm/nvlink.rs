// SPDX-License-Identifier: GPL-2.0

//! The controls for the state and the counters of NVLink and of the chip-to-chip link.

use super::{
    equipment::Feature,
    faults::Faults,
    link_setup::connected_links,
    params::{bits, Outcome, Params, Status},
    Board, BoardFault, State,
};

/// The number of links in NVIDIA's structures. `V2_COUNTERS` is the number of counters for each
/// link.
const SLOTS: usize = 64;
const V2_COUNTERS: usize = 28;
/// The masks of the counters that count traffic, and of those that count errors.
const TRAFFIC: u32 = 0xf;
const ERRORS: u32 = 0x1fff_0f00;

/// `NV2080_CTRL_NVLINK_STATUS_LINK_STATE_*`, and the state of a sublink that is off.
const INIT: u32 = 0;
const ACTIVE: u32 = 3;
const FAULT: u32 = 4;
const SUBLINK_OFF: u32 = 7;

#[derive(Clone, Default)]
struct Link {
    counters: [u64; 32],
    injected: u8,
}

pub(super) struct Links(Vec<Link>);

impl Links {
    pub fn new(board: &Board, faults: &Faults) -> Self {
        let mut links = Self(vec![Link::default(); board.equipment().nvlinks]);
        links.count(board, faults);
        links
    }

    /// Sets the counters from the faults. Counter `c` of link `l` is `1000 * (l + 1) + c` if it has
    /// anything to count, and otherwise 0.
    pub fn count(&mut self, board: &Board, faults: &Faults) {
        for (id, link) in self.0.iter_mut().enumerate() {
            let mut counting = 0;
            if connected_links(board, faults) >> id & 1 != 0 {
                counting |= TRAFFIC;
            }
            if link_has_fault(faults, BoardFault::NvlinkErrors, id) {
                counting |= ERRORS;
            }
            link.counters = [0; 32];
            for counter in bits(counting) {
                link.counters[counter] = (1000 * (id + 1) + counter) as u64;
            }
        }
    }
}

/// Returns the links in a mask. Fails unless all of them are enabled.
fn select(state: &mut State, mask: u64) -> Outcome<impl Iterator<Item = (usize, &mut Link)>> {
    if mask & !state.link_setup.enabled() != 0 {
        return Err(Status::InvalidArgument.into());
    }
    if state.faults.sum(BoardFault::NvlinkAllDown) > 0 {
        return Err(Status::InvalidState.into());
    }
    let links = state.links.0.iter_mut().enumerate();
    Ok(links.filter(move |(id, _)| mask >> id & 1 != 0))
}

fn link_has_fault(faults: &Faults, kind: BoardFault, id: usize) -> bool {
    faults.arguments(kind).any(|link| link as usize == id)
}

fn is_down(faults: &Faults, id: usize) -> bool {
    faults.has(BoardFault::NvlinkAllDown)
        || link_has_fault(faults, BoardFault::NvlinkDown, id)
        || link_has_fault(faults, BoardFault::NvlinkStuck, id)
}

/// Converts a counter's number in `NVLINK_GET_COUNTERS_V2` to its number in `NVLINK_GET_COUNTERS`.
fn first_version(counter: usize) -> Option<usize> {
    Some(match counter {
        0..=3 => counter,
        // Each lane's ECC errors, and its CRC errors.
        4..=7 => counter + 4,
        8..=15 => counter + 9,
        // Recoveries, replays in each direction, and masked and flit CRC errors.
        16..=20 => [26, 25, 27, 28, 16][counter - 16],
        _ => return None,
    })
}

pub(super) fn c2c_info(_: &mut State, p: &mut Params<'_>) -> Outcome {
    // The connection is up, uses all 10 links, and leads to a CPU.
    p.set8(0, true);
    p.set32s(4, &[10, 10, 0x3ff, 44_712, 9, 1]);
    Ok(())
}

pub(super) fn platform_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.clear();
    // On a board outside a rack the control succeeds, with empty fields.
    if !state.board.has(Feature::Rack) {
        return Ok(());
    }
    p.set(0, &state.board.uuid().map(|byte| !byte));
    p.set_text(16, 16, "1820425190001");
    p.set(32, &[9, 8, 1, 1, (state.board.serial % 8) as u8]);
    Ok(())
}

pub(super) fn link_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    state.link_setup.check_query(p.u64(0))?;
    p.set32(8, 156_250);
    for id in bits(p.u64(0)) {
        let mut link = p.element(16, 56, id);
        link.clear();
        let connected = connected_links(&state.board, &state.faults) >> id & 1 != 0;
        // Whether the link is connected to a peer, and its width of four lanes.
        link.set(0, &[0, connected.into(), 0, 4]);
        let states = match (connected, is_down(&state.faults, id)) {
            (_, true) => [FAULT, SUBLINK_OFF, SUBLINK_OFF],
            (false, _) => [INIT, SUBLINK_OFF, SUBLINK_OFF],
            (true, _) => [ACTIVE, 0, 0],
        };
        link.set32s(4, &states);
        link.set32s(20, &[1_562_500, 50_000, 1_562, 24_414_062]);
    }
    Ok(())
}

pub(super) fn counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let wanted = p.u32(0);
    for (id, link) in select(state, p.u64(8))? {
        let mut values = p.element(16, 264, id);
        values.clear();
        for counter in bits(wanted) {
            values.set64(8 + 8 * counter, link.counters[counter]);
        }
    }
    Ok(())
}

/// Answers `NVLINK_GET_COUNTERS_V2`, which packs the requested values in the order of their bits.
pub(super) fn counters_v2(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let high = bits(p.u64(16)).map(|bit| bit + 64);
    let wanted: Vec<usize> = bits(p.u64(8)).chain(high).collect();
    if wanted.len() > V2_COUNTERS {
        return Err(Status::InvalidArgument.into());
    }
    for (id, link) in select(state, p.u64(0))? {
        for (slot, &counter) in wanted.iter().enumerate() {
            let value = first_version(counter).map_or(0, |same| link.counters[same]);
            p.element(24, 16, id * V2_COUNTERS + slot)
                .set64s(0, &[0, value]);
        }
    }
    Ok(())
}

pub(super) fn fatal_errors(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let id = p.count(0, SLOTS - 1)?;
    let injected: u8 = select(state, 1 << id)?.map(|(_, link)| link.injected).sum();
    if state.faults.has(BoardFault::NoNvlinkRecord) {
        return Err(Status::NotSupported.into());
    }
    let recorded = link_has_fault(&state.faults, BoardFault::NvlinkFatal, id);
    p.set64(8, u64::MAX >> 1);
    p.set(16, &[0; 63]);
    p.set8(16, injected.saturating_add(recorded.into()));
    Ok(())
}

pub(super) fn ecc_errors(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (id, link) in select(state, p.u32(0).into())? {
        let mut errors = p.element(4, 56, id);
        errors.clear();
        for lane in 0..4 {
            errors.set32s(12 * lane, &[1, link.counters[8 + lane] as u32]);
        }
    }
    Ok(())
}

pub(super) fn clear_counters(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (_, link) in select(state, p.u64(8))? {
        for counter in bits(p.u32(0)) {
            link.counters[counter] = 0;
        }
    }
    Ok(())
}

/// Injects an error. Any kind of error adds to the link's first fatal error count.
pub(super) fn inject_error(state: &mut State, p: &mut Params<'_>) -> Outcome {
    for (_, link) in select(state, p.u64(0))? {
        link.injected = link.injected.saturating_add(1);
    }
    Ok(())
}
