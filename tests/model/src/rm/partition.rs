// SPDX-License-Identifier: GPL-2.0

//! The controls for MIG and vGPU, which are the two ways to share a GPU.

use sha2::{Digest, Sha256};

use super::{
    equipment::Feature,
    faults::Faults,
    params::{Outcome, Params, Status},
    Board, BoardFault, State,
};

/// Each MIG profile's partition flag, number of GPCs, and eighths of the memory. The flag holds the
/// memory size and, from bit 2, the compute size.
const PROFILES: [(u32, u32, u32); 5] = [
    (0, 7, 8),
    (1 | 1 << 2, 4, 4),
    (1 | 2 << 2, 3, 4),
    (2 | 3 << 2, 2, 2),
    (3 | 5 << 2, 1, 1),
];

/// `NVA081_MAX_VGPU_TYPES_PER_PGPU`.
const MOST_TYPES: usize = 64;

/// The strings of `NVA081_CTRL_VGPU_INFO`, with their offsets and sizes.
const STRINGS: [(&str, usize, usize); 6] = [
    ("vgpuName", 4, 32),
    ("vgpuClass", 36, 32),
    ("license", 196, 128),
    ("adapterName", 444, 64),
    ("shortGpuNameString", 636, 64),
    ("licensedProductName", 700, 128),
];

/// The fields of `NVA081_CTRL_VGPU_INFO` that hold an amount of VRAM, with their offsets.
const AMOUNTS: [(&str, usize); 4] = [
    ("fbLength", 392),
    ("gspHeapSize", 400),
    ("fbReservation", 408),
    ("mappableVideoSize", 416),
];

pub(super) fn mig_is_on(board: &Board, faults: &Faults) -> bool {
    board.has(Feature::Mig) && faults.has(BoardFault::MigOn)
}

/// Reports the MIG mode. NVIDIA's driver sends this control to every board.
pub(super) fn mig_mode(state: &mut State, p: &mut Params<'_>) -> Outcome {
    const UNSUPPORTED: u32 = 0;
    const ENABLED: u32 = 1;
    const DISABLED: u32 = 2;

    let mode = match state.board.has(Feature::Mig) {
        false => UNSUPPORTED,
        true if mig_is_on(&state.board, &state.faults) => ENABLED,
        true => DISABLED,
    };
    p.set32(0, mode);
    Ok(())
}

pub(super) fn mig_profiles(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.clear();
    p.set32(0, PROFILES.len() as u32);
    for (slot, (flag, gpcs, _)) in PROFILES.into_iter().enumerate() {
        let counts = [flag, gpcs, 0, gpcs, gpcs, 0, 9 * gpcs, 14 * gpcs, gpcs];
        p.element(8, 72, slot).set32s(0, &counts);
    }
    Ok(())
}

pub(super) fn mig_capacity(_: &mut State, p: &mut Params<'_>) -> Outcome {
    let profile = PROFILES.iter().find(|profile| profile.0 == p.u32(0));
    let &(_, gpcs, eighths) = profile.ok_or(Status::InvalidArgument)?;
    let count = 7 / gpcs;
    for slot in 0..count {
        let span = [slot * eighths, (slot + 1) * eighths - 1].map(u64::from);
        // No instance exists, so all the spans are available.
        for list in [8, 144] {
            p.element(list, 16, slot as usize).set64s(0, &span);
        }
    }
    for at in [4, 136, 140, 272] {
        p.set32(at, count);
    }
    Ok(())
}

pub(super) fn record_upload(state: &mut State, p: &Params<'_>) {
    let hash = Sha256::digest(p.bytes(0, p.len()));
    state.report.uploads.push(format!("{hash:x}"));
}

/// Accepts vGPU types. The real firmware checks none of these fields, so the driver must.
pub(super) fn add_vgpu_types(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let count = p.count(4, MOST_TYPES)?;
    let discards = p.bytes(0, 1) != [0];
    let total = count + if discards { 0 } else { state.vgpu_types };
    if total > MOST_TYPES {
        let why = format!("the upload makes {total} vGPU types, but the limit is {MOST_TYPES}");
        return Status::InvalidArgument.breach(why);
    }
    for slot in 0..count {
        let info = p.element(8, 5224, slot);
        let wrong = |what| Status::InvalidArgument.breach(format!("vGPU type {slot}: {what}"));
        for (name, at, size) in STRINGS {
            if !info.bytes(at, size).contains(&0) {
                return wrong(format!("{name} has no terminator"));
            }
        }
        for (name, at) in AMOUNTS {
            if info.u64(at) > state.board.vram_size {
                return wrong(format!("{name} exceeds the size of VRAM"));
            }
        }
        if !info.bytes(508, 128).chunks(2).any(|unit| unit == [0, 0]) {
            return wrong("adapterName_Unicode has no terminator".into());
        }
        // Check the counts of the two lists of placements.
        info.count(4956, 32)?;
        info.count(5088, 32)?;
    }
    state.vgpu_types = total;
    Ok(())
}

pub(super) fn migration_support(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set8(0, true);
    Ok(())
}

/// Reports no usage, since the model runs no vGPU.
pub(super) fn vgpu_fb_usage(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.clear();
    Ok(())
}
