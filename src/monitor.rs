// SPDX-License-Identifier: GPL-2.0

//! The driver's files in sysfs and debugfs, and its hwmon sensors.

use core::fmt::Display;

use kernel::{
    prelude::*,
    str::{kstrtobool_bytes, parse_int::ParseInt, BStr},
};

use crate::{
    abi::raw,
    gpu::reset::FirstStep,
    gsp::{
        diag::{
            dump,
            history::Summary,
            logs::{Log, LOG_SIZE},
            xids,
        },
        rm::sensors,
        rpc::Trace,
        supervisor::Gsp,
    },
    sys::{
        files::File,
        hwmon::{Sensor, Sensors},
        text::{Cursor, Printable},
    },
};

/// The files of `/sys/bus/pci/devices/*/nvgsp`.
pub(crate) static SYSFS: &[File<Gsp>] = &[
    // Identity
    File::read_only(c"name", |gsp, out| {
        line(out, Printable(&gsp.identity()?.name))
    }),
    File::read_only(c"uuid", uuid),
    File::read_only(c"vram_size", |gsp, out| {
        line(out, gsp.identity()?.vram_size)
    }),
    // Health
    File::read_only(c"state", |gsp, out| line(out, gsp.state.get().name())),
    File::read_only(c"last_error", |gsp, out| line(out, gsp.gpu.last_error())),
    File::read_only(c"recoveries", |gsp, out| line(out, gsp.recoveries())),
    File::read_only(c"recovery_action", |gsp, out| {
        line(out, gsp.state.recovery_action().name())
    }),
    File::read_only(c"xid_count", |gsp, out| line(out, gsp.diag.xids.total())),
    File::large(c"xids", xids::SIZE, |gsp, out| gsp.diag.xids.show(out)),
    File::write_only(c"recover", recover),
    // Wiping VRAM
    File::write_only(c"wipe_request", Gsp::request_wipe),
    File::read_only(c"wipe_progress", Gsp::show_wipe_progress),
    File::read_only(c"wipe_report", Gsp::show_wipe_report),
    File::write_only(c"wipe", |gsp, input| {
        confirm(input).and_then(|()| gsp.wipe())
    }),
    File::read_only(c"last_wipe", Gsp::show_last_wipe),
    // History
    File::read_only(c"history_start", |gsp, out| line(out, history(gsp).start)),
    File::read_only(c"resets", |gsp, out| line(out, history(gsp).resets)),
    File::read_only(c"last_reset", |gsp, out| {
        let outcome = history(gsp).last_reset.map(|reset| reset.outcome.name());
        line(out, outcome.unwrap_or("none"))
    }),
    File::read_only(c"last_reset_method", |gsp, out| {
        let method = history(gsp).last_reset.and_then(|reset| reset.method);
        line(out, method.ok_or(ENODATA)?.name())
    }),
    File::read_only(c"needs_bus_reset", |gsp, out| {
        line(out, u8::from(history(gsp).since_reset.needs_bus_reset))
    }),
    File::read_only(c"crashes", |gsp, out| line(out, history(gsp).crashes)),
    File::read_only(c"crash_times", crash_times),
    File::read_only(c"bad_vram", |gsp, out| {
        line(out, u8::from(history(gsp).since_reset.bad_vram))
    }),
    File::read_only(c"uncorrected_errors", |gsp, out| {
        line(out, history(gsp).since_reset.uncorrected_errors)
    }),
    File::read_only(c"uncorrected_baseline", |gsp, out| {
        line(
            out,
            history(gsp).since_reset.lifetime_baseline.ok_or(ENODATA)?,
        )
    }),
    File::read_write(
        c"unread",
        |gsp, out| line(out, history(gsp).unread),
        |gsp, input| number(input).map(|unread| gsp.diag.history.acknowledge(unread)),
    ),
    File::large(c"xids_since_reset", xids::SIZE, |gsp, out| {
        gsp.diag.history.xids.show(out)
    }),
    // Settings
    File::read_write(
        c"max_scope",
        |gsp, out| line(out, gsp.settings.max_scope()),
        |gsp, input| gsp.settings.set_max_scope(number(input)?),
    ),
    File::read_write(
        c"rpc_timeout_ms",
        |gsp, out| line(out, gsp.settings.rpc_timeout().as_millis()),
        |gsp, input| gsp.settings.set_rpc_timeout_ms(number(input)?),
    ),
    File::read_write(
        c"auto_recover",
        |gsp, out| line(out, u8::from(gsp.settings.auto_recover())),
        |gsp, input| kstrtobool_bytes(input).map(|on| gsp.settings.set_auto_recover(on)),
    ),
    // Sensors
    File::read_only(c"clock_graphics_mhz", clock::<{ raw::RM_CLOCK_GRAPHICS }>),
    File::read_only(c"clock_memory_mhz", clock::<{ raw::RM_CLOCK_MEMORY }>),
    File::read_only(c"clock_video_mhz", clock::<{ raw::RM_CLOCK_VIDEO }>),
    File::read_only(c"clock_sm_mhz", clock::<{ raw::RM_CLOCK_SM }>),
    File::read_only(c"load_gpu_percent", |gsp, out| {
        line(out, gsp.read_sensor(sensors::LOAD)?.gpu_percent)
    }),
    File::read_only(c"load_memory_percent", |gsp, out| {
        line(out, gsp.read_sensor(sensors::LOAD)?.memory_percent)
    }),
    File::read_only(
        c"load_encoder_percent",
        engine_load::<{ raw::RM_LOAD_ENCODER }>,
    ),
    File::read_only(
        c"load_decoder_percent",
        engine_load::<{ raw::RM_LOAD_DECODER }>,
    ),
    File::read_only(c"pstate", pstate),
    File::read_only(c"throttle_reasons", throttle_reasons),
];

/// The files of `/sys/kernel/debug/nvgsp/*`.
pub(crate) static DEBUGFS: &[File<Gsp>] = &[
    File::large(c"loginit", LOG_SIZE, |gsp, out| {
        gsp.diag.logs.show(Log::Init, out)
    }),
    File::large(c"logintr", LOG_SIZE, |gsp, out| {
        gsp.diag.logs.show(Log::Interrupt, out)
    }),
    File::large(c"logrm", LOG_SIZE, |gsp, out| {
        gsp.diag.logs.show(Log::Rm, out)
    }),
    File::large(c"logmnoc", LOG_SIZE, |gsp, out| {
        gsp.diag.logs.show(Log::Mnoc, out)
    }),
    File::large(c"logkrnl", LOG_SIZE, |gsp, out| {
        gsp.diag.logs.show(Log::Kernel, out)
    }),
    File::large(c"rpcs", Trace::TEXT_SIZE, |gsp, out| {
        gsp.diag.trace.show_history(out)
    }),
    File::read_only(c"queue", |gsp, out| gsp.diag.trace.show_counters(out)),
    File::read_only(c"boot_times", |gsp, out| gsp.boot_times.show(out)),
    File::large(c"dump", dump::SIZE, Gsp::dump),
];

fn number<T: ParseInt>(input: &[u8]) -> Result<T> {
    T::from_str(BStr::from_bytes(input.trim_ascii())).map_err(|_| EINVAL)
}

fn uuid(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let uuid = &gsp.identity()?.uuid;
    line(out, (uuid.0 != [0; 16]).then_some(uuid).ok_or(ENODATA)?)
}

fn line(out: &mut Cursor<'_>, value: impl Display) -> Result {
    writeln!(out, "{value}");
    Ok(())
}

fn history(gsp: &Gsp) -> Summary {
    gsp.diag.history.summary()
}

fn crash_times(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    for (index, time) in history(gsp).crash_times().enumerate() {
        write!(out, "{}{time}", if index == 0 { "" } else { " " });
    }
    line(out, "")
}

fn recover(gsp: &Gsp, input: &[u8]) -> Result {
    gsp.recover(match input.trim_ascii() {
        b"bus" => FirstStep::Bus,
        _ => confirm(input).map(|()| FirstStep::Function)?,
    })
}

fn confirm(input: &[u8]) -> Result {
    kstrtobool_bytes(input)?.then_some(()).ok_or(EINVAL)
}

/// Returns `value`, or `ENODATA` if it is 0. Use this for sensors that cannot really read 0, where
/// 0 means that the firmware did not measure the value.
fn measured(value: u32) -> Result<u32> {
    (value != 0).then_some(value).ok_or(ENODATA)
}

fn clock<const DOMAIN: u32>(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let clocks = gsp.read_sensor(sensors::CLOCKS)?.target_mhz;
    line(out, measured(*clocks.get(DOMAIN as usize).ok_or(ENODATA)?)?)
}

fn engine_load<const ENGINE: u32>(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    let engines = gsp.read_sensor(sensors::LOAD)?.engines;
    let engine = engines.get(ENGINE as usize).ok_or(ENODATA)?;
    // An engine that the chip lacks reports 0 for both its sampling period and its load.
    measured(engine.period_us | engine.percent)?;
    line(out, engine.percent)
}

fn pstate(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    line(
        out,
        measured(gsp.read_sensor(sensors::PSTATE)?.mask)?.trailing_zeros(),
    )
}

fn throttle_reasons(gsp: &Gsp, out: &mut Cursor<'_>) -> Result {
    line(
        out,
        format_args!("{:#x}", gsp.read_sensor(sensors::THROTTLE)?.reasons),
    )
}

impl Sensors for Gsp {
    fn read(&self, sensor: Sensor) -> Result<i64> {
        // The firmware reports temperatures in 1/256 degree Celsius, and power in milliwatts.
        let temperature = |section| {
            Ok::<_, Error>(
                i64::from(self.read_sensor::<raw::rm_temperature>(section)?.value) * 1000 / 256,
            )
        };
        let power = |milliwatts| Ok(i64::from(measured(milliwatts)?) * 1000);
        match sensor {
            Sensor::GpuTemperature => temperature(sensors::GPU_TEMPERATURE),
            // A board that has no such sensor reports 0.
            Sensor::MemoryTemperature => match temperature(sensors::MEMORY_TEMPERATURE)? {
                0 => Err(ENODATA),
                value => Ok(value),
            },
            Sensor::Power => power(self.read_sensor(sensors::POWER)?.gpu_mw),
            Sensor::AveragePower => power(self.read_sensor(sensors::AVERAGE_POWER)?.gpu_mw),
            Sensor::PowerLimit => power(self.read_sensor(sensors::POWER_LIMIT)?.enforced_mw),
        }
    }
}
