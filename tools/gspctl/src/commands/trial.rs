// SPDX-License-Identifier: GPL-2.0

//! `gspctl trial`: tests nvgsp on a GPU, inside a VM.

use crate::output::{Output, Printer};
use crate::select::{self, Target};
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_vm::trial::{self, Options};
use serde_json::json;

#[derive(clap::Args)]
pub struct Args {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    address: Option<Address>,
    #[command(flatten)]
    options: Options,
}

pub fn run(target: Target<'_>, args: &Args, printer: Printer) -> Result<Output> {
    let target = target.or_address(args.address)?;
    let &[name] = target.chosen() else {
        return Err(
            Failure::new(Kind::Usage, "a trial needs one GPU's PCI address")
                .hint("`gspctl list` shows the addresses"),
        );
    };
    let address = target.only(name).any()?.address().to_string();
    let show = |summary: &str| {
        if !printer.json {
            let _ = printer.print(&Output::new(json!(null), summary));
        }
    };
    let report = trial::run_kit(&address, &args.options, &show)
        .map_err(|error| Failure::new(Kind::Failed, format!("{error:#}")))?;
    Ok(Output::new(
        json!({ "saved": report.display().to_string() }),
        "",
    ))
}
