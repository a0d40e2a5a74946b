// SPDX-License-Identifier: GPL-2.0

//! `gspctl vgpu upload`: uploads the vGPU types in a file to the firmware.

mod file;

use crate::output::{columns, Output};
use crate::select::Target;
use nvgsp::vgpu::{Summary, Types, MAX_TYPES};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use nvgsp_host::kmsg;
use serde_json::{json, Value};
use std::path::Path;

fn summaries(types: &Types) -> Vec<Value> {
    let object = |summary: Summary| {
        json!({
            "id": summary.id,
            "name": summary.name,
            "class": summary.class,
            "max_instances": summary.max_instances,
            "fb_mib": summary.fb_length >> 20,
        })
    };
    types.summaries().into_iter().map(object).collect()
}

/// Builds the error for an upload that the driver refused. The driver returns only `EINVAL`, so the
/// cause comes from `logged`, the driver's latest line in the kernel log.
fn refusal(logged: Option<&str>, replaced: bool) -> Failure {
    const RULES: &str = "the driver wants terminated strings, at most 32 instances, memory sizes \
                         that fit the VRAM, and no virtual function enabled";

    let cap = format!("the firmware holds at most {MAX_TYPES} types over all uploads, and --replace discards the earlier ones");
    let cause = logged.and_then(|line| line.split_once("_ADD_VGPU_TYPE: "));
    let cause = cause.map(|(_, cause)| cause);
    let hint = match cause {
        Some(cause) if cause.contains("vGPU types") => cap,
        None if !replaced => format!("{cap}; besides, {RULES}"),
        _ => RULES.into(),
    };
    let cause = cause.map(|cause| format!(": {cause}")).unwrap_or_default();
    Failure::new(Kind::Usage, format!("the driver refused the types{cause}")).hint(hint)
}

pub fn upload(target: Target<'_>, path: &Path, replace: bool) -> Result<Output> {
    let mut upload = file::parse(&input::read(path)?).map_err(|why| input::invalid(path, why))?;
    if replace {
        upload.discard_earlier();
    }
    let (types, replaced) = (summaries(&upload), upload.discards());
    let (gpu, device) = target.explicit()?.open()?;
    let last_line = || kmsg::about(target.system, &gpu).and_then(|mut lines| lines.pop());
    let earlier = last_line();
    device
        .upload_vgpu_types(&upload)
        .map_err(|error| match Failure::from(error) {
            failure if failure.kind == Kind::Usage => {
                let logged = last_line().filter(|line| Some(line) != earlier.as_ref());
                refusal(logged.as_deref(), replaced)
            }
            failure => failure,
        })?;
    let text = format!(
        "vGPU types uploaded: {}{}\n\n",
        types.len(),
        if replaced {
            ", in place of any earlier ones"
        } else {
            ""
        }
    ) + &columns(
        &types,
        &[
            ("ID", "id"),
            ("NAME", "name"),
            ("CLASS", "class"),
            ("INSTANCES", "max_instances"),
            ("FB MiB", "fb_mib"),
        ],
    );
    Ok(Output::new(
        json!({ "uploaded": types.len(), "replaced": replaced, "types": types }),
        text,
    ))
}
