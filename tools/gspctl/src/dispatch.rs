// SPDX-License-Identifier: GPL-2.0

//! Runs the requested command on each selected GPU.

use crate::cli::{Cli, Command, Vgpu};
use crate::commands::{
    bind, call, controls, dump, ecc, exec, health, inventory, list, logs, manual, memory, metrics,
    nvlink, report, sensors, trial, vgpu, wipe, xids,
};
use crate::output::{Output, Printer};
use crate::select::{Selection, Target};
use crate::{several, views};
use clap::CommandFactory;
use nvgsp::{Gpu, System};
use nvgsp_gate::Site;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::kernel::Linux;

pub fn run(cli: &Cli, site: &Site<'_>, printer: Printer) -> Result<Output> {
    let (command, system) = (&cli.command, &site.system);
    let run_on = |target: Target<'_>| run_on(target, site, cli, printer);
    let target = Target::new(system);
    let names = match &cli.gpu {
        None => return run_on(target),
        Some(Selection::One(name)) => return run_on(target.only(*name)),
        Some(Selection::All) if covers_many(command) => return run_on(target),
        Some(Selection::All) => target.name_each(all_for(command, system))?,
        Some(Selection::List(names)) => target.resolve(names),
    };
    match command {
        _ if covers_many(command) => run_on(target.these(&names)),
        Command::Sensors(args) if args.watch.is_some() => {
            sensors::watch_several(target, &names, args, printer)
        }
        Command::Xids { follow: true } => xids::follow_several(target, &names, printer),
        Command::Call(args) if args.output.is_some() => Err(one_file("--output")),
        Command::Dump(args) if args.save.is_some() => Err(one_file("--save")),
        Command::Logs(args) if args.save.is_some() => Err(one_file("--save")),
        _ => Ok(several::each(target, &names, run_on)),
    }
}

/// Returns whether the command handles all selected GPUs in one run, instead of once for each GPU.
fn covers_many(command: &Command) -> bool {
    match command {
        Command::Dump(args) => args.file.is_some(),
        Command::List
        | Command::Metrics { .. }
        | Command::Doctor
        | Command::Exec(_)
        | Command::Trial(_)
        | Command::Report { .. }
        | Command::Man
        | Command::Completions { .. } => true,
        _ => false,
    }
}

/// Returns the GPUs that `--gpu all` selects for this command.
fn all_for(command: &Command, system: &System) -> Vec<Gpu> {
    match command {
        Command::Bind(_) => system.gpus(),
        Command::Wipe(args) if args.forget => system.gpus(),
        Command::Dump(args) if !args.now => dump::candidates(system),
        _ => system.bound_gpus(),
    }
}

fn one_file(option: &str) -> Failure {
    Failure::new(
        Kind::Usage,
        format!("{option} names one file or directory, so it works with only one GPU"),
    )
    .hint("run the command once for each GPU")
}

fn run_on(target: Target<'_>, site: &Site<'_>, cli: &Cli, printer: Printer) -> Result<Output> {
    match &cli.command {
        Command::List => list::run(target, site.gate),
        Command::Info => views::info::run(target),
        Command::Inventory => inventory::run(target),
        Command::Controls => controls::run(target),
        Command::Ecc { action } => match action.unwrap_or(ecc::Action::Show) {
            ecc::Action::Show => ecc::show(target),
            ecc::Action::Enable => ecc::set(target, site.gate, true),
            ecc::Action::Disable => ecc::set(target, site.gate, false),
        },
        Command::Memory => memory::run(target),
        Command::Pcie => views::pcie::run(target),
        Command::Nvlink => nvlink::run(target),
        Command::Sensors(args) => sensors::run(target, args, printer),
        Command::Xids { follow: false } => xids::show(target),
        Command::Xids { follow: true } => xids::follow_one(target, printer),
        Command::Metrics { output } => metrics::run(target, site.gate, output.as_deref()),
        Command::Vgpu(Vgpu::Upload { file, replace }) => vgpu::upload(target, file, *replace),
        Command::Logs(args) => logs::run(target, args),
        Command::Call(args) => call::run(target, args),
        Command::Health => health::show(target),
        Command::Recover => health::recover(target),
        Command::Wipe(args) => wipe::run(target, site, args),
        Command::Dump(args) => dump::run(target, args),
        Command::Bind(args) => bind::bind(target, &Linux, args),
        Command::Unbind(args) => bind::unbind(target, &Linux, args),
        Command::Doctor => views::doctor::run(target),
        Command::Exec(args) => exec::run(target, args),
        Command::Trial(args) => trial::run(target, args, printer),
        Command::Report { output } => report::run(target, output),
        Command::Man => Ok(manual::man(Cli::command())),
        Command::Completions { shell } => Ok(manual::completions(Cli::command(), *shell)),
        _ => Err(Failure::new(
            Kind::Usage,
            "this command does not run on each GPU in turn",
        )),
    }
}
