// SPDX-License-Identifier: GPL-2.0

//! Agreeing with the firmware on which NVLinks are in use. No link is set up or trained.

use kernel::prelude::*;

use super::Rm;
use crate::{abi::raw, gpu::split, sys::text::Cursor};

/// What the host tells the firmware of the links, a bit for each.
#[derive(Default)]
struct Masks {
    discovered: u64,
    connected: u32,
    /// Those on which a bridge could be sensed.
    sensable: u64,
}

/// The links that the chip has and nothing has disabled.
///
/// The firmware is told what NVIDIA's `knvlinkStateLoad_IMPL` tells it, in that order, since that
/// driver asks about no link before.
pub(super) fn enabled(rm: &mut Rm<'_>) -> Result<u64> {
    let mut masks = Masks {
        discovered: discovered(rm)?,
        ..Masks::default()
    };
    masks.discovered &= !synchronize(rm, &masks)?;
    masks.discovered &= !disabled_at_init(rm)?;

    (masks.connected, _) = split(masks.discovered);
    synchronize(rm, &masks)?;
    if masks.discovered != 0 {
        // Only training senses a bridge. A link with none is unconnected, but stays enabled.
        (masks.connected, masks.sensable) = (0, masks.discovered);
        synchronize(rm, &masks)?;
    }
    Ok(masks.discovered)
}

fn discovered(rm: &mut Rm<'_>) -> Result<u64> {
    let mut info = KVec::<u8>::zeroed(raw::RM_NVLINK_DEVICE_INFO_SIZE as usize, GFP_KERNEL)?;
    rm.own_control(raw::RM_GET_NVLINK_DEVICE_INFO, info.as_mut_slice())?;
    mask_at(&info, raw::RM_NVLINK_DEVICE_INFO_LINKS)
}

/// Sends `masks`, and gives the links that the VBIOS has disabled.
fn synchronize(rm: &mut Rm<'_>, masks: &Masks) -> Result<u64> {
    let mut params = [0u8; raw::RM_NVLINK_MASKS_SIZE as usize];
    for (offset, mask) in [
        (raw::RM_NVLINK_MASKS_DISCOVERED, masks.discovered.as_bytes()),
        (raw::RM_NVLINK_MASKS_CONNECTED, masks.connected.as_bytes()),
        (raw::RM_NVLINK_MASKS_SENSABLE, masks.sensable.as_bytes()),
    ] {
        Cursor::new(params.get_mut(offset as usize..).ok_or(ERANGE)?).push(mask);
    }
    rm.own_control(raw::RM_SYNC_NVLINK_MASKS, &mut params)?;
    mask_at(&params, raw::RM_NVLINK_MASKS_VBIOS_DISABLED)
}

/// The links that the firmware leaves uninitialised. The host adds none to them.
fn disabled_at_init(rm: &mut Rm<'_>) -> Result<u64> {
    let mut params = [0u32; 2];
    rm.own_control(raw::RM_PROCESS_DISABLED_NVLINKS, &mut params)?;
    Ok(params[0].into())
}

fn mask_at(params: &[u8], offset: u32) -> Result<u64> {
    let rest = params.get(offset as usize..).ok_or(ERANGE)?;
    Ok(u64::read_from_prefix(rest).map_err(|_| ERANGE)?.0)
}
