// SPDX-License-Identifier: GPL-2.0

//! Negotiates with the firmware which NVLinks are enabled. The driver does not set up or train
//! links.

use kernel::prelude::*;

use super::Rm;
use crate::{abi::raw, gpu::split, sys::text::Cursor};

/// The link masks that the host sends to the firmware, with one bit for each link.
#[derive(Default)]
struct Masks {
    discovered: u64,
    connected: u32,
    /// The links on which an NVLink bridge could be detected.
    sensable: u64,
}

/// Returns the mask of the links that the chip has and that neither the VBIOS nor the firmware has
/// disabled.
///
/// This sends the same commands, in the same order, as NVIDIA's `knvlinkStateLoad_IMPL`, because
/// NVIDIA's driver never queries a link before it has sent them.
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
        // Only link training detects a bridge. A link without one is unconnected, but stays
        // enabled.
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

/// Sends `masks` to the firmware, and returns the mask of the links that the VBIOS has disabled.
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

/// Returns the mask of the links that the firmware leaves uninitialised. The driver does not ask it
/// to disable any more.
fn disabled_at_init(rm: &mut Rm<'_>) -> Result<u64> {
    let mut params = [0u32; 2];
    rm.own_control(raw::RM_PROCESS_DISABLED_NVLINKS, &mut params)?;
    Ok(params[0].into())
}

fn mask_at(params: &[u8], offset: u32) -> Result<u64> {
    let rest = params.get(offset as usize..).ok_or(ERANGE)?;
    Ok(u64::read_from_prefix(rest).map_err(|_| ERANGE)?.0)
}
