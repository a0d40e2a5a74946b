// SPDX-License-Identifier: GPL-2.0

//! `gspctl report`: collects everything that helps to debug a run on new hardware into one file.

use crate::output::{failure_json, Output};
use crate::select::{Selector, Target};
use crate::views::logs::{self, buffer_json, pairs_json};
use crate::views::{controls, doctor, dump, health, info, pcie, sensors, xids};
use nvgsp::{bytes, controls as ids, Control, Device, Gpu, Status, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use nvgsp_host::kmsg;
use nvgsp_host::parallel::concurrently;
use nvgsp_vm::scrub::Scrubber;
use serde_json::{json, Value};
use std::sync::{Mutex, PoisonError};
use std::{fs, path::Path};

const VERSION: u32 = 1;

/// Controls whose replies are left out, because they can identify a GPU, its peers or its rack.
const IDENTIFYING: [u32; 4] = [
    ids::GPU_GET_OEM_BOARD_INFO,
    ids::GPU_GET_OEM_INFO,
    ids::NVLINK_GET_PLATFORM_INFO,
    ids::INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO,
];

/// Returns one part of the report, or an object that describes the error if that part could not be
/// read.
fn part(outcome: Result<Value>) -> Value {
    outcome.unwrap_or_else(|failure| json!({ "error": failure_json(&failure) }))
}

fn try_control(device: &Device, control: &Control) -> Option<Value> {
    let outcome = controls::probe(device, control)?;
    let mut json = controls::describe(
        device,
        control,
        outcome.as_ref().ok().map(|reply| reply.status),
    );
    // Also omit the reply of an unknown control, since it might identify the GPU.
    let private = IDENTIFYING.contains(&control.id) || ids::name(control.id).is_none();
    match outcome {
        Ok(reply) if reply.status == Status::OK && !private => {
            let used = reply
                .params
                .iter()
                .rposition(|&byte| byte != 0)
                .map_or(0, |last| last + 1);
            json["params"] = bytes::hex(&reply.params[..used]).into();
        }
        Ok(_) => {}
        Err(error) => json["error"] = failure_json(&error.into()),
    }
    Some(json)
}

fn gather(target: Target<'_>, gpu: &Gpu, scrubber: &Mutex<Scrubber>) -> Value {
    let target = target.only(Selector::Address(gpu.address()));
    let mut json = json!({
        "address": gpu.address().to_string(),
        "pci_id": info::pci_id(gpu),
        "subsystem_vendor": gpu.read("subsystem_vendor").ok(),
        "subsystem_device": gpu.read("subsystem_device").ok(),
        "driver": gpu.driver(),
    });
    if gpu.is_bound() {
        json["info"] = part(info::run(target).map(|output| output.json));
        json["controls"] = part(target.open().map(|(_, device)| {
            scrubber
                .lock()
                .unwrap_or_else(PoisonError::into_inner)
                .learn(&device);
            device
                .info()
                .controls
                .iter()
                .filter_map(|control| try_control(&device, control))
                .collect()
        }));
        json["pcie"] = part(pcie::run(target).map(|output| output.json));
        json["sensors"] = sensors::read(gpu);
        json["health"] = health::read(gpu);
        json["recovery_action"] = json!(gpu.recovery_action().ok().map(|action| action.name()));
        json["xids"] = json!(gpu.xids().ok().as_deref().map(xids::to_json));
        // Take a fresh dump, because a crash that the firmware contained leaves no pending dump.
        let now = logs::read(gpu, "dump")
            .ok()
            .and_then(|bytes| dump::decode(&bytes).ok());
        json["crashes"] = json!(now.map(|mut dump| dump.json["crashes"].take()));
        json["boot_times_us"] = part(logs::read(gpu, "boot_times").map(|text| pairs_json(&text)));
        json["queue"] = part(logs::read(gpu, "queue").map(|text| pairs_json(&text)));
        json["rpcs"] = part(logs::read(gpu, "rpcs").map(|text| bytes::lines(&text).into()));
        let buffer =
            |(name, raw): (_, Result<Vec<u8>>)| part(raw.map(|raw| buffer_json(name, &raw)));
        json["buffers"] = logs::buffers(gpu).map(buffer).collect();
    }
    if let Some(path) = gpu.pending_dump() {
        let decode =
            |bytes: Vec<u8>| dump::decode(&bytes).map_err(|why| input::invalid(&path, why));
        json["dump"] = part(
            input::read(&path)
                .and_then(decode)
                .map(|output| output.json),
        );
    }
    json["kernel"] = json!(kmsg::about(target.system, gpu));
    json
}

/// Returns the loaded module's build id, which follows the 16-byte header of its ELF note.
fn build_id(system: &System) -> Option<String> {
    let note = fs::read(system.path("/sys/module/nvgsp/notes/.note.gnu.build-id")).ok()?;
    note.get(16..).map(bytes::hex)
}

fn count_errors(value: &Value) -> usize {
    match value {
        Value::Object(members) if members.get("error").is_some_and(Value::is_object) => 1,
        Value::Object(members) => members.values().map(count_errors).sum(),
        Value::Array(items) => items.iter().map(count_errors).sum(),
        _ => 0,
    }
}

pub fn run(target: Target<'_>, path: &Path) -> Result<Output> {
    let system = target.system;
    let scrubber = Mutex::default();
    let gpus = concurrently(&target.all()?, |gpu| gather(target, gpu, &scrubber));
    let mut report = json!({
        "report_version": VERSION,
        "gspctl": env!("CARGO_PKG_VERSION"),
        "kernel": system.read("/proc/sys/kernel/osrelease").ok(),
        "architecture": std::env::consts::ARCH,
        "module_build_id": build_id(system),
        "tainted": system.read("/proc/sys/kernel/tainted").ok(),
        "doctor": doctor::run(target)?.json,
        "gpus": gpus,
    });
    scrubber
        .into_inner()
        .unwrap_or_else(PoisonError::into_inner)
        .scrub(&mut report);

    let pretty = format!("{report:#}\n");
    if path == Path::new("-") {
        return Ok(Output::new(report, pretty));
    }
    fs::write(path, pretty).map_err(|error| {
        Failure {
            kind: Kind::Failed,
            ..Failure::io("write", path, &error)
        }
        .hint("choose another place with --output")
    })?;
    let missing = count_errors(&report);
    let mut text = format!("Wrote {}, without serial numbers or UUIDs.", path.display());
    if missing > 0 {
        text += &format!(
            "\nParts that could not be read: {missing}. The file says why, and `gspctl doctor` \
             says how to fix that."
        );
    }
    Ok(Output::new(
        json!({ "saved": path.display().to_string(), "gpus": gpus.len(), "parts_missing": missing }),
        text,
    ))
}
