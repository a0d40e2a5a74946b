// SPDX-License-Identifier: GPL-2.0

//! Checks the parameters of controls before they are sent to the firmware.
//!
//! Every input that the firmware could use as a count, an index or a handle is range-checked.
//! Output-only fields are not checked if NVIDIA's driver accepts the control from any user. They
//! must be 0 if NVIDIA's driver only sends the control internally. All-zero parameters always pass.

use super::{CheckResult, Facts, Scope, Violation};
use crate::abi::raw;
use zerocopy::{FromBytes, FromZeros, Immutable, KnownLayout};

fn view<T: FromBytes + Immutable + KnownLayout>(params: &[u8]) -> Result<&T, Violation> {
    T::ref_from_bytes(params).map_err(|_| Violation::WRONG_SIZE)
}

fn require(holds: bool, otherwise: &'static str) -> CheckResult {
    if holds {
        Ok(None)
    } else {
        Err(Violation(otherwise))
    }
}

/// Returns the first `count` entries of `list`, or an error if `list` is shorter than that.
fn first<T>(count: u32, list: &[T]) -> Result<&[T], Violation> {
    list.get(..count as usize)
        .ok_or(Violation("too many entries"))
}

/// Returns whether `mask` has no bit set outside its lowest `bits` bits.
fn fits(mask: impl Into<u128>, bits: usize) -> bool {
    (u128::BITS - mask.into().leading_zeros()) as usize <= bits
}

fn boolean(value: u8) -> CheckResult {
    require(value <= 1, "a flag is neither 0 nor 1")
}

fn links(mask: u64) -> CheckResult {
    require(fits(mask, raw::RM_NVLINK_LINKS as usize), "no such link")
}

pub(super) fn bios_list(params: &[u8], _: Facts) -> CheckResult {
    let list: &raw::rm_bios_list = view(params)?;
    for entry in first(list.count, &list.entries)? {
        require(entry.index <= raw::RM_BIOS_LAST_INDEX, "index not allowed")?;
    }
    Ok(None)
}

pub(super) fn fb_list(params: &[u8], _: Facts) -> CheckResult {
    use raw::rm_fb_index::*;

    let list: &raw::rm_fb_list = view(params)?;
    for entry in first(list.count, &list.entries)? {
        match entry.index {
            COMPRESSION_SIZE | DRAM_PAGE_STRIDE | BUS_WIDTH | RAM_CFG | RAM_TYPE | VENDOR_ID => {}
            TRAINING_2T | PSEUDO_CHANNEL_MODE | ECC_STATUS_SIZE => {}
            PARTITION_COUNT | PARTITION_MASK_0 | PARTITION_MASK_1 | FBP_COUNT | FBP_MASK => {}
            L2CACHE_SIZE | LTC_COUNT | LTC_MASK_0 | LTC_MASK_1 | LTS_COUNT => {}
            _ => return Err(Violation("index not allowed")),
        }
    }
    Ok(None)
}

pub(super) fn bus_list(params: &[u8], _: Facts) -> CheckResult {
    use raw::rm_bus_index::*;

    let list: &raw::rm_bus_list = view(params)?;
    let mut scope = None;
    for entry in first(list.count, &list.entries)? {
        match entry.index {
            GEN_INFO | GEN2_INFO | ASLM_STATUS | ASPM => {}
            WIDTH_SWITCH_ERRORS | SPEED_SWITCH_ERRORS => {}
            LINECODE_ERRORS | CRC_ERRORS | NAKS_RECEIVED | FAILED_L0S_EXITS => {}
            CORRECTABLE_ERRORS | NONFATAL_ERRORS | FATAL_ERRORS | UNSUPPORTED_REQUESTS => {}
            CLEAR_LINECODE_ERRORS
            | CLEAR_CRC_ERRORS
            | CLEAR_NAKS_RECEIVED
            | CLEAR_FAILED_L0S_EXITS
            | CLEAR_CORRECTABLE_ERRORS
            | CLEAR_NONFATAL_ERRORS
            | CLEAR_FATAL_ERRORS
            | CLEAR_UNSUPPORTED_REQUESTS => scope = Some(Scope::DebugWrite),
            _ => return Err(Violation("index not allowed")),
        }
    }
    Ok(scope)
}

pub(super) fn ecc_setting(params: &[u8], _: Facts) -> CheckResult {
    let ecc: &raw::rm_ecc_setting = view(params)?;
    require(ecc.setting <= raw::RM_ECC_ENABLE, "no such setting")
}

pub(super) fn ecc_status(params: &[u8], _: Facts) -> CheckResult {
    let ecc: &raw::rm_ecc_status = view(params)?;
    require(ecc.flags & !raw::RM_ECC_STATUS_RAW == 0, "unknown flags")?;
    // The route field can hold a channel's handle, which user space must not pass.
    require(ecc.route == [0; 16], "the route is not zero")
}

pub(super) fn ecc_reset(params: &[u8], _: Facts) -> CheckResult {
    const COUNTERS: u32 = raw::RM_ECC_RESET_VOLATILE | raw::RM_ECC_RESET_AGGREGATE;

    let reset: &raw::rm_ecc_reset = view(params)?;
    let flags = u32::from(reset.flags);
    require(reset.counters & !COUNTERS == 0, "no such counter")?;
    require(flags & !raw::RM_ECC_RESET_PURGE == 0, "unknown flags")?;
    // These options erase the lifetime error counts that the board stores.
    let lasting = reset.counters & raw::RM_ECC_RESET_AGGREGATE != 0 || flags != 0;
    Ok(lasting.then_some(Scope::DebugWriteFull))
}

pub(super) fn offlined_pages(params: &[u8], _: Facts) -> CheckResult {
    let pages: &raw::rm_offlined_pages = view(params)?;
    require(pages.first < raw::RM_OFFLINED_PAGES_MAX, "no such entry")
}

pub(super) fn pcie_errors(params: &[u8], _: Facts) -> CheckResult {
    let pcie: &raw::rm_pcie_errors = view(params)?;
    require(fits(pcie.mask, { pcie.counters }.len()), "no such counter")
}

pub(super) fn pcie_traffic(params: &[u8], _: Facts) -> CheckResult {
    let pcie: &raw::rm_pcie_traffic = view(params)?;
    require(fits(pcie.mask, { pcie.counters }.len()), "no such counter")
}

pub(super) fn pcie_speed(params: &[u8], _: Facts) -> CheckResult {
    let pcie: &raw::rm_pcie_speed = view(params)?;
    require(pcie.speed <= raw::RM_PCIE_SPEED_MAX, "no such speed")
}

pub(super) fn nvlink_state(params: &[u8], _: Facts) -> CheckResult {
    let state: &raw::rm_nvlink_state = view(params)?;
    links(state.links)?;
    boolean(state.instantaneous)
}

pub(super) fn nvlink_counters(params: &[u8], _: Facts) -> CheckResult {
    links(view::<raw::rm_nvlink_counters>(params)?.links)
}

pub(super) fn nvlink_counters_v2(params: &[u8], _: Facts) -> CheckResult {
    let counters: &raw::rm_nvlink_counters_v2 = view(params)?;
    let [low, high] = counters.mask;
    let mask = (u128::from(high) << 64) | u128::from(low);
    links(counters.links)?;
    require(
        fits(mask, raw::RM_NVLINK_COUNTERS as usize),
        "no such counter",
    )?;
    // The reply cannot hold all of a link's counters at once.
    require(
        mask.count_ones() <= raw::RM_NVLINK_COUNTERS_PER_CALL,
        "too many entries",
    )
}

pub(super) fn nvlink_fatal_errors(params: &[u8], _: Facts) -> CheckResult {
    let errors: &raw::rm_nvlink_fatal_errors = view(params)?;
    require(errors.link < raw::RM_NVLINK_LINKS, "no such link")
}

pub(super) fn nvlink_clear(params: &[u8], _: Facts) -> CheckResult {
    links(view::<raw::rm_nvlink_clear>(params)?.links)
}

pub(super) fn nvlink_inject(params: &[u8], _: Facts) -> CheckResult {
    let inject: &raw::rm_nvlink_inject = view(params)?;
    for error in &inject.errors {
        require(error.kind < raw::RM_NVLINK_ERROR_KINDS, "no such kind")?;
    }
    links(inject.links)
}

pub(super) fn perf_level(params: &[u8], _: Facts) -> CheckResult {
    // There is at most one level for each P-state, and each P-state is one bit of a mask.
    const LAST_LEVEL: u32 = raw::RM_PERF_LAST_PSTATE.ilog2();

    let perf: &raw::rm_perf_level = view(params)?;
    require(perf.level <= LAST_LEVEL, "no such level")?;
    require(perf.flags & !raw::RM_PERF_LEVEL_FLAGS == 0, "unknown flags")?;
    require(perf.clock_count <= raw::RM_PERF_CLOCKS, "too many entries")
}

pub(super) fn video_load(params: &[u8], _: Facts) -> CheckResult {
    let video: &raw::rm_video_load = view(params)?;
    require(video.engine <= raw::RM_VIDEO_LAST_ENGINE, "no such engine")
}

pub(super) fn load_history(params: &[u8], _: Facts) -> CheckResult {
    let history: &raw::rm_load_history = view(params)?;
    let samples = &history.samples;
    // Other kinds of samples have other layouts, which `scrub_load_history` does not know.
    let known = matches!(history.kind.into(), 0 | raw::RM_SAMPLE_KIND_LOAD);
    require(known, "no such kind")?;
    require(
        history.size as usize <= size_of_val(samples),
        "too many entries",
    )?;
    first(history.count, samples)?;
    require((history.tail as usize) < samples.len(), "no such entry")
}

/// Erases process IDs, process names and kernel pointers from the load samples in `reply`. The
/// samples can describe processes of any user and in any namespace.
pub(super) fn scrub_load_history(reply: &mut [u8]) {
    let Ok(history) = raw::rm_load_history::mut_from_bytes(reply) else {
        reply.fill(0);
        return;
    };
    for sample in &mut history.samples {
        for engine in [
            &mut sample.memory,
            &mut sample.graphics,
            &mut sample.encoder,
            &mut sample.decoder,
            &mut sample.jpeg,
            &mut sample.optical_flow,
        ] {
            engine.pid = 0;
            engine.subprocess = 0;
            engine.subprocess_name.zero();
            engine.pid_pointer = 0;
        }
    }
}

pub(super) fn heap_stats(params: &[u8], _: Facts) -> CheckResult {
    let heap: &raw::rm_heap_stats = view(params)?;
    require(heap.gfid == 0, "the function is not the physical one")
}

pub(super) fn mig_profiles(params: &[u8], _: Facts) -> CheckResult {
    let profiles: &raw::rm_mig_profiles = view(params)?;
    require(profiles.count == 0, "the count is not zero")
}

pub(super) fn mig_capacity(params: &[u8], _: Facts) -> CheckResult {
    let mig: &raw::rm_mig_capacity = view(params)?;
    require(
        mig.profile & !raw::RM_MIG_PROFILE_BITS == 0,
        "unknown flags",
    )?;
    boolean(mig.totals_only)
}

/// Validates an upload of vGPU types. The firmware does not validate any field of this control.
pub(super) fn vgpu_types(params: &[u8], facts: Facts) -> CheckResult {
    let upload: &raw::rm_vgpu_types = view(params)?;
    require(!facts.vfs_enabled, "virtual functions are enabled")?;
    for vgpu in first(upload.count, &upload.types)? {
        vgpu_type(vgpu, facts.vram_size)?;
    }
    boolean(upload.discard)
}

fn vgpu_type(vgpu: &raw::rm_vgpu_type, vram_size: u64) -> CheckResult {
    let strings: [&[u8]; 7] = [
        &vgpu.name,
        &vgpu.class_name,
        &vgpu.license,
        &vgpu.adapter_name,
        &vgpu.short_name,
        &vgpu.product_name,
        &vgpu.extra_params,
    ];
    let terminated =
        strings.iter().all(|string| string.contains(&0)) && { vgpu.adapter_name_utf16 }
            .contains(&0);
    require(terminated, "a string is not terminated")?;

    for count in [
        vgpu.max_instances,
        vgpu.uniform_placements,
        vgpu.mixed_placements,
    ] {
        require(count <= raw::RM_VGPU_MAX_INSTANCES, "too many entries")?;
    }

    for size in [
        vgpu.vram_size,
        vgpu.heap_size,
        vgpu.reserved_size,
        vgpu.mappable_size,
    ] {
        require(size <= vram_size, "a size exceeds VRAM")?;
    }
    // A profile's size is a share of the board's nominal VRAM, of which ECC can hide a sixteenth.
    let nominal = vram_size.saturating_add(vram_size / 15);
    let taken = vgpu.vram_size.saturating_add(vgpu.reserved_size);
    require(
        taken.max(vgpu.profile_size) <= nominal,
        "a size exceeds VRAM",
    )
}

pub(super) fn vgpu_usage(params: &[u8], _: Facts) -> CheckResult {
    let usage: &raw::rm_vgpu_usage = view(params)?;
    require(usage.count == 0, "the count is not zero")
}
