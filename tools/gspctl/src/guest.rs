// SPDX-License-Identifier: GPL-2.0

//! `--vm`: runs a command on GPUs that a throw-away guest holds.

use crate::cli::{Cli, Command};
use crate::output::Output;
use crate::select::Selection;
use nvgsp::System;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_vm::remote;

fn require_served(command: &Command) -> Result<()> {
    match command {
        Command::Check(_)
        | Command::Info
        | Command::Inventory
        | Command::Ecc { .. }
        | Command::Memory
        | Command::Report { .. } => Ok(()),
        _ => Err(Failure::new(
            Kind::Usage,
            "this command needs the nvgsp module on the host",
        )
        .hint("--vm serves check, info, inventory, ecc, memory and report")),
    }
}

/// Adds what only the host has seen. `check` has made it part of its verdicts.
fn warn_of_faults(system: &System, mut output: Output) -> Output {
    for gpu in system.gpus() {
        for fault in gpu
            .remote()
            .iter()
            .flat_map(|guest| guest.release(gpu.address()))
        {
            eprintln!("gspctl: {}: {}", gpu.address(), fault.text);
            output.verdict = output
                .verdict
                .max((!fault.corrected).then_some(Kind::Unhealthy));
        }
    }
    output
}

pub fn run(
    cli: &Cli,
    system: &System,
    command: impl Fn(&System) -> Result<Output>,
) -> Result<Output> {
    // A hook chooses the GPUs for a guest by itself.
    if let Command::LibvirtHook(_) | Command::ProxmoxHook(_) = cli.command {
        return command(system);
    }
    require_served(&cli.command)?;
    let names = match &cli.gpu {
        Some(Selection::One(name)) => std::slice::from_ref(name),
        Some(Selection::List(names)) => names,
        Some(Selection::All) | None => &[],
    };
    // Only a guest can tell which of the idle GPUs a UUID or an index stands for.
    let named: Vec<_> = names.iter().filter_map(|name| name.address()).collect();
    let idle = names.is_empty() || named.len() < names.len();
    remote::run(system, &named, idle, |served| match cli.command {
        Command::Check(_) => command(served),
        _ => Ok(warn_of_faults(served, command(served)?)),
    })?
}
