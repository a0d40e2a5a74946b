// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The video engines.

use crate::bytes::u32_at;
use crate::controls::PERF_GET_VID_ENG_PERFMON_SAMPLE;
use crate::{Device, Error};

/// A kind of video engine.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Engine {
    /// NVENC.
    Encoder = 1,
    /// NVDEC.
    Decoder = 2,
}

impl Device {
    /// Returns the period over which the firmware measures an engine's load, in microseconds.
    pub fn video_sampling_period(&self, engine: Engine) -> Result<u32, Error> {
        self.read(PERF_GET_VID_ENG_PERFMON_SAMPLE, &[engine as u32], |reply| {
            u32_at(reply, 8)
        })
    }
}
