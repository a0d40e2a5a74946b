// SPDX-License-Identifier: GPL-2.0

//! The controls that report repairs after memory errors. Turing retires pages, and later chips
//! remap rows.

use std::iter;

use super::{
    equipment::Feature,
    params::{Outcome, Params, Status},
    BoardFault, State,
};

/// A healthy board with ECC has had one uncorrected error. These are its time, its page and its
/// row.
const ERROR_TIME: u32 = 1_700_000_000;
const FIRST_PAGE: u64 = 0x1_2340;
const FIRST_ROW: u32 = 0x8000_1234;

const MOST_PAGES: usize = 64;
const MOST_ROWS: usize = 512;
const BANKS: usize = 640;
const SPARES_PER_BANK: usize = 8;

/// The codes for a double bit error as the cause of a retired page and of a remapped row.
const PAGE_SOURCE: u8 = 4;
const ROW_SOURCE: u8 = 3;
/// The code for single bit errors as the cause of a remapped row.
const CORRECTED_ROW_SOURCE: u8 = 2;

#[derive(Clone, Copy)]
struct Repair {
    time: u32,
    pending: bool,
    /// Whether the row lies in the one bank that the fault `bank-full` fills.
    crowded: bool,
    /// Whether corrected errors caused the repair.
    corrected: bool,
}

/// Returns the board's repairs, oldest first.
fn repairs(state: &State) -> Vec<Repair> {
    let old = Repair {
        time: ERROR_TIME,
        pending: false,
        crowded: false,
        corrected: false,
    };
    let rows = state.board.has(Feature::RowRemapping);
    let more = state.faults.all().flat_map(|held| {
        let (time, pending, crowded) = match (held.kind, rows) {
            (BoardFault::RetiredPages, false) | (BoardFault::OldRows, true) => {
                (ERROR_TIME, false, false)
            }
            (BoardFault::RecentPages, false)
            | (BoardFault::RemappedRows | BoardFault::CorrectedRows, true) => {
                (held.time, false, false)
            }
            (BoardFault::PagePending, false) | (BoardFault::RowPending, true) => {
                (held.time, true, false)
            }
            (BoardFault::BankFull, true) => (held.time, false, true),
            _ => return iter::repeat_n(old, 0),
        };
        let repair = Repair {
            time,
            pending,
            crowded,
            corrected: held.kind == BoardFault::CorrectedRows,
        };
        iter::repeat_n(repair, held.argument as usize)
    });
    let most = if rows { MOST_ROWS } else { MOST_PAGES };
    let first = state.board.has(Feature::Ecc).then_some(old);
    first.into_iter().chain(more).take(most).collect()
}

/// Returns the number of a repair's page with ECC on and with ECC off.
///
/// The check bits of GDDR memory lie among the data, so Turing's ECC mode moves each address.
fn page_numbers(state: &State, index: usize) -> [u64; 2] {
    let with_ecc = FIRST_PAGE + 0x10 * index as u64;
    let shift = 8 * u64::from(state.board.has(Feature::PageRetirement));
    [with_ecc, with_ecc + shift]
}

/// Returns the number of a repair's page in the ECC mode that is in force.
fn page(state: &State, index: usize) -> u64 {
    page_numbers(state, index)[usize::from(!state.ecc.is_live())]
}

/// Checks that NVIDIA's driver would ask for this list of retired pages on its internal client.
///
/// `memmgrGetBlackListPages_GM107` and `_GA100` ask only if the static info has
/// `bPageRetirementSupported`. The first sends Turing's control, and the second the later one.
pub(super) fn check_list_request(state: &State, is_turings: bool) -> Outcome {
    if !state.board.offlines_pages() {
        return Status::NotSupported
            .breach("retired pages were requested, but bPageRetirementSupported is not set");
    }
    if is_turings != state.board.has(Feature::PageRetirement) {
        return Status::NotSupported
            .breach("retired pages were requested with the control of another generation");
    }
    Ok(())
}

/// The pages that either of the two controls below lists.
pub(super) fn retired_pages(state: &State) -> impl Iterator<Item = u64> + '_ {
    let for_good = state.board.has(Feature::PageRetirement);
    let offlines = state.board.offlines_pages();
    let record = repairs(state).into_iter().enumerate();
    record
        .filter(move |(_, repair)| for_good || offlines && repair.pending)
        .map(|(index, _)| page(state, index))
}

pub(super) fn is_pending(state: &State) -> bool {
    let repairs_any =
        state.board.has(Feature::PageRetirement) || state.board.has(Feature::RowRemapping);
    repairs_any && repairs(state).iter().any(|repair| repair.pending)
}

pub(super) fn offlined_pages(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let pages = repairs(state);
    p.clear();
    for (index, repair) in pages.iter().enumerate() {
        let mut entry = p.element(0, 32, index);
        entry.set64s(0, &page_numbers(state, index));
        entry.set32s(
            20,
            &[PAGE_SOURCE.into(), repair.pending.into(), repair.time],
        );
    }
    p.set32(2048, pages.len() as u32);
    // Set both the old pending flag and the new flag's bit for double bit errors.
    let pending = u8::from(pages.iter().any(|repair| repair.pending));
    p.set(2052, &[pending, pending << 1]);
    Ok(())
}

/// Lists the pages that are out of use until a reset completes their repair.
pub(super) fn dynamic_offlined_pages(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let offlines = state.board.offlines_pages();
    let record = repairs(state).into_iter().enumerate();
    let mut pending = record
        .filter(|(_, repair)| offlines && repair.pending)
        .skip(p.u32(1028) as usize);
    let mut count = 0;
    for (index, _) in pending.by_ref().take(MOST_PAGES) {
        let mut entry = p.element(0, 16, count);
        entry.set64(0, page(state, index));
        entry.set8(8, PAGE_SOURCE);
        count += 1;
    }
    p.set32(1024, count as u32);
    p.set8(1032, pending.next().is_some());
    Ok(())
}

pub(super) fn remapped_rows(state: &mut State, p: &mut Params<'_>) -> Outcome {
    if state.faults.has(BoardFault::NoRemapRecord) {
        return Err(Status::NotFound.into());
    }
    let rows = repairs(state);
    let pending = rows.iter().any(|repair| repair.pending);
    // NVIDIA's return policy also counts the 512th remapping as a failure.
    let failed = state.faults.has(BoardFault::RowRemapFailed) || rows.len() == MOST_ROWS;
    p.clear();
    p.set32(0, rows.len() as u32);
    p.set8(4, u8::from(pending) | u8::from(failed) << 1);
    for (index, repair) in rows.iter().enumerate() {
        let mut entry = p.element(8, 12, index);
        entry.set32s(0, &[FIRST_ROW + index as u32, repair.time]);
        let source = match repair.corrected {
            true => CORRECTED_ROW_SOURCE,
            false => ROW_SOURCE,
        };
        // The partition and the sublocation come first.
        entry.set(8, &[2, 1, source, repair.pending.into()]);
    }
    Ok(())
}

/// Reports how many banks have used none, one, several, all but one, and all of their spare rows.
pub(super) fn remapper_histogram(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let rows = repairs(state);
    let crowded = rows.iter().filter(|repair| repair.crowded).count();
    let single = rows.len() - crowded;
    let mut banks = [BANKS - 1 - single, single, 0, 0, 0];
    banks[match crowded {
        0 | 1 => crowded,
        SPARES_PER_BANK.. => 4,
        _ => 2 + usize::from(crowded == SPARES_PER_BANK - 1),
    }] += 1;
    p.set32s(0, &banks.map(|count| count as u32));
    Ok(())
}
