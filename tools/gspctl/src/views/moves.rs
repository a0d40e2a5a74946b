// SPDX-License-Identifier: GPL-2.0

//! Formats the results of `gspctl bind` and `gspctl unbind`.

use crate::output::Output;
use nvgsp_host::{bind::Outcome, vfio::Move};
use serde_json::{json, Value};

const INITRAMFS: &str =
    "If nouveau, nvidia or vfio-pci is in the initramfs, rebuild it (update-initramfs -u).";

fn describe((function, before): &Move<'_>) -> (Value, String) {
    let (address, driver) = (function.address.to_string(), function.driver());
    let previous = Some(before.driver.as_str()).filter(|name| !name.is_empty());
    let now = driver
        .as_deref()
        .map_or("has no driver".into(), |name| format!("is bound to {name}"));
    let text = match previous {
        _ if !function.path("").exists() => format!("{address} is not on the bus"),
        _ if previous == driver.as_deref() => format!("{address} {now} already"),
        Some(previous) => format!("{address} {now} (it was bound to {previous})"),
        None => format!("{address} {now}"),
    };
    let json = json!({ "address": address, "driver": driver, "previous_driver": previous });
    (json, text)
}

impl From<Outcome<'_>> for Output {
    fn from(outcome: Outcome<'_>) -> Self {
        let (mut json, first) = describe(&outcome.gpu);
        let (functions, more): (Vec<_>, Vec<_>) = outcome.functions.iter().map(describe).unzip();
        let mut lines = [vec![first], more].concat();
        if !functions.is_empty() {
            json["functions"] = functions.into();
        }
        if let Some(permanent) = outcome.permanent {
            json["permanent"] = permanent.into();
            let is = match (outcome.was_permanent, permanent) {
                (false, true) => "is now",
                (true, true) => "is still",
                (true, false) => "is no longer",
                (false, false) => "was not",
            };
            lines.push(format!(
                "{} {is} a permanent GPU of nvgsp",
                outcome.gpu.0.address
            ));
            if permanent || outcome.was_permanent {
                lines.push(INITRAMFS.into());
            }
        }
        if !outcome.warnings.is_empty() {
            lines.extend(
                outcome
                    .warnings
                    .iter()
                    .map(|text| format!("warning: {text}")),
            );
            json["warnings"] = outcome.warnings.into();
        }
        Output::new(json, lines.join("\n"))
    }
}
