// SPDX-License-Identifier: GPL-2.0

//! `wipe`: whether a reset takes a guest's data out of VRAM.

use crate::output::Output;
use crate::select::Target;
use nvgsp::WipeResult;
use nvgsp_gate::Site;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::wipe;
use serde_json::{json, Value};

#[derive(clap::Args)]
pub struct Args {
    /// Wipe nothing, and let the GPU go to its next VM as it is; this is logged
    #[arg(long)]
    pub forget: bool,
}

fn forget(target: Target<'_>, site: &Site<'_>) -> Result<Output> {
    if target.chosen().is_empty() {
        let failure = Failure::new(Kind::Usage, "--forget does not guess the GPU");
        return Err(failure.hint("choose it with --gpu"));
    }
    let address = target.any()?.address();
    let was_dirty = site.gate.forget_wipe(address)?;
    let text = match was_dirty {
        true => format!("{address} may go to its next VM, although it was not wiped"),
        false => format!("{address} needed no wipe"),
    };
    let json = json!({ "address": address.to_string(), "was_dirty": was_dirty });
    Ok(Output::new(json, text))
}

pub fn run(target: Target<'_>, site: &Site<'_>, args: &Args) -> Result<Output> {
    if args.forget {
        return forget(target, site);
    }
    let gpu = target.explicit()?.bound()?;
    let (found, method) = (site.wipe(&gpu)?, wipe::method(&gpu));
    let mut text = format!("{}: {}", gpu.address(), wipe::summary(&found));
    text.extend(
        method
            .iter()
            .map(|name| format!("\n  reset method: {name}")),
    );
    if found.result == WipeResult::NotCleared {
        text += "\n  -> another reset_method in sysfs, such as bus, may clear it; failing that, \
                 power-cycle the host";
    }
    let ranges = found.ranges.iter();
    let ranges = ranges.map(|range| json!({ "first": range.start(), "last": range.end() }));
    let json = json!({
        "address": gpu.address().to_string(),
        "result": found.result.name(),
        "cause": found.cause,
        "reset_method": method,
        "markers": found.markers,
        "survived": found.survived,
        "changed": found.changed,
        "ranges": ranges.collect::<Value>(),
    });
    Ok(Output {
        verdict: wipe::kind(&found),
        ..Output::new(json, text)
    })
}
