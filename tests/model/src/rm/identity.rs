// SPDX-License-Identifier: GPL-2.0

//! Controls that describe the board: names, versions and geometry.

use super::{
    equipment::{Brand, Feature},
    params::{Outcome, Params, Status},
    BoardFault, State,
};

const GPCS: u32 = 7;
const SLICES_PER_CACHE: u32 = 4;

pub(super) fn chip_details(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, state.board.chip.pci_device().into());
    p.set_text(4, 4, "300");
    p.set32s(8, &[0xa, 1]);
    Ok(())
}

pub(super) fn oem_board_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let serial = state.board.serial % 1_000_000;
    p.clear();
    // On a GeForce the control succeeds, with empty fields.
    if !state.board.has(Feature::Inventory) {
        return Ok(());
    }
    p.set32(0, 0x2024_0115);
    p.set_text(4, 24, state.board.chip.board());
    p.set_text(28, 16, &format!("1320224{serial:06}"));
    p.set8(44, b'S');
    p.set_text(45, 20, "161-0107-100");
    p.set_text(65, 6, "2351");
    p.set_text(71, 20, "900-21001-0000-000");
    p.set_text(91, 3, "A1");
    p.set8(94, b'P');
    p.set_text(95, 20, "699-21001-0200-400");
    p.set_text(115, 20, "965-21001-0000-000");
    Ok(())
}

pub(super) fn oem_info(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set_text(0, 504, "A board that exists only as a model");
    Ok(())
}

pub(super) fn module_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, (state.board.serial % 8) as u32);
    p.set8(4, state.board.has(Feature::Rack));
    Ok(())
}

pub(super) fn brand_caps(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, (state.board.equipment().brand == Brand::Quadro).into());
    Ok(())
}

/// Answers `FB_GET_INFO` for the indices that NVIDIA's driver passes on to the firmware.
pub(super) fn fb_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let board = &state.board;
    let partitions = board.memory_partitions();
    p.answer_list(|index| {
        Some(match index {
            // Compressible bytes, and the DRAM page stride.
            0x01 => 0xffff_0000,
            0x02 => 0x2000,
            0x04 | 0x19 => partitions,
            0x0b => board.bus_width(),
            0x0d => board.equipment().ram_type,
            0x14 | 0x1a => (1 << partitions) - 1,
            0x1b => board.l2_size(),
            // The memory's vendor.
            0x1c => 1,
            0x22 => 2 * partitions,
            0x23 => 2 * partitions * SLICES_PER_CACHE,
            // Pseudo channels, which HBM has.
            0x25 => board.has(Feature::Hbm).into(),
            0x2b => (1 << (2 * partitions)) - 1,
            0x0c | 0x21 | 0x35 | 0x37 | 0x38 => 0,
            _ => return None,
        })
    })
}

pub(super) fn gsp_features(_: &mut State, p: &mut Params<'_>) -> Outcome {
    // UVM is enabled; the data is valid; the GSP is this GPU's default.
    p.set32(0, 1);
    p.set(4, &[1, 1]);
    p.set_text(6, 64, "570.144");
    Ok(())
}

pub(super) fn bios_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let revision = (0x70 + state.faults.sum(BoardFault::OtherVbios)) as u32 & 0xff;
    p.answer_list(|index| [0x9402_2648, revision].get(index as usize).copied())
}

pub(super) fn inforom_image_version(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set_text(0, 16, "G001.0000.03.03");
    Ok(())
}

pub(super) fn inforom_object_version(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let version = match p.bytes(0, 3) {
        b"IMG" => [1, 1],
        b"OBD" => [2, 0],
        b"OEM" if state.board.has(Feature::Inventory) => [2, 1],
        b"ECC" if state.board.has(Feature::Ecc) => [6, 16],
        _ => return Err(Status::NotFound.into()),
    };
    p.set(3, &version);
    Ok(())
}

pub(super) fn fault_method_buffer_size(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, 0x5000);
    Ok(())
}

pub(super) fn gpc_mask(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(0, (1 << GPCS) - 1);
    Ok(())
}

pub(super) fn tpc_mask(_: &mut State, p: &mut Params<'_>) -> Outcome {
    let mask = match p.u32(0) {
        0 => 0x3e,
        1..GPCS => 0x3f,
        _ => return Err(Status::InvalidArgument.into()),
    };
    p.set32(4, mask);
    Ok(())
}

pub(super) fn memory_system(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let board = &state.board;
    let caches = 2 * board.memory_partitions();
    // Compression tags are allocated one to one on Turing, and raw from Ampere on.
    let raw = board.chip.id() >= 0x170;
    p.clear();
    p.set8(0, !raw);
    p.set8(2, raw);
    p.set8(5, state.ecc.is_live());
    p.set64(8, board.l2_size().into());
    p.set8(16, true);
    p.set32s(
        20,
        &[
            1 << 16,
            16,
            board.equipment().ram_type,
            caches,
            SLICES_PER_CACHE,
        ],
    );
    Ok(())
}

pub(super) fn interrupt_table(_: &mut State, p: &mut Params<'_>) -> Outcome {
    const NONE: u32 = u32::MAX;
    // Each engine's number, stall vector and non-stall vector. The GSP (engine 50) is not first, so
    // a driver has to search for it.
    const ENGINES: [(u16, u32, u32); 3] = [(1, 148, NONE), (50, 155, NONE), (15, NONE, 7)];

    p.clear();
    p.set32(0, ENGINES.len() as u32);
    for (slot, (engine, stall, non_stall)) in ENGINES.into_iter().enumerate() {
        let mut entry = p.element(4, 16, slot);
        entry.set16(0, engine);
        entry.set32s(8, &[stall, non_stall]);
    }
    Ok(())
}
