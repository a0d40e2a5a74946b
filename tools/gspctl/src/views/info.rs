// SPDX-License-Identifier: GPL-2.0

//! A GPU's name, chip and firmware.

use crate::output::{cell, fields, quantity, Output};
use crate::select::Target;
use nvgsp::Gpu;
use nvgsp_host::failure::Result;
use serde_json::json;

pub fn pci_id(gpu: &Gpu) -> Option<String> {
    Some(format!(
        "{:04x}:{:04x}",
        gpu.read_hex("vendor")?,
        gpu.read_hex("device")?
    ))
}

pub fn run(target: Target<'_>) -> Result<Output> {
    let (gpu, device) = target.open()?;
    let info = device.info();
    let json = json!({
        "name": info.name,
        "chip": info.chip,
        "chip_id": info.chip_id,
        "chip_revision": info.chip_revision,
        "vram_mib": info.vram_size >> 20,
        "firmware": device.firmware_version()?,
        "uuid": info.uuid_text(),
        "address": gpu.address().to_string(),
        "device": gpu.device_node().map(|path| path.display().to_string()),
        "max_scope": info.max_scope as u32,
    });
    let text = fields([
        ("Name", cell(&json["name"])),
        (
            "Chip",
            format!("{} (revision {:02x})", info.chip, info.chip_revision),
        ),
        ("VRAM", quantity(&json["vram_mib"], "MiB")),
        ("Firmware", cell(&json["firmware"])),
        ("UUID", cell(&json["uuid"])),
        ("Address", cell(&json["address"])),
        ("Device", cell(&json["device"])),
        ("Max scope", info.max_scope.to_string()),
    ]);
    Ok(Output::new(json, text))
}
