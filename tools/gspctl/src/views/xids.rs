// SPDX-License-Identifier: GPL-2.0

//! A GPU's Xids, with their meanings.

use crate::output::{cell, fields, section};
use nvgsp::Xid;
use nvgsp_verdict::{catalogue, time};
use serde_json::{json, Value};

pub fn to_json(xids: &[Xid]) -> Value {
    let object = |xid: &Xid| {
        json!({
            "xid": xid.number,
            "count": xid.count,
            "count_since_boot": xid.count_since_boot,
            "first": time::from_nanoseconds(xid.first_ns),
            "last": time::from_nanoseconds(xid.last_ns),
            "text": xid.text,
            "meaning": catalogue::meaning(xid.number),
            "needs_reset": catalogue::needs_reset(xid.number, &xid.text),
        })
    };
    xids.iter().map(object).collect()
}

pub fn title(xid: &Xid) -> String {
    let meaning = catalogue::meaning(xid.number).unwrap_or("gspctl does not know this number");
    format!("Xid {}: {meaning}", xid.number)
}

/// Formats each Xid as a paragraph.
pub fn to_text(xids: &[Xid]) -> String {
    let moment = |nanoseconds| cell(&json!(time::from_nanoseconds(nanoseconds)));
    let paragraph = |xid: &Xid| {
        let count = format!(
            "{}, of which {} since the firmware's boot",
            xid.count, xid.count_since_boot
        );
        let details = [
            ("Count", count),
            ("First", moment(xid.first_ns)),
            ("Last", moment(xid.last_ns)),
            ("Last text", xid.text.clone()),
        ];
        section(&title(xid), &fields(details))
    };
    xids.iter()
        .map(paragraph)
        .collect::<String>()
        .trim_start()
        .to_owned()
}
