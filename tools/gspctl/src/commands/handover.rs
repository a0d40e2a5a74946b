// SPDX-License-Identifier: GPL-2.0

//! `acquire` and `release`: the gate, for any VM manager or script.

use crate::output::{failure_json, Output};
use crate::select;
use crate::views::status;
use nvgsp::{Address, GpuName};
use nvgsp_gate::{join_refusals, Destination, Direct, Gate, Request, State};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::{function::VFIO, lookup};
use serde_json::json;

#[derive(clap::Args)]
pub struct Acquire {
    /// The PCI address of each GPU
    #[arg(required = true, value_name = "ADDRESS", value_parser = select::address)]
    addresses: Vec<Address>,
    /// The name of the VM that gets the GPUs
    #[arg(long, value_name = "NAME")]
    guest: String,
    /// Also bind every function of each GPU's card to this driver
    #[arg(long, value_name = "DRIVER", value_parser = [VFIO])]
    to: Option<String>,
}

#[derive(clap::Args)]
pub struct Release {
    /// The PCI address of each GPU
    #[arg(required = true, value_name = "ADDRESS", value_parser = select::address)]
    addresses: Vec<Address>,
    /// Leave a GPU alone if a VM with another name has acquired it
    #[arg(long, value_name = "NAME")]
    guest: Option<String>,
}

/// Returns each address once. Fails unless all are GPUs that the gate manages, since a success would
/// vouch for the others too.
fn managed(gate: &Gate<'_>, addresses: &[Address]) -> Result<Vec<Address>> {
    let (mut gpus, managed) = (addresses.to_vec(), gate.managed());
    gpus.sort();
    gpus.dedup();
    let Some(&other) = gpus.iter().find(|gpu| !managed.contains(gpu)) else {
        return Ok(gpus);
    };
    lookup::find(gate.system, GpuName::Address(other))?;
    let failure = Failure::new(
        Kind::Unsupported,
        format!("the gate does not manage {other}"),
    );
    Err(failure
        .hint("a GPU must be Turing or later, and among the `gpus` in /etc/gspctl/config.toml"))
}

pub fn acquire(gate: &Gate<'_>, args: &Acquire) -> Result<Output> {
    let gpus = managed(gate, &args.addresses)?;
    let answer = gate.acquire(&Request {
        guest: &args.guest,
        manager: &Direct,
        devices: vec![vec![gpus.clone()]],
        destination: match args.to {
            Some(_) => Destination::Vfio,
            None => Destination::ByManager,
        },
    });
    let why = answer.refusal.as_ref();
    let mut json = json!({
        "acquired": answer.granted,
        "guest": args.guest,
        "refusal": why.map(|why| &why.message),
        "gpus": status::to_json(gate, &gate.statuses(&gpus)),
    });
    let (guest, count) = (args.guest.escape_debug(), gpus.len());
    let text = match why {
        None => format!(
            "{}the VM {guest} has acquired {count} of {count} GPUs",
            status::describe(&answer.gpus)
        ),
        Some(why) if answer.granted => {
            gate.log(
                libc::LOG_WARNING,
                &format!("would have refused: {}", why.message),
            );
            format!(
                "{}\nthe VM {guest} would have been refused, but log_only is set",
                why.message
            )
        }
        Some(why) => {
            json["error"] = failure_json(why);
            let hint = why.hint.as_ref().map(|hint| format!("  -> {hint}\n"));
            format!(
                "{}\n{}the VM {guest} was refused, and has acquired no GPU",
                why.message,
                hint.unwrap_or_default()
            )
        }
    };
    Ok(Output {
        verdict: why.filter(|_| !answer.granted).map(|why| why.kind),
        ..Output::new(json, text)
    })
}

pub fn release(gate: &Gate<'_>, args: &Release) -> Result<Output> {
    let statuses = gate.release(&managed(gate, &args.addresses)?, args.guest.as_deref())?;
    let ready = statuses
        .iter()
        .filter(|gpu| gpu.state == State::Ready)
        .count();
    let mut text = status::describe(&statuses);
    if statuses.len() > 1 {
        text += &format!("{ready} of {} GPUs are ready", statuses.len());
    }
    let json =
        json!({ "ready": ready == statuses.len(), "gpus": status::to_json(gate, &statuses) });
    Ok(Output {
        verdict: join_refusals(&statuses).map(|why| why.kind),
        ..Output::new(json, text)
    })
}
