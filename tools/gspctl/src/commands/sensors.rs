// SPDX-License-Identifier: GPL-2.0

//! `sensors`: what the driver shows of the firmware's shared data page.

use super::health;
use crate::cli::Sensors;
use crate::failure::{Kind, Result};
use crate::output::{cell, fields, quantity, Output, Printer};
use crate::select::Target;
use nvgsp::Gpu;
use serde_json::{json, Value};
use std::{fs, thread};

enum Source {
    /// A hwmon file, and how many of its units make one of ours.
    Hwmon(&'static str, f64),
    /// The file in `nvgsp/` that has the sensor's key as its name.
    Driver,
}
use Source::{Driver, Hwmon};

/// Each sensor's JSON key, source, label, unit, and heading in watch mode.
const SENSORS: [(&str, Source, &str, &str, &str); 14] = [
    (
        "temperature_gpu_c",
        Hwmon("temp1_input", 1e3),
        "GPU temperature",
        "C",
        "GPU C",
    ),
    (
        "temperature_memory_c",
        Hwmon("temp2_input", 1e3),
        "Memory temperature",
        "C",
        "MEM C",
    ),
    (
        "power_w",
        Hwmon("power1_input", 1e6),
        "Power",
        "W",
        "POWER W",
    ),
    (
        "power_average_w",
        Hwmon("power1_average", 1e6),
        "Average power",
        "W",
        "",
    ),
    (
        "power_limit_w",
        Hwmon("power1_cap", 1e6),
        "Power limit",
        "W",
        "",
    ),
    (
        "clock_graphics_mhz",
        Driver,
        "Graphics clock",
        "MHz",
        "GPU MHz",
    ),
    ("clock_memory_mhz", Driver, "Memory clock", "MHz", "MEM MHz"),
    ("clock_video_mhz", Driver, "Video clock", "MHz", ""),
    ("clock_sm_mhz", Driver, "SM clock", "MHz", ""),
    ("load_gpu_percent", Driver, "GPU load", "%", "GPU %"),
    ("load_memory_percent", Driver, "Memory load", "%", "MEM %"),
    ("load_encoder_percent", Driver, "Encoder load", "%", ""),
    ("load_decoder_percent", Driver, "Decoder load", "%", ""),
    ("pstate", Driver, "P-state", "", "PSTATE"),
];

/// `RUSD_CLK_THROTTLE_REASON_*`, by bit.
const THROTTLE_REASONS: [&str; 9] = [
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

/// One reading of every sensor. A value that the firmware has not written is null.
pub fn read(gpu: &Gpu) -> Value {
    let hwmon = gpu.hwmon();
    let number = |path| fs::read_to_string(path).ok()?.trim().parse::<i64>().ok();
    let mut json = json!({});
    for (key, source, ..) in &SENSORS {
        json[key] = match source {
            Hwmon(file, scale) => {
                let raw = hwmon.as_ref().and_then(|folder| number(folder.join(file)));
                json!(raw.map(|raw| raw as f64 / scale))
            }
            Driver => json!(number(gpu.path("nvgsp").join(key))),
        };
    }
    json["throttle_reasons"] = json!(gpu.read_hex("nvgsp/throttle_reasons").map(reasons));
    json["state"] = json!(health::state(gpu));
    json
}

fn reasons(mask: u32) -> Vec<String> {
    let name = |bit: usize| {
        THROTTLE_REASONS
            .get(bit)
            .map_or(format!("bit{bit}"), |&name| name.into())
    };
    (0..32)
        .filter(|bit| mask & (1 << bit) != 0)
        .map(name)
        .collect()
}

/// A line of watch mode. The widths are fixed, since later values are not known yet.
fn line(reading: &Value, with_headings: bool) -> String {
    let watched = SENSORS.iter().filter(|sensor| !sensor.4.is_empty());
    let (mut headings, mut values) = (
        format!("{:10}", "STATE"),
        format!("{:10}", cell(&reading["state"])),
    );
    for (key, .., heading) in watched {
        headings += &format!(" {heading:>8}");
        values += &format!(" {:>8}", cell(&reading[key]));
    }
    values += &format!("  {}", cell(&reading["throttle_reasons"]));
    if with_headings {
        format!("{headings}  THROTTLED BY\n{values}")
    } else {
        values
    }
}

pub fn run(target: Target<'_>, args: &Sensors, printer: Printer) -> Result<Output> {
    let gpu = target.bound()?;
    let Some(interval) = args.watch else {
        health::require_running(&gpu)?;
        let json = read(&gpu);
        let values = SENSORS
            .iter()
            .map(|(key, _, label, unit, _)| (*label, quantity(&json[key], unit)));
        let text = fields(values.chain([("Throttled by", cell(&json["throttle_reasons"]))]));
        return Ok(Output::new(json, text));
    };
    // A watch outlasts a recovery, and ends when the GPU is gone.
    let mut lines = 0;
    loop {
        let json = read(&gpu);
        let gone = json["state"] == health::GONE;
        let text = line(&json, lines == 0);
        let output = Output::new(json, text).failing_if(gone, Kind::Unhealthy);
        lines += 1;
        if gone || Some(lines) == args.count || !printer.print(&output)? {
            return Ok(output);
        }
        thread::sleep(interval);
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::fake::Machine;

    #[test]
    fn values_are_scaled_and_absent_ones_are_null() {
        let machine = Machine::new();
        let gpu = machine.gpu("0000:01:00.0", Some("nvgsp"));
        let device = "/sys/bus/pci/devices/0000:01:00.0";
        machine.link("/sys/class/hwmon/hwmon3/device", device);
        machine.file("/sys/class/hwmon/hwmon3/temp1_input", "-5250\n");
        machine.file("/sys/class/hwmon/hwmon3/power1_cap", "350000000\n");
        machine.file(&format!("{device}/nvgsp/load_gpu_percent"), "0\n");
        machine.file(&format!("{device}/nvgsp/throttle_reasons"), "0x80000005\n");
        let reading = read(&gpu);
        assert_eq!(reading["temperature_gpu_c"], -5.25);
        assert_eq!(reading["power_limit_w"], 350.0);
        assert_eq!(reading["load_gpu_percent"], 0);
        assert_eq!(reading["power_w"], Value::Null);
        assert_eq!(
            reading["throttle_reasons"],
            json!(["idle", "sw_power_cap", "bit31"])
        );
    }
}
