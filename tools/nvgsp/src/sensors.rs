// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The GPU's sensors, which every user may read.

use crate::attributes::parsed;
use crate::Gpu;
use std::io;

/// Something that the firmware measures.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Sensor {
    /// The chip's temperature, in millidegrees Celsius.
    GpuTemperature,
    /// The memory's temperature, in millidegrees Celsius.
    MemoryTemperature,
    /// The current power draw, in microwatts.
    Power,
    /// The average power draw, in microwatts.
    AveragePower,
    /// The power limit, in microwatts.
    PowerLimit,
    /// The target frequency of the graphics clock, in MHz.
    GraphicsClock,
    /// The target frequency of the memory clock, in MHz.
    MemoryClock,
    /// The target frequency of the video clock, in MHz.
    VideoClock,
    /// The target frequency of the streaming multiprocessors' clock, in MHz.
    SmClock,
    /// The utilisation of the GPU, in percent.
    GpuLoad,
    /// The utilisation of the memory, in percent.
    MemoryLoad,
    /// The utilisation of the video encoder, in percent.
    EncoderLoad,
    /// The utilisation of the video decoder, in percent.
    DecoderLoad,
    /// The performance state, from 0 (the fastest) to 15.
    PState,
}

/// The reasons why the GPU's clocks are lowered: a mask of `RUSD_CLK_THROTTLE_REASON_*`.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Throttle(pub u32);

impl Throttle {
    /// Returns the names of the reasons, in snake case.
    pub fn names(self) -> Vec<String> {
        const NAMES: [&str; 9] = [
            "idle",
            "application_clocks",
            "sw_power_cap",
            "hw_slowdown",
            "sync_boost",
            "sw_thermal",
            "hw_thermal",
            "hw_power_brake",
            "display_clocks",
        ];
        let name = |bit: usize| {
            NAMES
                .get(bit)
                .map_or(format!("bit{bit}"), |&name| name.into())
        };
        (0..32)
            .filter(|bit| self.0 & (1 << bit) != 0)
            .map(name)
            .collect()
    }

    /// Returns only the reasons that indicate overheating or a failing power supply.
    pub fn slowdowns(self) -> Self {
        Self(self.0 & 0b1110_1000)
    }
}

impl Gpu {
    /// Reads a sensor. If no sensor was read recently, this can take a quarter of a second.
    ///
    /// `ENODATA` means that the GPU has no such sensor, or is suspended.
    pub fn sensor(&self, sensor: Sensor) -> io::Result<i64> {
        let hwmon = |file| self.read_hwmon(file);
        let own = |file| self.read(&format!("nvgsp/{file}"));
        let text = match sensor {
            Sensor::GpuTemperature => hwmon("temp1_input"),
            Sensor::MemoryTemperature => hwmon("temp2_input"),
            Sensor::Power => hwmon("power1_input"),
            Sensor::AveragePower => hwmon("power1_average"),
            Sensor::PowerLimit => hwmon("power1_cap"),
            Sensor::GraphicsClock => own("clock_graphics_mhz"),
            Sensor::MemoryClock => own("clock_memory_mhz"),
            Sensor::VideoClock => own("clock_video_mhz"),
            Sensor::SmClock => own("clock_sm_mhz"),
            Sensor::GpuLoad => own("load_gpu_percent"),
            Sensor::MemoryLoad => own("load_memory_percent"),
            Sensor::EncoderLoad => own("load_encoder_percent"),
            Sensor::DecoderLoad => own("load_decoder_percent"),
            Sensor::PState => own("pstate"),
        };
        parsed(&text?, |text| text.parse().ok())
    }

    /// Reads the reasons for throttling, as [`Self::sensor`] reads a sensor.
    pub fn throttle(&self) -> io::Result<Throttle> {
        self.attribute("throttle_reasons", |text| {
            u32::from_str_radix(text.trim_start_matches("0x"), 16)
                .ok()
                .map(Throttle)
        })
    }
}
