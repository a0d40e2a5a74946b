// SPDX-License-Identifier: GPL-2.0

//! `wipe`: removes a VM's data from VRAM, and says whether that has worked.

use crate::output::Output;
use crate::select::Target;
use crate::views::{self, wipe::ProgressLine};
use nvgsp::wipe::Progress;
use nvgsp_gate::Site;
use nvgsp_host::failure::{Failure, Kind, Result};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// Wipe nothing, and let the GPU go to its next VM as it is; this is logged
    #[arg(long)]
    pub forget: bool,
    /// Write zeros over all free VRAM before the reset, which can take minutes
    #[arg(long, conflicts_with = "forget")]
    pub overwrite: bool,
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
    let line = ProgressLine::new(gpu.address());
    let show = |progress: &Progress| line.iter().for_each(|line| line.show(progress));
    let found = site.wipe(&gpu, args.overwrite, line.is_some().then_some(&show))?;
    Ok(views::wipe::output(gpu.address(), &found))
}
