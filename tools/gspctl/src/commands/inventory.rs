// SPDX-License-Identifier: GPL-2.0

//! `gspctl inventory`: prints a GPU's serial number, part numbers and versions, for an asset list
//! or a warranty return.

use crate::output::{cell, fields, Output};
use crate::select::Target;
use crate::views::if_supported;
use nvgsp_host::failure::Result;
use serde_json::{json, Value};

pub fn run(target: Target<'_>) -> Result<Output> {
    let (gpu, device) = target.open()?;
    let board = if_supported(device.board())?.unwrap_or_default();
    let object = |name| if_supported(device.inforom_object_version(name));
    let items = [
        ("name", "Name", json!(device.info().name)),
        ("address", "Address", json!(gpu.address().to_string())),
        ("uuid", "UUID", json!(device.info().uuid_text())),
        ("serial", "Serial number", json!(board.serial)),
        ("part_number", "Part number", json!(board.part_number)),
        (
            "board_part_number",
            "Board part number",
            json!(board.board_part_number),
        ),
        ("board_revision", "Board revision", json!(board.revision)),
        (
            "gpu_part_number",
            "GPU part number",
            json!(if_supported(device.gpu_part_number())?),
        ),
        (
            "memory_part_number",
            "Memory part number",
            json!(board.memory_part_number),
        ),
        ("build_date", "Built", json!(board.build_date)),
        (
            "module_id",
            "Module",
            json!(if_supported(device.module_id())?),
        ),
        (
            "vbios",
            "VBIOS",
            json!(if_supported(device.vbios_version())?),
        ),
        (
            "inforom",
            "InfoROM",
            json!(if_supported(device.inforom_version())?),
        ),
        ("inforom_oem", "InfoROM OEM object", json!(object(b"OEM")?)),
        ("inforom_ecc", "InfoROM ECC object", json!(object(b"ECC")?)),
    ];
    let text = fields(items.iter().map(|(_, label, value)| (label, cell(value))));
    let json: Value = items
        .into_iter()
        .map(|(key, _, value)| (key, value))
        .collect();
    Ok(Output::new(json, text))
}
