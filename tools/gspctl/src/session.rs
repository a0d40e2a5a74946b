// SPDX-License-Identifier: GPL-2.0

//! Decides where a command runs: through the gate, on the host's module, or in the helper VM.

use crate::cli::{Cli, Command};
use crate::commands::{check, ecc, handover, history, hook, service, setup};
use crate::dispatch;
use crate::output::{Output, Printer};
use crate::select::{self, Selection};
use nvgsp::System;
use nvgsp_gate::{Gate, Purpose, Settings, Visit};
use nvgsp_host::chips;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::function::{STUB, VFIO};

pub fn run(cli: &Cli, system: &System, printer: Printer) -> Result<Output> {
    let gate = || {
        if cli.gpu.is_some() || cli.vm {
            let failure = Failure::new(Kind::Usage, "this command takes neither --gpu nor --vm");
            return Err(failure.hint("give PCI addresses; the settings choose the helper VM"));
        }
        Ok(Gate::new(system, Settings::load(system)?))
    };
    let logging = |prefix: &str| {
        let log_prefix = Some(prefix.into());
        gate().map(|gate| Gate { log_prefix, ..gate })
    };
    let reporting = || Gate::new(system, Settings::load_for_reporting(system));
    match &cli.command {
        Command::LibvirtHook(args) => hook::libvirt(system, args, cli.vm),
        Command::ProxmoxHook(args) => hook::proxmox(system, args, cli.vm),
        Command::CleanAfter(args) => hook::clean_after(system, args, cli.vm),
        Command::ProxmoxReserve => hook::reserve(system),
        Command::Setup(args) => setup::run(system, args, printer),
        Command::Acquire(args) => handover::acquire(&logging("acquire")?, args),
        Command::Release(args) => handover::release(&logging("release")?, args),
        Command::Disable(args) => service::disable(&gate()?, args),
        Command::Enable(args) => service::enable(&gate()?, args),
        Command::Lend(args) => service::lend(&gate()?, args),
        Command::History(args) => history::run(&reporting(), args, cli.gpu.as_ref()),
        _ => visit(cli, &reporting(), printer),
    }
}

/// Runs a command that works on the GPUs which nvgsp holds, on the host or in the helper VM.
fn visit(cli: &Cli, gate: &Gate<'_>, printer: Printer) -> Result<Output> {
    let names = cli.gpu.as_ref().map_or(&[][..], Selection::names);
    let visit = match &cli.command {
        // Only the ledger changes, so no GPU is reset for this.
        Command::Wipe(args) if args.forget => Visit::on_host(gate),
        command if cli.vm => {
            require_served(command, gate.system, cli.gpu.is_some())?;
            // Only the helper VM can tell which of the idle GPUs a UUID or an index stands for.
            let named: Vec<_> = names.iter().filter_map(|name| name.address()).collect();
            let idle = names.is_empty() || named.len() < names.len();
            let purpose = match command {
                Command::Wipe(args) if args.overwrite => Purpose::Overwrite,
                _ => Purpose::Manage,
            };
            Visit::in_helper_vm(gate, &named, idle, purpose)?
        }
        _ => Visit::on_host(gate),
    };
    let mut output = match &cli.command {
        Command::Check(args) => return check::run(visit, names, args),
        Command::Wipe(_)
        | Command::Ecc {
            action: Some(ecc::Action::Enable | ecc::Action::Disable),
        } => {
            visit.expire_checks();
            dispatch::run(cli, visit.site(), printer)
        }
        _ => visit.repeatable(|site| dispatch::run(cli, site, printer)),
    };
    for (gpu, fault) in visit.finish()? {
        eprintln!("gspctl: {gpu}: {}", fault.text);
        if let (Ok(output), false) = (&mut output, fault.corrected) {
            output.verdict = output.verdict.max(Some(Kind::Unhealthy));
        }
    }
    output
}

/// Fails for a command that the helper VM cannot serve, before the helper VM resets any GPU.
fn require_served(command: &Command, system: &System, is_chosen: bool) -> Result<()> {
    match command {
        Command::Wipe(_) if !is_chosen => {
            let mut gpus = system.gpus();
            gpus.retain(|gpu| {
                gpu.is_bound() || matches!(gpu.driver().as_deref(), Some(VFIO | STUB))
            });
            gpus.retain(|gpu| !chips::predates_gsp(gpu));
            select::refuse_to_guess(gpus.len())
        }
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
