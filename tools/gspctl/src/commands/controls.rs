// SPDX-License-Identifier: GPL-2.0

//! `controls`: the driver's policy table, and what this GPU makes of it.

use crate::failure::Result;
use crate::output::{cell, table, Output};
use crate::select::Target;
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

pub fn run(target: Target<'_>) -> Result<Output> {
    let (_, device) = target.open()?;
    let mut objects = Vec::new();
    let mut rows = vec![["CONTROL", "ID", "BYTES", "SCOPE", "ACCESS", "SUPPORTED"]
        .map(String::from)
        .to_vec()];
    for control in &device.info().controls {
        let (status, remark) = match probe(&device, control) {
            _ if control.scope > device.info().max_scope => (None, Some("above max_scope".into())),
            None => (None, Some("not tried".into())),
            Some(Ok(Reply {
                status: status @ (Status::OK | Status::NOT_SUPPORTED),
                ..
            })) => (Some(status), None),
            Some(Ok(reply)) => (Some(reply.status), Some(reply.status.to_string())),
            Some(Err(Error::Rpc(_, error)))
                if matches!(error.raw_os_error(), Some(libc::EACCES | libc::EINVAL)) =>
            {
                (None, Some("refused by the kernel".into()))
            }
            Some(Err(error)) => return Err(error.into()),
        };
        let object = describe(&device, control, status);
        rows.push(vec![
            cell(&object["name"]),
            cell(&object["id"]),
            cell(&object["size"]),
            cell(&object["scope"]) + if control.conditional { "*" } else { "" },
            if control.read_only { "read" } else { "write" }.into(),
            remark.unwrap_or_else(|| cell(&object["supported"])),
        ]);
        objects.push(object);
    }
    let legend = "\nScopes: 0 configuration, 1 debug-read, 2 debug-write, 3 debug-write-full. 2 and 3 taint.\n\
                  * Some values of its fields are refused, or need a higher scope.";
    Ok(Output::new(objects.into(), table(rows) + legend))
}
