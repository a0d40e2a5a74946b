// SPDX-License-Identifier: GPL-2.0

//! Reads and formats the GPU's sensors.

use nvgsp::{sensors::Sensor, Gpu};
use nvgsp_host::state;
use serde_json::{json, Value};

/// Each sensor's JSON key, label, unit, and heading in watch mode.
#[rustfmt::skip]
pub const SENSORS: [(&str, Sensor, &str, &str, &str); 14] = [
    ("temperature_gpu_c", Sensor::GpuTemperature, "GPU temperature", "C", "GPU C"),
    ("temperature_memory_c", Sensor::MemoryTemperature, "Memory temperature", "C", "MEM C"),
    ("power_w", Sensor::Power, "Power", "W", "POWER W"),
    ("power_average_w", Sensor::AveragePower, "Average power", "W", ""),
    ("power_limit_w", Sensor::PowerLimit, "Power limit", "W", ""),
    ("clock_graphics_mhz", Sensor::GraphicsClock, "Graphics clock", "MHz", "GPU MHz"),
    ("clock_memory_mhz", Sensor::MemoryClock, "Memory clock", "MHz", "MEM MHz"),
    ("clock_video_mhz", Sensor::VideoClock, "Video clock", "MHz", ""),
    ("clock_sm_mhz", Sensor::SmClock, "SM clock", "MHz", ""),
    ("load_gpu_percent", Sensor::GpuLoad, "GPU load", "%", "GPU %"),
    ("load_memory_percent", Sensor::MemoryLoad, "Memory load", "%", "MEM %"),
    ("load_encoder_percent", Sensor::EncoderLoad, "Encoder load", "%", ""),
    ("load_decoder_percent", Sensor::DecoderLoad, "Decoder load", "%", ""),
    ("pstate", Sensor::PState, "P-state", "", "PSTATE"),
];

/// Reads every sensor once, as JSON. A sensor that cannot be read is null.
pub fn read(gpu: &Gpu) -> Value {
    let mut json = json!({});
    for (key, sensor, _, unit, _) in SENSORS {
        json[key] = match (gpu.sensor(sensor), unit) {
            (Ok(millidegrees), "C") => json!(millidegrees as f64 / 1e3),
            (Ok(microwatts), "W") => json!(microwatts as f64 / 1e6),
            (value, _) => json!(value.ok()),
        };
    }
    json["throttle_reasons"] = json!(gpu.throttle().ok().map(|reasons| reasons.names()));
    json["state"] = json!(state::name(gpu));
    json
}
