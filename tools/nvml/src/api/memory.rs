// SPDX-License-Identifier: GPL-2.0 OR MIT

//! VRAM: its size, its errors and its repairs.

use super::narrow;
use crate::abi::*;
use crate::error::{Error, Result};
use crate::ffi::{export, Array, Place, Versioned};
use crate::gpu::Gpu;
use nvgsp::memory::{Cause, Page};
use nvgsp::Device;

/// Fails with `NotSupported` if ECC is off, because NVML reports no error counts in that case.
fn require_ecc(gpu: &Gpu) -> Result<()> {
    let active = gpu.query(Device::ecc_active)?;
    active.then_some(()).ok_or(Error::NotSupported)
}

/// Returns the number of ECC errors at `location`, or at all locations if that is `None`.
pub fn ecc_errors(gpu: &Gpu, kind: u32, span: u32, location: Option<u32>) -> Result<u64> {
    let valid = matches!(
        kind,
        MEMORY_ERROR_TYPE_CORRECTED | MEMORY_ERROR_TYPE_UNCORRECTED
    ) && matches!(span, VOLATILE_ECC | AGGREGATE_ECC)
        && location < Some(MEMORY_LOCATION_COUNT);
    if !valid {
        return Err(Error::InvalidArgument);
    }
    require_ecc(gpu)?;
    let counts = match span {
        VOLATILE_ECC => gpu.query(Device::ecc_volatile)?,
        _ => gpu.query(Device::ecc_aggregate)?.counts,
    };
    let (dram, sram) = match kind {
        MEMORY_ERROR_TYPE_CORRECTED => (counts.dram_corrected, counts.sram_corrected),
        _ => (counts.dram_uncorrected, counts.sram_uncorrected()),
    };
    match location {
        None => Ok(dram.saturating_add(sram)),
        Some(MEMORY_LOCATION_DRAM) => Ok(dram),
        Some(MEMORY_LOCATION_SRAM) => Ok(sram),
        Some(_) => Err(Error::NotSupported),
    }
}

/// Returns the pages that were retired for `cause`, and sets `count` to their number. Fails with
/// `InsufficientSize`, after setting `count`, if its old value was smaller.
fn retired_pages(gpu: &Gpu, cause: u32, count: &Place<u32>) -> Result<Vec<Page>> {
    let cause = match cause {
        PAGE_RETIREMENT_CAUSE_MULTIPLE_SINGLE_BIT_ECC_ERRORS => Cause::Correctable,
        PAGE_RETIREMENT_CAUSE_DOUBLE_BIT_ECC_ERROR => Cause::Uncorrectable,
        _ => return Err(Error::InvalidArgument),
    };
    let mut pages = gpu.query(Device::retired_pages)?.pages;
    pages.retain(|page| page.cause == cause);
    let room = count.get() as usize;
    count.set(narrow(pages.len())?)?;
    (pages.len() <= room)
        .then_some(pages)
        .ok_or(Error::InsufficientSize)
}

export! {
    fn nvmlDeviceGetMemoryInfo(gpu: Gpu, memory: Place<Memory>) {
        let total = gpu.read_attribute(nvgsp::Gpu::vram_size)?;
        memory.set(Memory { total, free: total, used: 0 })
    }

    fn nvmlDeviceGetMemoryInfo_v2(gpu: Gpu, memory: Versioned<MemoryV2>) {
        let (version, total) = (MemoryV2::VERSION, gpu.read_attribute(nvgsp::Gpu::vram_size)?);
        memory.0.set(MemoryV2 { version, total, reserved: 0, free: total, used: 0 })
    }

    fn nvmlDeviceGetMemoryBusWidth(gpu: Gpu, bits: Place<u32>) {
        bits.set(gpu.query(Device::memory_bus_width)?)
    }

    fn nvmlDeviceGetEccMode(gpu: Gpu, current: Place<u32>, pending: Place<u32>) {
        let stored = gpu.query(Device::ecc_configuration)?;
        current.set(gpu.query(Device::ecc_active)?.into())?;
        pending.set(stored.configured.into())
    }

    fn nvmlDeviceGetDefaultEccMode(gpu: Gpu, mode: Place<u32>) {
        mode.set(gpu.query(Device::ecc_configuration)?.default.into())
    }

    fn nvmlDeviceGetTotalEccErrors(gpu: Gpu, kind: u32, span: u32, count: Place<u64>) {
        count.set(ecc_errors(&gpu, kind, span, None)?)
    }

    fn nvmlDeviceGetMemoryErrorCounter(
        gpu: Gpu,
        kind: u32,
        span: u32,
        location: u32,
        count: Place<u64>,
    ) {
        count.set(ecc_errors(&gpu, kind, span, Some(location))?)
    }

    fn nvmlDeviceGetSramEccErrorStatus(gpu: Gpu, status: Versioned<SramErrors>) {
        // Fail here on a GPU without ECC, whose firmware would report counts of zero.
        gpu.query(Device::ecc_active)?;
        let volatile = gpu.query(Device::ecc_volatile)?;
        let life = gpu.query(Device::ecc_aggregate)?;
        status.0.set(SramErrors {
            version: SramErrors::VERSION,
            aggregate_unc_parity: life.counts.sram_uncorrected_parity,
            aggregate_unc_sec_ded: life.counts.sram_uncorrected_secded,
            aggregate_cor: life.counts.sram_corrected,
            volatile_unc_parity: volatile.sram_uncorrected_parity,
            volatile_unc_sec_ded: volatile.sram_uncorrected_secded,
            volatile_cor: volatile.sram_corrected,
            aggregate_unc_bucket_l2: life.sram_buckets.l2,
            aggregate_unc_bucket_sm: life.sram_buckets.sm,
            aggregate_unc_bucket_pcie: life.sram_buckets.pcie,
            aggregate_unc_bucket_mcu: life.sram_buckets.microcontroller,
            aggregate_unc_bucket_other: life.sram_buckets.other,
            b_threshold_exceeded: life.sram_threshold_exceeded.into(),
        })
    }

    fn nvmlDeviceGetRetiredPages(gpu: Gpu, cause: u32, count: Place<u32>, addresses: Array<u64>) {
        let pages = retired_pages(&gpu, cause, &count)?;
        // SAFETY: `count` gave the length of the array, and there are no more pages than that.
        let addresses = unsafe { addresses.first(pages.len()) }?;
        addresses.iter().zip(&pages).try_for_each(|(address, page)| address.set(page.number))
    }

    fn nvmlDeviceGetRetiredPages_v2(
        gpu: Gpu,
        cause: u32,
        count: Place<u32>,
        addresses: Array<u64>,
        times: Array<u64>,
    ) {
        let pages = retired_pages(&gpu, cause, &count)?;
        // SAFETY: `count` gave the length of both arrays, and there are no more pages than that.
        let arrays = unsafe { [addresses.first(pages.len())?, times.first(pages.len())?] };
        arrays[0].iter().zip(&arrays[1]).zip(&pages).try_for_each(|((address, time), page)| {
            address.set(page.number)?;
            time.set(page.time.into())
        })
    }

    fn nvmlDeviceGetRetiredPagesPendingStatus(gpu: Gpu, pending: Place<u32>) {
        pending.set(gpu.query(Device::retired_pages)?.pending.into())
    }

    fn nvmlDeviceGetRemappedRows(
        gpu: Gpu,
        correctable: Place<u32>,
        uncorrectable: Place<u32>,
        pending: Place<u32>,
        failed: Place<u32>,
    ) {
        let rows = gpu.query(Device::remapped_rows)?;
        correctable.set(narrow(rows.count(Cause::Correctable))?)?;
        uncorrectable.set(narrow(rows.count(Cause::Uncorrectable))?)?;
        pending.set(rows.pending.into())?;
        failed.set(rows.failed.into())
    }

    fn nvmlDeviceGetRowRemapperHistogram(gpu: Gpu, banks: Place<RemapperHistogram>) {
        let nvgsp::memory::SpareRows { max, high, partial, low, none, .. } =
            gpu.query(Device::spare_rows)?;
        banks.set(RemapperHistogram { max, high, partial, low, none })
    }
}
