// SPDX-License-Identifier: GPL-2.0

//! `history`: what has happened to each GPU, and the evidence for returning a GPU to its vendor.

use crate::output::{table, Output};
use crate::select::{Selection, Selector};
use nvgsp_gate::{Event, Gate};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_verdict::time;
use serde_json::{json, Value};
use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

/// The version of the evidence file's format.
const VERSION: u32 = 1;

#[derive(clap::Args)]
pub struct Args {
    /// The GPU's PCI address or UUID; without it, all GPUs
    #[arg(value_name = "GPU", id = "name", value_parser = Selection::parse)]
    gpu: Option<Selection>,
    /// Write the GPU's serial number, last check, record and history to this new file, for a return
    #[arg(long, value_name = "FILE")]
    evidence: Option<PathBuf>,
    /// Add this text to the GPU's history
    #[arg(long, value_name = "TEXT", conflicts_with = "evidence")]
    note: Option<String>,
}

fn to_json(events: &[Event]) -> Value {
    let object = |event: &Event| {
        json!({
            "time": time::from_seconds(event.time),
            "address": event.address.map(|address| address.to_string()),
            "uuid": event.uuid.map(|uuid| uuid.to_string()),
            "kind": event.kind,
            "guest": event.guest,
            "text": event.text,
        })
    };
    events.iter().map(object).collect()
}

fn list(events: &[Event]) -> Output {
    let mut rows = vec![["TIME", "GPU", "EVENT", "VM", "DETAILS"]
        .map(String::from)
        .to_vec()];
    for event in events {
        let address = event.address.map(|address| address.to_string());
        let mut cells = vec![
            time::from_seconds(event.time).unwrap_or("-".into()),
            address
                .or(event.uuid.map(|uuid| uuid.to_string()))
                .unwrap_or_default(),
            event.kind.clone(),
            event
                .guest
                .as_ref()
                .map_or("-".into(), |guest| guest.escape_debug().to_string()),
        ];
        // Further lines stay in their column, so that no text can pass for another event.
        for line in event.text.split('\n') {
            rows.push([cells, vec![line.into()]].concat());
            cells = vec![String::new(); 4];
        }
    }
    let text = if events.is_empty() {
        "The history has no events.".into()
    } else {
        table(rows)
    };
    Output::new(json!({ "events": to_json(events) }), text)
}

fn write_evidence(gate: &Gate<'_>, gpu: Selector, path: &Path) -> Result<Output> {
    let evidence = gate.evidence(gpu)?;
    let (uuid, serial) = (evidence.uuid.to_string(), evidence.serial);
    let json = json!({
        "evidence_version": VERSION,
        "gspctl": env!("CARGO_PKG_VERSION"),
        "written": time::from_seconds(time::now()),
        "uuid": uuid,
        "serial": serial,
        "name": evidence.record.name,
        "grounds_for_return": evidence.condemned,
        "last_check": evidence.report,
        "record": evidence.record,
        "events": to_json(&evidence.events),
    });
    if path == Path::new("-") {
        return Ok(Output::new(json.clone(), format!("{json:#}")));
    }
    let written = File::create_new(path).and_then(|mut file| writeln!(file, "{json:#}"));
    written.map_err(|error| Failure::io("create", path, &error))?;
    let (saved, number) = (
        path.display().to_string(),
        serial.as_deref().unwrap_or("unknown"),
    );
    let text = format!("Wrote {saved} for {uuid}, serial number {number}.");
    Ok(Output::new(
        json!({ "saved": saved, "uuid": uuid, "serial": serial }),
        text,
    ))
}

pub fn run(gate: &Gate<'_>, args: &Args, global: Option<&Selection>) -> Result<Output> {
    let usage =
        |message| Failure::new(Kind::Usage, message).hint("name one GPU by its PCI address");
    let gpu = match (args.gpu.as_ref(), global) {
        (Some(Selection::One(name)), None) | (None, Some(Selection::One(name))) => Some(*name),
        (None | Some(Selection::All), None) | (None, Some(Selection::All)) => None,
        _ => return Err(usage("history shows one GPU, or all GPUs")),
    };
    if let Some(path) = &args.evidence {
        return write_evidence(gate, gpu.ok_or(usage("--evidence needs a GPU"))?, path);
    }
    let Some(text) = &args.note else {
        return Ok(list(&gate.history(gpu)?));
    };
    let address = gpu
        .and_then(Selector::address)
        .ok_or(usage("--note needs a PCI address"))?;
    gate.note(address, text)?;
    let json = json!({ "address": address.to_string(), "note": text });
    Ok(Output::new(
        json,
        format!("Added the note to the history of {address}."),
    ))
}
