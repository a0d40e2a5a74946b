// SPDX-License-Identifier: GPL-2.0

//! The firmware's controls for VRAM: which parts the host may touch, the L2 cache, the scrubber
//! and the fill.

mod free;

pub(crate) use free::{FreeRange, FreeSpace};

use core::ops::Range;

use kernel::prelude::*;
use zerocopy::FromZeros;

use super::{Rm, Status};
use crate::{
    abi::raw::{self, rm_control_id as id},
    gpu::Gpu,
};

/// The outcome of asking the firmware for the pages of VRAM that it has retired as faulty.
#[derive(Clone, Copy, Default)]
pub(crate) enum RetiredPages {
    /// The board retires no pages, so the firmware was not asked.
    #[default]
    NotAsked,
    Listed,
    Refused,
}

/// The layout of VRAM during one boot of the firmware.
#[derive(Default)]
pub(crate) struct Map {
    /// The regions that are neither reserved nor protected.
    regions: KVec<Range<u64>>,
    /// The other regions, and the retired pages.
    holes: KVec<Range<u64>>,
    pub(crate) has_ecc: bool,
    /// A faulty row or page stays in use until the next reset.
    pub(crate) repair_pending: bool,
    pub(crate) retired_pages: RetiredPages,
}

/// Sends a control with a fresh timeout, because a wipe may wait a long time between its controls.
fn send(rm: &mut Rm<'_>, control: u32, params: &mut [u8]) -> Result<Status> {
    rm.deadline = rm.queue.fresh_deadline().killable();
    rm.control(rm.internal.subdevice(), control, params)
}

/// Sends a control whose parameters `prepare` fills in. The inner error is the firmware's refusal.
fn ask<T: FromBytes + IntoBytes + Zeroable>(
    rm: &mut Rm<'_>,
    control: u32,
    prepare: impl FnOnce(&mut T),
) -> Result<Result<KBox<T>, Status>> {
    let mut params = KBox::<T>::zeroed(GFP_KERNEL)?;
    prepare(&mut params);
    let status = send(rm, control, params.as_mut_bytes())?;
    Ok(status.is_ok().then_some(params).ok_or(status))
}

/// Returns the entries of a table that are in use.
fn first<T>(table: &[T], count: u32) -> Result<&[T]> {
    table.get(..count as usize).ok_or(EIO)
}

/// Returns the addresses of each region, and whether the region is free.
fn regions(info: &raw::gsp_static_info) -> Result<impl Iterator<Item = (Range<u64>, bool)> + '_> {
    let list = &info.vram_regions;
    Ok(first(&list.regions, list.count)?.iter().map(|region| {
        let is_free = region.reserved == 0 && region.is_protected == 0;
        (region.base..region.limit.saturating_add(1), is_free)
    }))
}

impl Map {
    /// Reads the map of the running firmware, whose static info is `info`.
    pub(crate) fn read(rm: &mut Rm<'_>, gpu: &Gpu, info: &raw::gsp_static_info) -> Result<Self> {
        let mut map = Self::default();
        for (range, is_free) in regions(info)? {
            match is_free {
                true => map.regions.push(range, GFP_KERNEL)?,
                false => map.holes.push(range, GFP_KERNEL)?,
            }
        }
        map.read_ecc_mode(rm)?;
        if let Ok(rows) = ask::<raw::rm_remapped_rows>(rm, id::FB_GET_REMAPPED_ROWS, |_| ())? {
            map.repair_pending = u32::from(rows.flags) & raw::RM_REMAP_PENDING != 0;
        }
        // NVIDIA's driver asks under the same conditions, and also continues if the firmware
        // refuses.
        if info.retires_pages != 0 {
            map.retired_pages = match gpu.family().remaps_rows {
                true => map.read_offlined_pages(rm)?,
                false => map.read_retired_pages(rm)?,
            };
        }
        Ok(map)
    }

    /// Returns the part of VRAM that the host may touch.
    pub(crate) fn free(&self) -> FreeSpace<'_> {
        FreeSpace::new(&self.regions, &self.holes)
    }

    /// Returns whether both maps have the same free addresses, for the same memory cells.
    pub(crate) fn is_same_as(&self, other: &Self) -> bool {
        // ECC may store its check bits among the data, so changing the mode moves every address.
        self.has_ecc == other.has_ecc && self.free().pieces().eq(other.free().pieces())
    }

    fn read_ecc_mode(&mut self, rm: &mut Rm<'_>) -> Result {
        match ask::<raw::rm_ecc_status>(rm, id::GPU_QUERY_ECC_STATUS, |_| ())? {
            Ok(status) => {
                // Some units are protected in either mode, so ECC is on only if all of them are.
                let units = || status.units.iter().filter(|unit| unit.supported != 0);
                self.has_ecc = units().next().is_some() && units().all(|unit| unit.enabled != 0);
                Ok(())
            }
            Err(Status(raw::RM_ERR_NOT_SUPPORTED)) => Ok(()),
            Err(status) => status.into_result(),
        }
    }

    fn retire(&mut self, page: u64) -> Result {
        let size = u64::from(raw::RM_RETIRED_PAGE_SIZE);
        let start = page.saturating_mul(size);
        let hole = start..start.saturating_add(size);
        Ok(self.holes.push(hole, GFP_KERNEL)?)
    }

    /// Reads the retired pages on Turing, which lists each page's address for both ECC modes.
    fn read_retired_pages(&mut self, rm: &mut Rm<'_>) -> Result<RetiredPages> {
        let Ok(list) = ask::<raw::rm_retired_pages>(rm, id::FB_GET_OFFLINED_PAGES, |_| ())? else {
            return Ok(RetiredPages::Refused);
        };
        let causes = u32::from(list.pending_causes) & raw::RM_RETIREMENT_PENDING;
        self.repair_pending |= list.pending != 0 || causes != 0;
        for page in first(&list.pages, list.count)? {
            // The address for the other mode is a good page, which may hold a tenant's data.
            self.retire(match self.has_ecc {
                true => page.with_ecc,
                false => page.without_ecc,
            })?;
        }
        Ok(RetiredPages::Listed)
    }

    /// Reads the retired pages on chips after Turing, which return the list in several parts.
    fn read_offlined_pages(&mut self, rm: &mut Rm<'_>) -> Result<RetiredPages> {
        let mut next = 0;
        while next < raw::RM_OFFLINED_PAGES_MAX {
            let from = |list: &mut raw::rm_offlined_pages| list.first = next;
            let list = match ask(rm, id::FB_GET_DYNAMIC_OFFLINED_PAGES, from)? {
                Ok(list) => list,
                // A healthy board may have no list at all.
                Err(Status(raw::RM_ERR_OBJECT_NOT_FOUND)) => break,
                Err(_) => return Ok(RetiredPages::Refused),
            };
            for page in first(&list.pages, list.count)? {
                self.retire(page.number)?;
            }
            if list.more == 0 {
                break;
            }
            next += u32::try_from(list.pages.len())?;
        }
        Ok(RetiredPages::Listed)
    }
}

/// Makes the L2 cache write all of its contents to the memory, and then drop them.
pub(crate) fn evict_l2(rm: &mut Rm<'_>) -> Result {
    let mut flags = raw::RM_EVICT_L2_ALL | raw::RM_EVICT_L2_CLEAN | raw::RM_EVICT_L2_WAIT;
    send(rm, raw::RM_EVICT_L2, flags.as_mut_bytes())?.into_result()
}

/// Returns whether the firmware has finished its own scrub, or `None` if it refuses to say.
pub(crate) fn scrubber_is_idle(rm: &mut Rm<'_>) -> Result<Option<bool>> {
    let status = ask::<[u32; 6]>(rm, raw::RM_GET_SCRUBBER_STATUS, |_| ())?;
    Ok(status.ok().map(|words| words[0] == raw::RM_SCRUBBER_IDLE))
}

/// Makes the firmware, whose static info is `info`, write zeros over `chunk`.
///
/// The firmware checks no bounds, and would overwrite itself if it were asked to. This function is
/// therefore the only sender of the control.
///
/// # Errors
///
/// `EOPNOTSUPP` if the firmware has no fill, `EAGAIN` if it asks for a retry, and `ERANGE` if
/// `chunk` comes from the map of an earlier boot and is no longer free.
pub(crate) fn fill(rm: &mut Rm<'_>, info: &raw::gsp_static_info, chunk: FreeRange<'_>) -> Result {
    let Range { start, end } = chunk.range();
    if !regions(info)?
        .any(|(region, is_free)| is_free && region.start <= start && end <= region.end)
    {
        return Err(ERANGE);
    }
    let mut params = raw::rm_fill {
        address: start,
        surface_size: chunk.size(),
        aperture: raw::RM_APERTURE_VRAM,
        caching: raw::RM_UNCACHED,
        size: chunk.size(),
        operation: raw::RM_TRANSFER_FILL,
        ..FromZeros::new_zeroed()
    };
    send(rm, raw::RM_TRANSFER, params.as_mut_bytes())?.into_result()
}
