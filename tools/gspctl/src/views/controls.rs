// SPDX-License-Identifier: GPL-2.0

//! Describes a control from the driver's policy table, and tests whether a GPU supports it.

use nvgsp::{controls, Control, Device, Error, Reply, Status};
use serde_json::{json, Value};

/// Sends a control with default parameters, if it is read-only and does not taint the kernel.
/// Returns `None` for any other control.
pub fn probe(device: &Device, control: &Control) -> Option<std::result::Result<Reply, Error>> {
    (control.read_only && !control.scope.taints())
        .then(|| device.send(control.id, &controls::default_request(control)))
}

/// Describes a control as JSON. `status` is the firmware's answer, if the control was sent.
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
