// SPDX-License-Identifier: GPL-2.0

//! `pcie`: the link as the PCI core and the firmware see it.

use super::query_if_offered;
use crate::failure::Result;
use crate::output::{cell, members, quantity, section, table, Output};
use crate::select::Target;
use nvgsp::bytes::{array_at, u32_at};
use nvgsp::controls::{
    BUS_GET_INFO_V2, BUS_GET_PEX_COUNTERS, BUS_GET_PEX_UTIL_COUNTERS, BUS_INFO_GENERATION,
};
use serde_json::{json, Value};

/// Indices of `BUS_GET_INFO_V2` that read a count and leave it as it is.
const BUS_ERRORS: [(&str, u32); 8] = [
    ("correctable", 0x24),
    ("nonfatal", 0x25),
    ("fatal", 0x26),
    ("unsupported_requests", 0x27),
    ("line_code", 0x1c),
    ("crc", 0x1d),
    ("naks_received", 0x1e),
    ("failed_l0s_exits", 0x1f),
];

/// Bits of the mask of `BUS_GET_PEX_COUNTERS`, which also index its array.
const PEX_ERRORS: [(&str, usize); 6] = [
    ("receiver", 0),
    ("replays", 1),
    ("replay_rollovers", 2),
    ("bad_dllp", 3),
    ("bad_tlp", 4),
    ("naks_sent", 9),
];
const PEX_ARRAY: usize = 14;

pub fn run(target: Target<'_>) -> Result<Output> {
    let (gpu, device) = target.open()?;
    // One item a call, so that a counter which this GPU lacks does not hide the others.
    let bus_info = |index| {
        query_if_offered(&device, BUS_GET_INFO_V2, &[1, index]).map(|list| u32_at(&list, 8))
    };
    let mut errors = json!({});
    for (key, index) in BUS_ERRORS {
        errors[key] = json!(bus_info(index)?);
    }
    for (key, bit) in PEX_ERRORS {
        let counters = query_if_offered(&device, BUS_GET_PEX_COUNTERS, &[1 << bit])?;
        errors[key] = json!(array_at(&counters, PEX_ARRAY + 2 * bit).map(u16::from_le_bytes));
    }
    let traffic = query_if_offered(&device, BUS_GET_PEX_UTIL_COUNTERS, &[0b11])?;
    let generations = bus_info(BUS_INFO_GENERATION)?;

    let link = |prefix: &str, shift: u32| {
        let speed = gpu
            .read(&format!("{prefix}_link_speed"))
            .unwrap_or_default();
        let width = gpu
            .read(&format!("{prefix}_link_width"))
            .unwrap_or_default();
        json!({
            "generation": generations.map(|word| ((word >> shift) & 0xf) + 1),
            "speed_gts": speed.split(' ').next().and_then(|number| number.parse::<f64>().ok()),
            "width": width.parse::<u8>().ok().filter(|lanes| (1..=32).contains(lanes)),
        })
    };
    let json = json!({
        "current": link("current", 16),
        "max": link("max", 20),
        "errors": errors,
        "traffic": { "tx_bytes": u32_at(&traffic, 4), "rx_bytes": u32_at(&traffic, 8) },
    });

    let row = |label: &str, link: &Value| {
        vec![
            label.into(),
            cell(&link["generation"]),
            quantity(&link["speed_gts"], "GT/s"),
            cell(&link["width"]),
        ]
    };
    let headings = ["LINK", "GENERATION", "SPEED", "LANES"]
        .map(String::from)
        .to_vec();
    let text = table([
        headings,
        row("current", &json["current"]),
        row("maximum", &json["max"]),
    ]) + &section("Errors", &members(&json["errors"]))
        + &section("Traffic", &members(&json["traffic"]));
    Ok(Output::new(json, text))
}
