// SPDX-License-Identifier: GPL-2.0

//! `--vm`: runs a command on GPUs that a throw-away guest holds.

use crate::cli::{Cli, Command};
use crate::output::Output;
use crate::select::{self, Selection};
use nvgsp::System;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::{chips, function::VFIO};
use nvgsp_vm::remote;

fn require_served(command: &Command) -> Result<()> {
    match command {
        Command::Check(_)
        | Command::Info
        | Command::Inventory
        | Command::Ecc { .. }
        | Command::Memory
        | Command::Wipe(_)
        | Command::Report { .. } => Ok(()),
        _ => Err(Failure::new(
            Kind::Usage,
            "this command needs the nvgsp module on the host",
        )
        .hint("--vm serves check, info, inventory, ecc, memory, wipe and report")),
    }
}

/// Refuses to guess among several GPUs, before a guest has reset them all.
fn require_one(system: &System) -> Result<()> {
    let mut gpus = system.gpus();
    gpus.retain(|gpu| gpu.is_bound() || gpu.driver().as_deref() == Some(VFIO));
    gpus.retain(|gpu| !chips::predates_gsp(gpu));
    select::refuse_to_guess(gpus.len())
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
    match &cli.command {
        // A hook chooses the GPUs for a guest by itself.
        Command::LibvirtHook(_) | Command::ProxmoxHook(_) => return command(system),
        Command::Wipe(_) if cli.gpu.is_none() => require_one(system)?,
        other => require_served(other)?,
    }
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
