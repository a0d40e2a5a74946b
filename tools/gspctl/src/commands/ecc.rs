// SPDX-License-Identifier: GPL-2.0

//! `ecc`: the mode, and the error counts.

use super::query_if_offered;
use crate::failure::{Failure, Kind, Result};
use crate::output::{cell, fields, table, Output};
use crate::select::Target;
use nvgsp::bytes::{u32_at, u64_at};
use nvgsp::{controls, Device};
use serde_json::{json, Value};

/// `GPU_QUERY_ECC_STATUS` starts with this many units of this size, each led by its `enabled`.
const UNITS: usize = 36;
const UNIT_SIZE: usize = 40;

/// Each count's key and label, and its offset among the volatile counts and among the aggregate.
const COUNTS: [(&str, &str, usize, usize); 5] = [
    ("dram_corrected", "DRAM corrected", 24, 32),
    ("dram_uncorrected", "DRAM uncorrected", 32, 24),
    ("sram_corrected", "SRAM corrected", 0, 16),
    ("sram_uncorrected_parity", "SRAM uncorrected, parity", 8, 0),
    (
        "sram_uncorrected_secded",
        "SRAM uncorrected, SEC-DED",
        16,
        8,
    ),
];

fn explain(error: nvgsp::Error) -> Failure {
    let failure = Failure::from(error);
    match failure.kind {
        Kind::Unsupported => Failure {
            message: format!("ECC is not supported on this GPU: {}", failure.message),
            ..failure
        }
        .hint("only data-centre and workstation boards have an ECC mode, as a rule"),
        _ => failure,
    }
}

fn modes(device: &Device) -> Result<Value> {
    let stored = device
        .query(controls::GPU_QUERY_ECC_CONFIGURATION, &[])
        .map_err(explain)?;
    let status = query_if_offered(device, controls::GPU_QUERY_ECC_STATUS, &[])?;
    let active = status
        .get(..UNITS * UNIT_SIZE)
        .map(|units| units.chunks(UNIT_SIZE).any(|unit| unit[0] != 0));
    let configured = u32_at(&stored, 0).map(|mode| mode != 0);
    Ok(json!({
        "active": active,
        "configured": configured,
        "default": u32_at(&stored, 4).map(|mode| mode != 0),
        "reset_pending": active.map(|active| Some(active) != configured),
    }))
}

fn modes_text(modes: &Value) -> String {
    let mode = |key: &str| {
        modes[key]
            .as_bool()
            .map_or("-", |on| if on { "enabled" } else { "disabled" })
            .to_owned()
    };
    fields([
        ("ECC now", mode("active")),
        ("After a reset", mode("configured")),
        ("Factory default", mode("default")),
    ])
}

pub fn show(target: Target<'_>) -> Result<Output> {
    let (_, device) = target.open()?;
    let mut json = modes(&device)?;
    let volatile = query_if_offered(&device, controls::ECC_GET_VOLATILE_COUNTS, &[])?;
    let aggregate = query_if_offered(&device, controls::ECC_GET_CLIENT_EXPOSED_COUNTERS, &[])?;
    let mut rows = vec![["ERRORS", "VOLATILE", "AGGREGATE"]
        .map(String::from)
        .to_vec()];
    for (key, label, in_volatile, in_aggregate) in COUNTS {
        json["volatile"][key] = json!(u64_at(&volatile, in_volatile));
        json["aggregate"][key] = json!(u64_at(&aggregate, in_aggregate));
        rows.push(vec![
            label.into(),
            cell(&json["volatile"][key]),
            cell(&json["aggregate"][key]),
        ]);
    }
    let text = modes_text(&json) + "\n" + &table(rows);
    Ok(Output::new(json, text))
}

pub fn set(target: Target<'_>, enable: bool) -> Result<Output> {
    let (_, device) = target.explicit()?.open()?;
    device
        .query(controls::GPU_SET_ECC_CONFIGURATION, &[enable.into()])
        .map_err(explain)?;
    let json = modes(&device)?;
    let mut text = modes_text(&json);
    if json["reset_pending"] != false {
        text += "\nThe board has stored the mode. It takes effect at the GPU's next reset, or a reboot.";
    }
    Ok(Output::new(json, text))
}
