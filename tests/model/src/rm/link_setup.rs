// SPDX-License-Identifier: GPL-2.0

//! The controls with which a driver discovers the NVLinks and agrees with the firmware on which are
//! in use.
//!
//! NVIDIA's `knvlinkStateLoad_IMPL` first synchronises the link masks. It then has the firmware
//! process the links that a hypervisor disabled, and synchronises again without the disabled links.
//! It keeps links that have no bridge, and under MIG it keeps no links.

use super::{
    faults::Faults,
    params::{Outcome, Params, Status},
    Board, BoardFault, State,
};

const LINKS_PER_CONTROLLER: usize = 6;

#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Fresh,
    /// The driver knows which links the VBIOS has disabled.
    Asked,
    /// The driver also knows which links a hypervisor has disabled.
    Processed,
    Agreed,
}

/// The masks of discovered and disabled links, which are fixed when the firmware starts.
pub(super) struct Setup {
    stage: Stage,
    discovered: u64,
    vbios_disabled: u64,
    init_disabled: u64,
    under_mig: bool,
}

impl Setup {
    pub fn new(board: &Board, faults: &Faults) -> Self {
        let discovered = (1 << board.equipment().nvlinks) - 1;
        let mask =
            |kind| discovered & u64::from(faults.arguments(kind).fold(0, |all, more| all | more));
        Self {
            stage: Stage::Fresh,
            discovered,
            vbios_disabled: mask(BoardFault::NvlinkDisabled),
            init_disabled: mask(BoardFault::NvlinkInitDisabled),
            under_mig: super::partition::mig_is_on(board, faults),
        }
    }

    fn usable(&self) -> u64 {
        self.discovered & !self.vbios_disabled & !self.init_disabled
    }

    pub fn enabled(&self) -> u64 {
        match self.under_mig {
            true => 0,
            false => self.usable(),
        }
    }

    /// Complains about an internal query that NVIDIA's driver would not make about these links.
    pub fn check_query(&self, links: u64) -> Outcome {
        if self.stage != Stage::Agreed {
            return Status::InvalidState
                .breach("the masks of the NVLinks have not been synchronised");
        }
        match links & !self.enabled() {
            0 => Ok(()),
            others => {
                Status::InvalidArgument.breach(format!("the NVLinks {others:#x} are not enabled"))
            }
        }
    }
}

/// Returns the mask of the links that are connected to a peer.
pub(super) fn connected_links(board: &Board, faults: &Faults) -> u64 {
    let fitted = board.equipment();
    match faults.has(BoardFault::NvlinkUnused) {
        true => 0,
        false => (1 << (fitted.nvlinks - fitted.spare_nvlinks)) - 1,
    }
}

/// Lists the board's links. NVIDIA's driver learns from this control whether there are any.
pub(super) fn device_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let count = state.board.equipment().nvlinks;
    if count == 0 {
        return Err(Status::NotSupported.into());
    }
    let controllers = count.div_ceil(LINKS_PER_CONTROLLER);
    p.clear();
    p.set32(0, (1 << controllers) - 1);
    p.set8(4, controllers as u8);
    p.set64(16, state.link_setup.discovered);
    for id in 0..count {
        let mut link = p.element(28, 16, id);
        link.set(0, &[1, id as u8]);
        link.set32(4, (id / LINKS_PER_CONTROLLER) as u32);
    }
    Ok(())
}

pub(super) fn controller_info(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let count = state.board.equipment().nvlinks;
    let index = p.count(0, (count - 1) / LINKS_PER_CONTROLLER)?;
    let first = index * LINKS_PER_CONTROLLER;
    let links = (1 << (count - first).min(LINKS_PER_CONTROLLER)) - 1;
    p.set32s(4, &[index as u32, links, first as u32]);
    Ok(())
}

pub(super) fn synchronise(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let setup = &mut state.link_setup;
    let (kept, claimed) = (p.u64(0), u64::from(p.u32(24)));
    if (kept | u64::from(p.u32(8)) | p.u64(16)) & !setup.discovered != 0 {
        return Status::InvalidArgument.breach("a mask contains NVLinks that were not discovered");
    }
    if claimed & !connected_links(&state.board, &state.faults) != 0 {
        return Status::InvalidArgument
            .breach("the mask of bridged NVLinks contains a link that has no bridge");
    }
    setup.stage = match setup.stage {
        Stage::Fresh | Stage::Asked => Stage::Asked,
        _ if kept == setup.usable() => Stage::Agreed,
        _ => Stage::Processed,
    };
    state.report.nvlink_syncs += 1;
    p.set32(28, setup.init_disabled as u32);
    p.set64(32, setup.vbios_disabled);
    // No link has been initialised, and none needs to be trained or put in safe mode.
    p.set(40, &[0; 6]);
    Ok(())
}

pub(super) fn init_disabled(state: &mut State, p: &mut Params<'_>) -> Outcome {
    let setup = &mut state.link_setup;
    if setup.stage == Stage::Fresh {
        return Status::InvalidState
            .breach("this control was sent before the NVLink masks were first synchronised");
    }
    setup.init_disabled |= u64::from(p.u32(0)) & setup.discovered;
    setup.stage = Stage::Processed;
    p.set32(0, setup.init_disabled as u32);
    Ok(())
}

/// Reports whether the links train without the driver's help, as they do from Hopper on.
pub(super) fn trains_itself(state: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set8(0, state.board.equipment().nvlinks > 12);
    Ok(())
}

/// Reports that the platform asks for no particular link rate.
pub(super) fn program_speed(_: &mut State, p: &mut Params<'_>) -> Outcome {
    p.set32(8, 0);
    Ok(())
}

pub(super) fn enable(state: &mut State, _: &mut Params<'_>) -> Outcome {
    match state.link_setup.stage {
        Stage::Agreed => Ok(()),
        _ => Status::InvalidState.breach("the masks of the NVLinks have not been synchronised"),
    }
}
