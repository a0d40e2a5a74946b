// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Temperatures, power, clocks and load.

use super::narrow;
use crate::abi::*;
use crate::error::{Error, Result};
use crate::ffi::{export, Place, Versioned};
use crate::gpu::Gpu;
use nvgsp::{sensors::Sensor, video::Engine, State};

/// All of NVML's reasons for lowered clocks. The firmware's throttle mask uses the same bits.
const REASONS: u64 = REASON_IDLE
    | REASON_APPLICATION_CLOCKS
    | REASON_SW_POWER_CAP
    | REASON_HW_SLOWDOWN
    | REASON_SYNC_BOOST
    | REASON_SW_THERMAL
    | REASON_HW_THERMAL
    | REASON_HW_POWER_BRAKE
    | REASON_DISPLAY_CLOCKS;

fn read(gpu: &Gpu, sensor: Sensor) -> Result<u32> {
    narrow(gpu.sample(|sysfs| sysfs.sensor(sensor))?)
}

/// Reads a temperature in degrees or a power in milliwatts, rounded to the nearest unit. hwmon
/// reports millidegrees and microwatts.
pub fn scaled<T: TryFrom<i64>>(gpu: &Gpu, sensor: Sensor) -> Result<T> {
    let value = gpu.sample(|sysfs| sysfs.sensor(sensor))?;
    narrow(value.saturating_add(500).div_euclid(1000))
}

fn temperature<T: TryFrom<i64>>(gpu: &Gpu, sensor: u32) -> Result<T> {
    match sensor {
        TEMPERATURE_GPU => scaled(gpu, Sensor::GpuTemperature),
        TEMPERATURE_COUNT.. => Err(Error::InvalidArgument),
        _ => Err(Error::NotSupported),
    }
}

fn clock(gpu: &Gpu, kind: u32) -> Result<u32> {
    let sensor = match kind {
        CLOCK_GRAPHICS => Sensor::GraphicsClock,
        CLOCK_SM => Sensor::SmClock,
        CLOCK_MEM => Sensor::MemoryClock,
        CLOCK_VIDEO => Sensor::VideoClock,
        _ => return Err(Error::InvalidArgument),
    };
    read(gpu, sensor)
}

/// Returns the period over which the load of a video engine is sampled, or 0 if the firmware cannot
/// be queried. This is no error, because an unprivileged caller may still read the load.
fn sampling_period(gpu: &Gpu, engine: Engine) -> u32 {
    let cached = &gpu.known.periods[usize::from(engine == Engine::Decoder)];
    let query = || match gpu.query(|device| device.video_sampling_period(engine)) {
        Err(error @ (Error::NotReady | Error::NoPermission)) => Err(error),
        period => Ok(period.unwrap_or(0)),
    };
    cached.get_or(&gpu.known.sysfs, query).unwrap_or(0)
}

export! {
    fn nvmlDeviceGetTemperature(gpu: Gpu, sensor: u32, degrees: Place<u32>) {
        degrees.set(temperature(&gpu, sensor)?)
    }

    fn nvmlDeviceGetTemperatureV(gpu: Gpu, reading: Versioned<Temperature>) {
        let asked = reading.0.get();
        let temperature = temperature(&gpu, asked.sensor_type)?;
        reading.0.set(Temperature { temperature, ..asked })
    }

    /// Like NVIDIA's library, returns the average power if the GPU measures it.
    fn nvmlDeviceGetPowerUsage(gpu: Gpu, milliwatts: Place<u32>) {
        milliwatts.set(match scaled(&gpu, Sensor::AveragePower) {
            Err(Error::NotSupported) => scaled(&gpu, Sensor::Power)?,
            average => average?,
        })
    }

    fn nvmlDeviceGetEnforcedPowerLimit | nvmlDeviceGetPowerManagementLimit(
        gpu: Gpu,
        milliwatts: Place<u32>,
    ) {
        milliwatts.set(scaled(&gpu, Sensor::PowerLimit)?)
    }

    fn nvmlDeviceGetClockInfo(gpu: Gpu, kind: u32, mhz: Place<u32>) {
        mhz.set(clock(&gpu, kind)?)
    }

    fn nvmlDeviceGetClock(gpu: Gpu, kind: u32, id: u32, mhz: Place<u32>) {
        match id {
            CLOCK_ID_CURRENT => mhz.set(clock(&gpu, kind)?),
            CLOCK_ID_COUNT.. => Err(Error::InvalidArgument),
            _ => Err(Error::NotSupported),
        }
    }

    /// Reports zero load for a suspended GPU, because btop exits at start-up if this call fails.
    fn nvmlDeviceGetUtilizationRates(gpu: Gpu, load: Place<Utilization>) {
        if gpu.state == State::Suspended {
            return load.set(Utilization { gpu: 0, memory: 0 });
        }
        load.set(Utilization {
            gpu: read(&gpu, Sensor::GpuLoad)?,
            memory: read(&gpu, Sensor::MemoryLoad)?,
        })
    }

    fn nvmlDeviceGetEncoderUtilization(gpu: Gpu, load: Place<u32>, period: Place<u32>) {
        load.set(read(&gpu, Sensor::EncoderLoad)?)?;
        period.set(sampling_period(&gpu, Engine::Encoder))
    }

    fn nvmlDeviceGetDecoderUtilization(gpu: Gpu, load: Place<u32>, period: Place<u32>) {
        load.set(read(&gpu, Sensor::DecoderLoad)?)?;
        period.set(sampling_period(&gpu, Engine::Decoder))
    }

    fn nvmlDeviceGetPerformanceState | nvmlDeviceGetPowerState(gpu: Gpu, state: Place<u32>) {
        state.set(read(&gpu, Sensor::PState)?)
    }

    fn nvmlDeviceGetCurrentClocksEventReasons | nvmlDeviceGetCurrentClocksThrottleReasons(
        gpu: Gpu,
        reasons: Place<u64>,
    ) {
        reasons.set(u64::from(gpu.sample(nvgsp::Gpu::throttle)?.0) & REASONS)
    }

    fn nvmlDeviceGetSupportedClocksEventReasons | nvmlDeviceGetSupportedClocksThrottleReasons(
        _gpu: Gpu,
        reasons: Place<u64>,
    ) {
        reasons.set(REASONS)
    }
}
