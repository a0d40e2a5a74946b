// SPDX-License-Identifier: GPL-2.0

//! What the driver shows in sysfs, debugfs and hwmon.

use core::fmt::Display;

use kernel::{prelude::*, str::kstrtobool_bytes};

use crate::{
    abi::raw,
    gsp::{logs::Log, telemetry, Gsp},
    sys::{
        files::{
            Access::{Read, Write},
            File,
        },
        hwmon::{Sensor, Sensors},
        text::Cursor,
    },
};

/// The files of `/sys/bus/pci/devices/*/nvgsp`.
pub(crate) static SYSFS: &[File<Gsp>] = &[
    (
        c"state",
        Read(|gsp, out| line(out, gsp.health.state().name())),
    ),
    (
        c"last_error",
        Read(|gsp, out| line(out, gsp.gpu.last_error())),
    ),
    (
        c"recoveries",
        Read(|gsp, out| line(out, gsp.health.recoveries())),
    ),
    (c"recover", Write(recover)),
    (
        c"clock_graphics_mhz",
        Read(clock::<{ raw::RM_CLOCK_GRAPHICS }>),
    ),
    (c"clock_memory_mhz", Read(clock::<{ raw::RM_CLOCK_MEMORY }>)),
    (c"clock_video_mhz", Read(clock::<{ raw::RM_CLOCK_VIDEO }>)),
    (c"clock_sm_mhz", Read(clock::<{ raw::RM_CLOCK_SM }>)),
    (
        c"load_gpu_percent",
        Read(|gsp, out| line(out, gsp.sense(telemetry::LOAD)?.gpu_percent)),
    ),
    (
        c"load_memory_percent",
        Read(|gsp, out| line(out, gsp.sense(telemetry::LOAD)?.memory_percent)),
    ),
    (
        c"load_encoder_percent",
        Read(engine_load::<{ raw::RM_LOAD_ENCODER }>),
    ),
    (
        c"load_decoder_percent",
        Read(engine_load::<{ raw::RM_LOAD_DECODER }>),
    ),
    (c"pstate", Read(pstate)),
    (c"throttle_reasons", Read(throttle_reasons)),
];

/// The files of `/sys/kernel/debug/nvgsp/*`.
pub(crate) static DEBUGFS: &[File<Gsp>] = &[
    (c"loginit", Read(|gsp, out| gsp.logs.show(Log::Init, out))),
    (
        c"logintr",
        Read(|gsp, out| gsp.logs.show(Log::Interrupt, out)),
    ),
    (c"logrm", Read(|gsp, out| gsp.logs.show(Log::Rm, out))),
    (c"queue", Read(|gsp, out| gsp.trace.show_counters(out))),
    (c"rpcs", Read(|gsp, out| gsp.trace.show_history(out))),
    (
        c"boot_times",
        Read(|gsp, out| gsp.trace.show_boot_times(out)),
    ),
];

fn line(out: &mut Cursor<'_>, value: impl Display) -> Result {
    writeln!(out, "{value}");
    Ok(())
}

fn recover(gsp: &Gsp, input: &[u8]) -> Result {
    match kstrtobool_bytes(input)? {
        true => gsp.recover_now(),
        false => Err(EINVAL),
    }
}

/// For quantities that cannot be 0, and so were left out of a section that was written.
fn measured(value: u32) -> Result<u32> {
    (value != 0).then_some(value).ok_or(ENODATA)
}

fn clock<const DOMAIN: u32>(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let clocks = gsp.sense(telemetry::CLOCKS)?.target_mhz;
    line(out, measured(*clocks.get(DOMAIN as usize).ok_or(ENODATA)?)?)
}

fn engine_load<const ENGINE: u32>(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let engines = gsp.sense(telemetry::LOAD)?.engines;
    let engine = engines.get(ENGINE as usize).ok_or(ENODATA)?;
    // An engine that the chip lacks was sampled for no time.
    measured(engine.period_us | engine.percent)?;
    line(out, engine.percent)
}

fn pstate(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    line(
        out,
        measured(gsp.sense(telemetry::PSTATE)?.mask)?.trailing_zeros(),
    )
}

fn throttle_reasons(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    line(
        out,
        format_args!("{:#x}", gsp.sense(telemetry::THROTTLE)?.reasons),
    )
}

impl Sensors for Gsp {
    fn read(&self, sensor: Sensor) -> Result<i64> {
        // The firmware counts 256ths of a degree, and milliwatts.
        let temperature =
            |section| Ok(i64::from(self.sense::<raw::rm_temperature>(section)?.value) * 1000 / 256);
        let power = |milliwatts| Ok(i64::from(measured(milliwatts)?) * 1000);
        match sensor {
            Sensor::GpuTemperature => temperature(telemetry::GPU_TEMPERATURE),
            Sensor::MemoryTemperature => temperature(telemetry::MEMORY_TEMPERATURE),
            Sensor::Power => power(self.sense(telemetry::POWER)?.gpu_mw),
            Sensor::AveragePower => power(self.sense(telemetry::AVERAGE_POWER)?.gpu_mw),
            Sensor::PowerLimit => power(self.sense(telemetry::POWER_LIMIT)?.enforced_mw),
        }
    }
}
