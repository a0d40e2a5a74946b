// SPDX-License-Identifier: GPL-2.0

//! `disable`, `enable` and `lend`: an operator's decisions about a GPU.

use crate::output::Output;
use crate::select;
use crate::views::status;
use nvgsp::Address;
use nvgsp_gate::{Gate, Status};
use nvgsp_host::failure::Result;
use std::slice;

#[derive(clap::Args)]
pub struct Disable {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    address: Address,
    /// Why; each VM that is refused the GPU is told this
    #[arg(long, value_name = "TEXT")]
    reason: String,
}

#[derive(clap::Args)]
pub struct Enable {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    address: Address,
}

#[derive(clap::Args)]
pub struct Lend {
    /// The GPU's PCI address
    #[arg(value_parser = select::address)]
    address: Address,
    /// The maintenance VM: its name in libvirt, or its id in Proxmox
    #[arg(long, value_name = "NAME")]
    guest: String,
}

fn show(gate: &Gate<'_>, gpu: &Status, done: &str) -> Output {
    let json = status::to_json(gate, slice::from_ref(gpu)).remove(0);
    Output::new(
        json,
        format!("{}{done}", status::describe(slice::from_ref(gpu))),
    )
}

pub fn disable(gate: &Gate<'_>, args: &Disable) -> Result<Output> {
    let gpu = gate.disable(args.address, &args.reason)?;
    Ok(show(
        gate,
        &gpu,
        "No further VM gets this GPU until it is enabled.",
    ))
}

pub fn enable(gate: &Gate<'_>, args: &Enable) -> Result<Output> {
    let gpu = gate.enable(args.address)?;
    Ok(show(
        gate,
        &gpu,
        "The GPU is back in service. It is checked before its next VM.",
    ))
}

pub fn lend(gate: &Gate<'_>, args: &Lend) -> Result<Output> {
    let gpu = gate.lend(args.address, &args.guest)?;
    let guest = args.guest.escape_debug();
    let done =
        format!("The VM {guest} may have this GPU as it is, including any data in its VRAM.");
    Ok(show(gate, &gpu, &done))
}
