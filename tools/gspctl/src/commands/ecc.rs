// SPDX-License-Identifier: GPL-2.0

//! `gspctl ecc`: shows or sets the ECC mode, and shows the error counts.

use crate::output::{cell, fields, table, Output};
use crate::select::Target;
use crate::views::if_offered;
use nvgsp::{ecc::Counts, Device, Uuid};
use nvgsp_gate::Gate;
use nvgsp_host::failure::{Failure, Kind, Result};
use serde_json::{json, Value};

#[derive(Clone, Copy, clap::Subcommand)]
pub enum Action {
    /// Show the mode and the error counts (the default)
    Show,
    /// Turn ECC on at the GPU's next reset
    Enable,
    /// Turn ECC off at the GPU's next reset
    Disable,
}

/// The labels of the error counts, in the order of [`Counts::named`].
const LABELS: [&str; 5] = [
    "DRAM corrected",
    "DRAM uncorrected",
    "SRAM corrected",
    "SRAM uncorrected, parity",
    "SRAM uncorrected, SEC-DED",
];

fn explain(error: nvgsp::Error) -> Failure {
    let failure = Failure::from(error);
    match failure.kind {
        Kind::Unsupported => Failure {
            message: format!("ECC is not supported on this GPU: {}", failure.message),
            ..failure
        }
        .hint("usually only data-centre and workstation GPUs have an ECC mode"),
        _ => failure,
    }
}

fn modes(device: &Device) -> Result<Value> {
    let stored = device.ecc_configuration().map_err(explain)?;
    let active = if_offered(device.ecc_active())?;
    Ok(json!({
        "active": active,
        "configured": stored.configured,
        "default": stored.default,
        "reset_pending": active.map(|active| active != stored.configured),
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
    let volatile = if_offered(device.ecc_volatile())?;
    let aggregate = if_offered(device.ecc_aggregate())?.map(|record| record.counts);
    let mut rows = vec![["ERRORS", "VOLATILE", "AGGREGATE"]
        .map(String::from)
        .to_vec()];
    for (index, (key, _)) in Counts::default().named().into_iter().enumerate() {
        json["volatile"][key] = json!(volatile.map(|counts| counts.named()[index].1));
        json["aggregate"][key] = json!(aggregate.map(|counts| counts.named()[index].1));
        rows.push(vec![
            LABELS[index].into(),
            cell(&json["volatile"][key]),
            cell(&json["aggregate"][key]),
        ]);
    }
    let text = modes_text(&json) + "\n" + &table(rows);
    Ok(Output::new(json, text))
}

pub fn set(target: Target<'_>, gate: &Gate<'_>, enable: bool) -> Result<Output> {
    let (gpu, device) = target.explicit()?.open()?;
    device.configure_ecc(enable).map_err(explain)?;
    let uuid = device.info().uuid.map(Uuid);
    let noted = uuid.map(|uuid| gate.intend_ecc_mode(gpu.address(), uuid, enable));
    let mut json = modes(&device)?;
    let mut text = modes_text(&json);
    if json["reset_pending"] != false {
        text +=
            "\nThe GPU has stored the mode, which takes effect at the GPU's next reset or at a \
             reboot.";
    }
    if let Some(Err(why)) = noted {
        let warning = format!(
            "`gspctl check` may report this as an unintended change: {}",
            why.message
        );
        text += &format!("\nwarning: {warning}");
        json["warnings"] = json!([warning]);
    }
    Ok(Output::new(json, text))
}
