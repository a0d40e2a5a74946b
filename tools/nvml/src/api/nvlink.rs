// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The state and the error counters of NVLinks.

use crate::abi::*;
use crate::error::{Error, Result};
use crate::ffi::{export, Place};
use crate::gpu::Gpu;
use nvgsp::nvlink::{Counter, Link};
use nvgsp::Device;

/// Returns the NVLink with this id, or `NotSupported` if the GPU has no such link. Programs try
/// every id up to NVML's limit, and stop at the first `NotSupported`.
pub fn link(gpu: &Gpu, id: u32) -> Result<Link> {
    if id >= NVLINK_MAX_LINKS {
        return Err(Error::InvalidArgument);
    }
    let mut links = gpu.query(Device::nvlinks)?.into_iter();
    links.find(|link| link.id == id).ok_or(Error::NotSupported)
}

/// Returns the error count of one link, or the sum over all links if `id` is `None`. Links that are
/// not connected have no counters and are skipped.
pub fn errors(gpu: &Gpu, id: Option<u32>, counter: Counter) -> Result<u64> {
    let mut links = match id {
        Some(id) => vec![link(gpu, id)?],
        None => gpu.query(Device::nvlinks)?,
    };
    links.retain(Link::is_in_use);
    if links.is_empty() {
        return Err(Error::NotSupported);
    }
    let counts = gpu.query(|device| device.nvlink_errors(&links, counter))?;
    Ok(counts.into_iter().fold(0, u64::saturating_add))
}

export! {
    fn nvmlDeviceGetNvLinkState(gpu: Gpu, id: u32, active: Place<u32>) {
        active.set(link(&gpu, id)?.state.is_up().into())
    }

    fn nvmlDeviceGetNvLinkErrorCounter(gpu: Gpu, id: u32, counter: u32, count: Place<u64>) {
        let counter = match counter {
            NVLINK_ERROR_DL_REPLAY => Counter::Replays,
            NVLINK_ERROR_DL_RECOVERY => Counter::Recoveries,
            NVLINK_ERROR_DL_CRC_FLIT => Counter::CrcFlit,
            NVLINK_ERROR_DL_CRC_DATA => Counter::CrcData,
            NVLINK_ERROR_DL_ECC_DATA => Counter::EccData,
            _ => return Err(Error::InvalidArgument),
        };
        count.set(errors(&gpu, Some(id), counter)?)
    }
}
