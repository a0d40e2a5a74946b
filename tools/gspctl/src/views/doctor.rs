// SPDX-License-Identifier: GPL-2.0

//! `gspctl doctor`: finds whatever stops this machine from running a GPU with nvgsp.

mod finding;
mod gate;
mod gpu;
mod helper;
mod host;
#[cfg(test)]
mod tests;

use crate::output::{table, Output};
use crate::select::Target;
use finding::{fail, warn, Finding};
use nvgsp_gate::{Gate, Settings};
use nvgsp_host::failure::{Kind, Result};
use nvgsp_host::{chips, lookup::nothing_bound, permanent};
use serde_json::{json, Value};

pub fn run(target: Target<'_>) -> Result<Output> {
    let host = host::Host::new(target.system);
    let gpus = target.all()?;
    let gate = Gate::new(target.system, Settings::load_for_reporting(target.system));
    let uses_helper = gate.prefers_helper();
    let of_host = match uses_helper {
        true => helper::checks(target.system),
        false => host.checks(),
    };
    let of_host = of_host.into_iter().chain(gate::checks(&gate));
    let mut checks: Vec<_> = of_host
        .map(|(name, finding)| (name, None, finding))
        .collect();
    if gpus.is_empty() {
        let why = nothing_bound(target.system);
        checks.push(("gpu", None, fail(why.message, why.hint.unwrap_or_default())));
    }
    if target.selector.is_none() {
        let own = permanent::addresses(target.system).into_iter();
        for address in own.filter(|address| target.system.gpu(*address).is_none()) {
            let finding = warn(
                "it is nvgsp's own, but no GPU is there",
                format!("if the card has moved, run `gspctl unbind --permanent {address}`"),
            );
            checks.push(("gpu", Some(address.to_string()), finding));
        }
    }
    for gpu in &gpus {
        let address = gpu.address().to_string();
        let findings = match uses_helper && !gpu.is_bound() && !chips::predates_gsp(gpu) {
            true => {
                let iommu = helper::passthrough(&gate, gpu)
                    .into_iter()
                    .map(|finding| ("iommu", finding));
                iommu.chain([("reset", gpu::reset(gpu))]).collect()
            }
            false => gpu::checks(&host, gpu),
        };
        checks.extend(
            findings
                .into_iter()
                .map(|(name, finding)| (name, Some(address.clone()), finding)),
        );
    }

    let mut objects: Vec<Value> = Vec::new();
    let mut rows = Vec::new();
    for (name, address, finding) in &checks {
        let (result, detail, remedy) = match finding {
            Finding::Ok(detail) => ("ok", detail, None),
            Finding::Warn(detail, remedy) => ("warn", detail, Some(remedy)),
            Finding::Fail(detail, remedy) => ("fail", detail, Some(remedy)),
        };
        objects.push(json!({ "check": name, "address": address, "result": result, "detail": detail, "remedy": remedy }));
        let subject = address
            .as_ref()
            .map_or(name.to_string(), |address| format!("{address} {name}"));
        rows.push(vec![result.into(), subject, detail.clone()]);
        rows.extend(
            remedy.map(|remedy| vec![String::new(), String::new(), format!("-> {remedy}")]),
        );
    }
    let failed = checks
        .iter()
        .any(|check| matches!(check.2, Finding::Fail(..)));
    Ok(
        Output::new(json!({ "ok": !failed, "checks": objects }), table(rows))
            .failing_if(failed, Kind::Failed),
    )
}
