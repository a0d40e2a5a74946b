// SPDX-License-Identifier: GPL-2.0

//! `gspctl controls`: lists the controls that the driver allows, and whether this GPU supports
//! each.

use crate::output::{cell, table, Output};
use crate::select::Target;
use crate::views::controls::{describe, probe};
use nvgsp::{Error, Reply, Status};
use nvgsp_host::failure::Result;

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
