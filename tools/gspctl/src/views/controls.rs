// SPDX-License-Identifier: GPL-2.0

//! A row of the driver's policy table, and what a GPU makes of it.

use nvgsp::{controls, Control, Device, Error, Reply, Status};
use serde_json::{json, Value};

/// Sends a control that is safe to try. `None` for any other.
pub fn probe(device: &Device, control: &Control) -> Option<std::result::Result<Reply, Error>> {
    (control.read_only && !control.scope.taints())
        .then(|| device.send(control.id, &controls::default_request(control)))
}

/// A row of the policy table, with the firmware's verdict if it was asked.
pub fn describe(device: &Device, control: &Control, status: Option<Status>) -> Value {
    json!({
        "name": controls::name(control.id),
        "id": format!("{:#010x}", control.id),
        "size": control.size,
        "scope": control.scope as u32,
        "read_only": control.read_only,
        "conditional": control.conditional,
        "allowed": control.scope <= device.info().max_scope,
        "supported": match status {
            Some(Status::OK) => Some(true),
            Some(Status::NOT_SUPPORTED) => Some(false),
            _ => None,
        },
        "status": status.map(|status| status.0),
        "status_name": status.and_then(Status::name),
    })
}
