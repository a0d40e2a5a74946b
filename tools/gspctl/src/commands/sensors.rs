// SPDX-License-Identifier: GPL-2.0

//! `gspctl sensors`: prints the sensors once, or one line at each interval with `--watch`.

use crate::output::{cell, fields, quantity, Output, Printer};
use crate::select::{Selector, Target};
use crate::several;
use crate::views::sensors::{read, SENSORS};
use nvgsp::Gpu;
use nvgsp_host::failure::{Kind, Result};
use nvgsp_host::state;
use serde_json::Value;
use std::{thread, time::Duration};

#[derive(clap::Args)]
pub struct Args {
    /// Print a line at this interval (1 second if none is given) until interrupted
    #[arg(short, long, value_name = "SECONDS", num_args = 0..=1, default_missing_value = "1", value_parser = seconds)]
    pub watch: Option<Duration>,
    /// Stop after this many lines
    #[arg(short = 'n', long, requires = "watch", value_parser = clap::value_parser!(u64).range(1..))]
    pub count: Option<u64>,
}

fn seconds(text: &str) -> std::result::Result<Duration, &'static str> {
    let interval = text
        .parse()
        .ok()
        .and_then(|s| Duration::try_from_secs_f64(s).ok());
    interval
        .filter(|interval| !interval.is_zero())
        .ok_or("expected a number of seconds above 0, such as 0.5")
}

/// Formats one line of `--watch`. The columns have fixed widths, since later values are not known
/// yet.
fn line(reading: &Value, with_headings: bool) -> String {
    let watched = SENSORS.iter().filter(|sensor| !sensor.4.is_empty());
    let (mut headings, mut values) = match reading.get("address") {
        Some(address) => (
            format!("{:13}", "ADDRESS"),
            format!("{:12} ", cell(address)),
        ),
        None => Default::default(),
    };
    headings += &format!("{:10}", "STATE");
    values += &format!("{:10}", cell(&reading["state"]));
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

/// Prints a reading at each interval. `reading` is told whether this is the first, and returns the
/// output and whether all GPUs are gone. The loop continues through a recovery, and ends with the
/// GPUs.
fn watch(
    args: &Args,
    printer: Printer,
    reading: impl Fn(bool) -> (Output, bool),
) -> Result<Output> {
    let mut lines = 0;
    loop {
        let (output, gone) = reading(lines == 0);
        lines += 1;
        if gone || Some(lines) == args.count || !printer.print(&output)? {
            return Ok(output);
        }
        thread::sleep(args.watch.unwrap_or_default());
    }
}

fn watched(gpu: &Gpu, first: bool) -> Output {
    let json = read(gpu);
    let (text, gone) = (line(&json, first), json["state"] == state::GONE);
    Output::new(json, text).failing_if(gone, Kind::Unhealthy)
}

pub fn watch_several(
    target: Target<'_>,
    names: &[Selector],
    args: &Args,
    printer: Printer,
) -> Result<Output> {
    watch(args, printer, |first| {
        let mut output = several::each(target, names, |gpu| Ok(watched(&gpu.bound()?, false)));
        let readings = output.json.as_array().map_or(&[][..], Vec::as_slice);
        let is_gone = |json: &Value| json["state"].is_null() || json["state"] == state::GONE;
        let gone = readings.iter().all(is_gone);
        let lines = readings
            .iter()
            .enumerate()
            .map(|(index, json)| match json.get("error") {
                Some(error) => cell(&error["message"]),
                None => line(
                    json,
                    first && readings[..index].iter().all(|json| json["state"].is_null()),
                ),
            });
        output.text = lines.collect::<Vec<_>>().join("\n");
        (output, gone)
    })
}

pub fn run(target: Target<'_>, args: &Args, printer: Printer) -> Result<Output> {
    let gpu = target.bound()?;
    if args.watch.is_some() {
        return watch(args, printer, |first| {
            let output = watched(&gpu, first);
            let gone = output.verdict.is_some();
            (output, gone)
        });
    }
    state::require_running(&gpu)?;
    let json = read(&gpu);
    let values = SENSORS
        .iter()
        .map(|(key, _, label, unit, _)| (*label, quantity(&json[key], unit)));
    let mut text = fields(values.chain([("Throttled by", cell(&json["throttle_reasons"]))]));
    if state::is_asleep(&gpu) {
        text += "\nThe GPU is suspended, and reading its sensors does not wake it.";
    }
    Ok(Output::new(json, text))
}

#[cfg(test)]
mod tests {
    use super::*;
    use nvgsp_host::fake::Machine;
    use serde_json::json;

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
