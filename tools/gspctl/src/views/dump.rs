// SPDX-License-Identifier: GPL-2.0

//! Decodes a dump into text and JSON.

mod crashes;

use super::logs::{buffer_json, buffers_text, lines_text, pairs_json};
use super::xids;
use crate::output::{columns, members, section, Output};
use nvgsp::dump::{self, Dump};
use nvgsp::{bytes, Xid};
use serde_json::{json, Value};

pub fn decode(bytes: &[u8]) -> Result<Output, dump::Error> {
    let dump = Dump::parse(bytes)?;
    let logs: Vec<Value> = dump
        .sections
        .iter()
        .filter(|section| section.name.starts_with("log"))
        .map(|section| buffer_json(&section.name, section.data))
        .collect();
    let sections: Vec<Value> = dump
        .sections
        .iter()
        .map(|s| json!({ "name": s.name, "size": s.data.len() }))
        .collect();
    let mut json = json!({
        "version": dump.version,
        "state": pairs_json(dump.section("state").unwrap_or_default()),
        "rpcs": bytes::lines(dump.section("rpcs").unwrap_or_default()),
        "buffers": logs,
        "sections": sections,
    });
    let mut text = format!("nvgsp dump, format version {}\n", dump.version)
        + &section("State", &members(&json["state"]));
    // Dumps from older drivers lack these sections. Omit them then, rather than report "none".
    if let Some(reports) = dump.section("crashes").map(crashes::to_json) {
        text += &section("Firmware crashes", &crashes::to_text(&reports));
        json["crashes"] = reports.into();
    }
    if let Some(records) = dump.section("xids").map(Xid::parse_section) {
        let records = records.as_deref();
        text += &section(
            "Xids",
            &records.map_or("the section is damaged".into(), xids::to_text),
        );
        json["xids"] = json!(records.map(xids::to_json));
    }
    if let Some(records) = dump.section("nocat").map(bytes::lines) {
        json["nocat"] = records.into();
        text += &lines_text("Firmware's journal (NOCAT)", &json["nocat"]);
    }
    let text = text
        + &lines_text("Recent messages", &json["rpcs"])
        + &buffers_text(&logs)
        + &section(
            "Sections",
            &columns(&sections, &[("NAME", "name"), ("BYTES", "size")]),
        );
    Ok(Output::new(json, text))
}
