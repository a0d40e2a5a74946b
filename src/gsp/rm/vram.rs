// SPDX-License-Identifier: GPL-2.0

//! What the firmware says of VRAM: which of it the host may touch, and whether it is being cleared.

use core::ops::Range;

use kernel::prelude::*;

use super::{Rm, Status};
use crate::abi::raw::{self, rm_control_id as id};

const RECORDS: [u32; 2] = [id::FB_GET_REMAPPED_ROWS, id::FB_GET_DYNAMIC_OFFLINED_PAGES];

/// VRAM under one boot of the firmware.
#[derive(Default)]
pub(crate) struct Map {
    /// What the firmware leaves to the host, unless it is in a hole.
    pub(crate) regions: KVec<Range<u64>>,
    /// Reserved regions, and retired pages.
    pub(crate) holes: KVec<Range<u64>>,
    pub(crate) has_ecc: bool,
    /// A faulty row or page is in use until the next reset.
    pub(crate) repair_pending: bool,
}

/// Long waits may lie between these controls, so each has a deadline of its own.
fn send(rm: &mut Rm<'_>, control: u32, params: &mut [u8]) -> Result<Status> {
    rm.deadline = rm.queue.fresh_deadline();
    rm.control(rm.internal.subdevice(), control, params)
}

/// Sends a control that only some boards have. `prepare` fills in its parameters.
fn ask<T: FromBytes + IntoBytes + Zeroable>(
    rm: &mut Rm<'_>,
    control: u32,
    prepare: impl FnOnce(&mut T),
) -> Result<Option<KBox<T>>> {
    let mut params = KBox::<T>::zeroed(GFP_KERNEL)?;
    prepare(&mut params);
    match send(rm, control, params.as_mut_bytes())? {
        Status(raw::RM_ERR_NOT_SUPPORTED) => Ok(None),
        // A healthy board may have no such record.
        Status(raw::RM_ERR_OBJECT_NOT_FOUND) if RECORDS.contains(&control) => Ok(None),
        status => status.into_result().map(|()| Some(params)),
    }
}

/// The entries of a table that are in use.
fn first<T>(table: &[T], count: u32) -> Result<&[T]> {
    table.get(..count as usize).ok_or(EIO)
}

impl Map {
    pub(crate) fn read(rm: &mut Rm<'_>, list: &raw::gsp_vram_regions) -> Result<Self> {
        let mut map = Self::default();
        for region in first(&list.regions, list.count)? {
            let is_free = region.reserved == 0 && region.is_protected == 0;
            let is_plain = region.supports_compression != 0 && region.supports_iso != 0;
            let list = match is_free && is_plain {
                true => &mut map.regions,
                false => &mut map.holes,
            };
            list.push(region.base..region.limit.saturating_add(1), GFP_KERNEL)?;
        }
        map.read_ecc_mode(rm)?;
        map.read_repairs(rm)?;
        map.read_dynamic_pages(rm)?;
        Ok(map)
    }

    /// Some units are protected whatever the mode, so it is on only if all are.
    fn read_ecc_mode(&mut self, rm: &mut Rm<'_>) -> Result {
        if let Some(status) = ask::<raw::rm_ecc_status>(rm, id::GPU_QUERY_ECC_STATUS, |_| ())? {
            let units = || status.units.iter().filter(|unit| unit.supported != 0);
            self.has_ecc = units().next().is_some() && units().all(|unit| unit.enabled != 0);
        }
        Ok(())
    }

    fn retire(&mut self, page: u64) -> Result {
        let size = u64::from(raw::RM_RETIRED_PAGE_SIZE);
        let start = page.saturating_mul(size);
        let hole = start..start.saturating_add(size);
        Ok(self.holes.push(hole, GFP_KERNEL)?)
    }

    fn read_repairs(&mut self, rm: &mut Rm<'_>) -> Result {
        if let Some(rows) = ask::<raw::rm_remapped_rows>(rm, id::FB_GET_REMAPPED_ROWS, |_| ())? {
            self.repair_pending = u32::from(rows.flags) & raw::RM_REMAP_PENDING != 0;
        }
        if let Some(list) = ask::<raw::rm_retired_pages>(rm, id::FB_GET_OFFLINED_PAGES, |_| ())? {
            let causes = u32::from(list.pending_causes) & raw::RM_RETIREMENT_PENDING;
            self.repair_pending |= list.pending != 0 || causes != 0;
            for page in first(&list.pages, list.count)? {
                // Leaving out both does not rest on our view of the mode.
                self.retire(page.with_ecc)?;
                self.retire(page.without_ecc)?;
            }
        }
        Ok(())
    }

    /// Those that have been retired since the firmware's boot.
    fn read_dynamic_pages(&mut self, rm: &mut Rm<'_>) -> Result {
        let mut next = 0;
        while next < raw::RM_OFFLINED_PAGES_MAX {
            let from = |list: &mut raw::rm_offlined_pages| list.first = next;
            let Some(list) = ask(rm, id::FB_GET_DYNAMIC_OFFLINED_PAGES, from)? else {
                return Ok(());
            };
            for page in first(&list.pages, list.count)? {
                self.retire(page.number)?;
            }
            if list.more == 0 {
                return Ok(());
            }
            next += u32::try_from(list.pages.len())?;
        }
        Err(EIO)
    }
}

/// Has L2 write all that it holds to the memory, and forget it.
pub(crate) fn evict_l2(rm: &mut Rm<'_>) -> Result {
    let mut flags = raw::RM_EVICT_L2_ALL | raw::RM_EVICT_L2_CLEAN | raw::RM_EVICT_L2_WAIT;
    send(rm, raw::RM_EVICT_L2, flags.as_mut_bytes())?.into_result()
}

/// Whether the firmware has finished its own scrub, if it tells.
pub(crate) fn scrubber_is_idle(rm: &mut Rm<'_>) -> Result<Option<bool>> {
    let status = ask::<[u32; 6]>(rm, raw::RM_GET_SCRUBBER_STATUS, |_| ())?;
    Ok(status.map(|words| words[0] == raw::RM_SCRUBBER_IDLE))
}
