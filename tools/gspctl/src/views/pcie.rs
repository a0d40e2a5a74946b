// SPDX-License-Identifier: GPL-2.0

//! The PCIe link as the PCI core and the firmware see it.

use super::if_offered;
use crate::output::{cell, members, quantity, section, table, Output};
use crate::select::Target;
use nvgsp::pcie::{Counter, Link};
use nvgsp_host::failure::Result;
use serde_json::{json, Value};

pub fn run(target: Target<'_>) -> Result<Output> {
    let (gpu, device) = target.open()?;
    let mut errors = json!({});
    for &counter in Counter::ALL {
        errors[counter.name()] = json!(if_offered(device.pcie_errors(counter))?);
    }
    let traffic = if_offered(device.pcie_traffic())?;
    let generations = if_offered(device.pcie_generations())?;

    let link = |link: Link, generation: Option<u32>| json!({ "generation": generation, "speed_gts": link.speed_gts, "width": link.width });
    let json = json!({
        "current": link(gpu.pcie_link(), generations.map(|all| all.current)),
        "max": link(gpu.pcie_max_link(), generations.map(|all| all.gpu_max)),
        "errors": errors,
        "traffic": {
            "tx_bytes": traffic.map(|traffic| traffic.tx_bytes),
            "rx_bytes": traffic.map(|traffic| traffic.rx_bytes),
        },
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
