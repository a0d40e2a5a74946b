// SPDX-License-Identifier: GPL-2.0

//! What the gate knows about a GPU, as JSON and as text.

use nvgsp_gate::{Gate, Status};
use nvgsp_verdict::time;
use serde_json::{json, Value};

/// Returns how many seconds ago the GPU's last verdict was given.
pub fn verdict_age(status: &Status) -> Option<u64> {
    let given = status
        .verdict
        .as_ref()
        .map(|last| last.time)
        .filter(|&time| time > 0)?;
    Some(time::now().saturating_sub(given))
}

/// Returns one object for each status.
pub fn to_json(gate: &Gate<'_>, statuses: &[Status]) -> Vec<Value> {
    let managed = gate.managed();
    let object = |status: &Status| {
        let last = status.verdict.as_ref();
        json!({
            "address": status.address.to_string(),
            "uuid": status.uuid.map(|uuid| uuid.to_string()),
            "managed": managed.contains(&status.address),
            "log_only": gate.settings.log_only,
            "state": status.state.name(),
            "reason": status.reason.as_ref().map(|why| &why.message),
            "guest": status.guest,
            "verdict": last.map(|last| last.verdict.name()),
            "verdict_time": last.and_then(|last| time::from_seconds(last.time)),
            "verdict_age_seconds": verdict_age(status),
        })
    };
    statuses.iter().map(object).collect()
}

/// Returns the GPU's state, with the name of any VM that has the GPU.
pub fn state(status: &Status) -> String {
    let guest = status
        .guest
        .as_ref()
        .map(|guest| format!(" ({})", guest.escape_debug()));
    format!("{}{}", status.state.name(), guest.unwrap_or_default())
}

/// Returns the GPU's last verdict with its age, such as "ok, 5 min ago".
pub fn last_verdict(status: &Status) -> Option<String> {
    let age = match verdict_age(status) {
        None => "age unknown".into(),
        Some(seconds @ ..120) => format!("{seconds} s ago"),
        Some(seconds @ ..7200) => format!("{} min ago", seconds / 60),
        Some(seconds @ ..172_800) => format!("{} h ago", seconds / 3600),
        Some(seconds) => format!("{} days ago", seconds / 86_400),
    };
    Some(format!("{}, {age}", status.verdict.as_ref()?.verdict))
}

/// Describes each GPU, with what to do about a GPU that is not ready.
pub fn describe(statuses: &[Status]) -> String {
    let paragraph = |status: &Status| {
        let hint = status.reason.as_ref().and_then(|why| why.hint.as_ref());
        let hint = hint.map(|hint| format!("  -> {hint}\n"));
        format!("{}\n{}", status.describe(), hint.unwrap_or_default())
    };
    statuses.iter().map(paragraph).collect()
}
