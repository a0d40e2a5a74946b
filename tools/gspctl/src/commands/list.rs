// SPDX-License-Identifier: GPL-2.0

//! `gspctl list`: lists every NVIDIA GPU, with its driver.

use crate::output::{columns, Output};
use crate::select::Target;
use crate::views::{info::pci_id, status};
use nvgsp::{Device, Gpu};
use nvgsp_gate::{Gate, State};
use nvgsp_host::failure::Result;
use nvgsp_host::parallel::concurrently;
use nvgsp_host::{lookup::nothing_bound, state};
use serde_json::{json, Value};

pub fn run(target: Target<'_>, gate: &Gate<'_>) -> Result<Output> {
    let gpus = target.all()?;
    if gpus.is_empty() {
        return Err(nothing_bound(target.system));
    }
    let bound = target.system.bound_gpus();
    let row = |gpu: &Gpu| {
        let index = bound
            .iter()
            .position(|other| other.address() == gpu.address());
        // A GPU that has failed, or that this user may not open, is still listed.
        let asleep = state::is_asleep(gpu);
        let device = index
            .filter(|_| !asleep)
            .and_then(|_| Device::open(gpu).ok());
        let info = device.as_ref().map(Device::info);
        // Opening a GPU that is asleep would boot it.
        let (name, vram_size) = match info {
            None if asleep => (gpu.name().ok(), gpu.vram_size().ok()),
            info => info.map(|info| (info.name.clone(), info.vram_size)).unzip(),
        };
        json!({
            "index": index,
            "address": gpu.address().to_string(),
            "pci_id": pci_id(gpu),
            "driver": gpu.driver(),
            "state": gpu.read("nvgsp/state").ok(),
            "chip": info.map(|info| &info.chip),
            "vram_mib": vram_size.map(|size| size >> 20),
            "name": name,
        })
    };
    let mut rows: Vec<Value> = concurrently(&gpus, row);
    let statuses = gate.statuses(&Vec::from_iter(gpus.iter().map(Gpu::address)));
    let mut shown = rows.clone();
    for (index, json) in status::to_json(gate, &statuses).into_iter().enumerate() {
        let (cells, gpu) = (&mut shown[index], &statuses[index]);
        cells["gate"] = json!((json["managed"] == true).then(|| status::state(gpu)));
        cells["verdict"] = json!(status::last_verdict(gpu));
        if cells["name"].is_null() {
            cells["name"] = json!(gpu.name);
        }
        rows[index]["gate"] = json;
    }
    let mut text = columns(
        &shown,
        &[
            ("GPU", "index"),
            ("ADDRESS", "address"),
            ("PCI ID", "pci_id"),
            ("DRIVER", "driver"),
            ("STATE", "state"),
            ("CHIP", "chip"),
            ("VRAM MiB", "vram_mib"),
            ("NAME", "name"),
            ("GATE", "gate"),
            ("LAST VERDICT", "verdict"),
        ],
    );
    if let Some(why) = statuses
        .iter()
        .find(|gpu| gpu.state == State::Unknown)
        .and_then(|gpu| gpu.reason.as_ref())
    {
        text += &format!("\nThe gate's states are not known: {why}\n");
    }
    if bound.is_empty() && !gate.settings.from_file {
        let why = nothing_bound(target.system);
        text += &format!("\n{}: {}\n", why.message, why.hint.unwrap_or_default());
    }
    Ok(Output::new(rows.into(), text))
}
