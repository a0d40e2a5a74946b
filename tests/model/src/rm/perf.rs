// SPDX-License-Identifier: GPL-2.0

//! The controls for clocks, utilisation and the firmware's heaps.

use super::{
    params::{Outcome, Params, Status},
    State,
};

/// P2, as a bit of `NV2080_CTRL_PERF_PSTATES_*`.
pub(super) const PSTATE: u32 = 1 << 2;
/// The utilisation of the encoder, the decoder, the JPEG engine and the optical flow engine, in
/// percent.
pub(super) const VIDEO_LOAD: [u32; 4] = [5, 9, 2, 1];
pub(super) const GPU_LOAD: u32 = 37;
pub(super) const MEMORY_LOAD: u32 = 12;
pub(super) const SAMPLING_PERIOD_US: u32 = 167_000;

const LEVELS: u32 = 5;
const SAMPLES: usize = 72;
const HEAP_SIZE: u64 = 96 << 20;

pub(super) fn pstate(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, PSTATE);
    Ok(())
}

pub(super) fn level_info(_: &mut State, p: &mut Params<'_>) -> Outcome {
    let domains = p.count(776, 32)?;
    let level = p.u32(0);
    if level >= LEVELS {
        return Err(Status::InvalidArgument.into());
    }
    for slot in 0..domains {
        let mut clock = p.element(8, 24, slot);
        let khz = 405_000 * (level + 1) + 15_000 * (clock.u32(4).trailing_zeros() % 32);
        clock.set32s(8, &[khz, khz, 210_000, khz + 105_000]);
    }
    Ok(())
}

pub(super) fn peak_power_limits(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32s(0, &[150_000, 400_000, 450_000, 400_000, 0, 0]);
    Ok(())
}

pub(super) fn video_load(_: &mut State, p: &mut Params<'_>) -> Outcome {
    let engine = (p.u32(0) as usize).wrapping_sub(1);
    let load = *VIDEO_LOAD.get(engine).ok_or(Status::InvalidArgument)?;
    p.set32s(4, &[load, SAMPLING_PERIOD_US]);
    Ok(())
}

/// Reports utilisation samples. Each holds a process name and a kernel address, which the driver
/// must not pass on to users.
pub(super) fn load_history(_: &mut State, p: &mut Params<'_>) -> Outcome {
    let loads = [[MEMORY_LOAD, GPU_LOAD].as_slice(), &VIDEO_LOAD].concat();
    for slot in 0..SAMPLES {
        let mut sample = p.element(16, 776, slot);
        sample.set64(0, 1000 * u64::from(SAMPLING_PERIOD_US) * (slot as u64 + 1));
        for (index, load) in loads.iter().enumerate() {
            let mut engine = sample.element(8, 128, index);
            engine.set32s(0, &[100 * load, 100, 4242, 4243]);
            engine.set_text(16, 100, "another-user");
            engine.set64(120, 0xffff_8881_0bad_c0de);
        }
    }
    p.set32s(8, &[SAMPLES as u32, 0]);
    Ok(())
}

/// Returns the bytes of heap in use. Each object adds to it, so a leak shows as it would on a real
/// GPU.
fn heap_used(state: &State) -> u64 {
    (24 << 20) + 2048 * state.objects.handles() as u64
}

pub(super) fn rm_heap(state: &mut State, p: &mut Params<'_>) -> Outcome {
    if p.u32(0) != 0 {
        return Status::InvalidArgument.breach("gfid names a virtual function, but none exists");
    }
    let used = heap_used(state);
    p.set64s(8, &[HEAP_SIZE, HEAP_SIZE.saturating_sub(used)]);
    // The current snapshot, then the peak.
    for (at, bytes) in [(24, used), (56, used + (1 << 20))] {
        let blocks = bytes / 2048;
        p.set64s(at, &[bytes, bytes - 32 * blocks, 32 * blocks]);
        p.set32(at + 24, blocks as u32);
    }
    Ok(())
}

pub(super) fn libos_heap(_: &mut State, p: &mut Params<'_>) -> Outcome {
    const POOLS: u8 = 8;

    p.clear();
    for index in 0..POOLS {
        let mut pool = p.element(0, 16, index.into());
        pool.set32s(0, &[512 >> index, 640 >> index]);
        pool.set64(8, 32 << index);
    }
    p.set64(1024, 22 << 20);
    p.set8(1032, POOLS);
    Ok(())
}

pub(super) fn free_heap(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set64(0, HEAP_SIZE.saturating_sub(heap_used(state)));
    Ok(())
}
