// SPDX-License-Identifier: GPL-2.0

//! `proxmox-hook`: checks a guest's GPUs for `packaging/hook`.
//!
//! Proxmox holds the guest's lock meanwhile, so a call to `qm` would wait in vain. A start waits
//! only 10 s for that lock, so the check after a stop runs detached, and holds the card's lock.

mod config;

use super::gate::{Gate, Policy};
use crate::output::Output;
use clap::ValueEnum;
use nvgsp::{Address, System, DRIVER};
use nvgsp_host::dirty::{self, Card};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::function::{Function, VFIO};
use nvgsp_host::kernel::{self, Linux};
use nvgsp_host::{bind, file, permanent};
use serde_json::json;
use std::collections::BTreeSet;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::{env, fs};

#[derive(clap::Args)]
pub struct Args {
    /// The guest's number
    guest: u32,
    /// Proxmox's phase
    phase: Phase,
    #[command(flatten)]
    policy: Policy,
    /// Check this card, whose lock is standard input
    #[arg(long, hide = true, value_parser = crate::select::address)]
    card: Option<Address>,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Phase {
    PreStart,
    PostStart,
    PostStop,
}

fn lock_name(gpu: Address) -> String {
    format!("hook-{gpu}")
}

/// The file that names the guest which has a card, or is about to get it.
fn note(gpu: Address) -> String {
    format!("/run/gspctl/{gpu}.guest")
}

fn assign(gate: Gate<'_>, gpu: Address) -> Result<()> {
    let path = gate.system.path(&note(gpu));
    file::replace(&path, gate.guest).map_err(|error| Failure::io("write", &path, &error))
}

fn is_assigned(gate: Gate<'_>, gpu: Address) -> bool {
    gate.system
        .read(&note(gpu))
        .is_ok_and(|guest| guest == gate.guest)
}

/// Proxmox never gives a card back. One that does not return shows in its verdict.
fn return_to_module(gate: Gate<'_>, gpu: Address) {
    let (system, function) = (gate.system, Function::new(gate.system, &Linux, gpu));
    if function.is_bound_to(VFIO) && permanent::is_own(system, gpu) && !kernel::lacks_nvgsp(system)
    {
        if let Err(failure) = bind::bind(function, bind::Options::default()) {
            gate.log(libc::LOG_ERR, &failure.message);
        }
    }
}

fn pre_start(gate: Gate<'_>) -> Result<Output> {
    let (system, ours) = (gate.system, gate.ours());
    let plan = match config::plan(system, gate.guest) {
        Err(failure) if !ours.is_empty() => return gate.not_judged(failure),
        Err(failure) => return Ok(Output::new(json!({ "gpus": [] }), failure.message)),
        Ok(plan) => plan,
    };
    let (mut gpus, mut spare) = (plan.taken, plan.spare);
    if let Some(gpu) = plan.busy.iter().find(|&&gpu| gate.is_dirty(gpu)) {
        let message = format!("refused, as another guest has {gpu}, and its data is still there");
        return Err(Failure::new(Kind::Unhealthy, message).hint("stop that guest first"));
    }
    for gpu in gpus
        .iter()
        .filter(|&&gpu| !ours.contains(&gpu) && system.gpu(gpu).is_some())
    {
        let why = match gate.vm {
            true => "it is older than Turing",
            false => "the module does not hold it, and the hook has vm=no",
        };
        eprintln!("gspctl: {gpu} is not judged: {why}");
    }
    gpus.retain(|gpu| ours.contains(gpu));
    spare.retain(|&gpu| ours.contains(&gpu) && gate.is_dirty(gpu));
    for list in [&mut gpus, &mut spare] {
        list.sort();
        list.dedup();
    }
    // In one order, so that two starts cannot wait for each other.
    let all = BTreeSet::from_iter(gpus.iter().chain(&spare).copied());
    let locks = all
        .iter()
        .map(|&gpu| file::lock(system, &lock_name(gpu)))
        .collect::<Result<Vec<_>>>()?;
    let mut reserved = config::reservations(system).into_iter();
    if reserved.any(|(gpu, guest)| guest != gate.guest && all.contains(&gpu)) {
        // Another guest has taken one during the wait, so Proxmox will choose otherwise.
        drop(locks);
        return pre_start(gate);
    }

    all.iter().for_each(|&gpu| return_to_module(gate, gpu));
    // These must be clean too, but are marked only if Proxmox does take them.
    let mut unmarking = gate;
    unmarking.policy.wipe = false;
    unmarking.judge(&spare)?;
    let output = gate.judge(&gpus)?;
    gpus.iter().try_for_each(|&gpu| assign(gate, gpu))?;
    for gpu in all {
        // Proxmox gives a card to vfio-pci by its id, which this would forbid.
        let function = Function::new(system, &Linux, gpu);
        if function.binding().driver_override == DRIVER {
            function.set_override("")?;
        }
    }
    Ok(output)
}

/// Notes the cards that Proxmox has really chosen.
fn post_start(gate: Gate<'_>) -> Result<()> {
    let (ours, reserved) = (gate.ours(), config::reservations(gate.system));
    for gpu in gate.system.gpus().iter().map(nvgsp::Gpu::address) {
        match (
            reserved.contains(&(gpu, gate.guest.into())),
            is_assigned(gate, gpu),
        ) {
            (true, false) if ours.contains(&gpu) => {
                let text =
                    format!("Proxmox has chosen {gpu}, which was not the GPU that was judged");
                eprintln!("gspctl: {text}");
                gate.log(libc::LOG_WARNING, &text);
                assign(gate, gpu)?;
            }
            // Proxmox reserves nothing for a device in `args`.
            (false, true)
                if !Function::new(gate.system, &Linux, gpu).is_bound_to(VFIO)
                    || reserved.iter().any(|held| held.0 == gpu) =>
            {
                let _ = fs::remove_file(gate.system.path(&note(gpu)));
            }
            _ => {}
        }
        // It may not be the card that was marked, or someone has wiped it since.
        if gate.policy.wipe && is_assigned(gate, gpu) && !gate.is_dirty(gpu) {
            dirty::mark(gate.system, Card::at(gate.system, gpu))?;
        }
    }
    Ok(())
}

fn post_stop(gate: Gate<'_>) -> Result<()> {
    let reserved = config::reservations(gate.system);
    for gpu in gate
        .ours()
        .into_iter()
        .filter(|&gpu| is_assigned(gate, gpu))
    {
        // Whoever has the lock is judging the card for the next guest.
        let lock = file::try_lock(gate.system, &lock_name(gpu))?;
        let is_free = reserved
            .iter()
            .all(|(held, guest)| *held != gpu || guest == gate.guest);
        let Some(lock) = lock.filter(|_| is_free && is_assigned(gate, gpu)) else {
            continue;
        };
        let _ = fs::remove_file(gate.system.path(&note(gpu)));
        let program = "/proc/self/exe".as_ref();
        let mut check =
            Command::new(env::current_exe().map_err(|e| Failure::io("read", program, &e))?);
        check.args([
            "proxmox-hook",
            gate.guest,
            "post-stop",
            "--card",
            &gpu.to_string(),
        ]);
        check
            .args(gate.vm.then_some("--vm"))
            .args(gate.policy.strict.then_some("--strict"))
            .args(gate.policy.wipe.then_some("--wipe"));
        // Proxmox waits for whoever has our output open.
        check
            .stdin(lock)
            .stdout(Stdio::null())
            .stderr(Stdio::null());
        check
            .process_group(0)
            .spawn()
            .map_err(|e| Failure::io("run", program, &e))?;
    }
    Ok(())
}

pub fn run(system: &System, args: &Args, vm: bool) -> Result<Output> {
    let (guest, starting) = (&args.guest.to_string(), args.phase != Phase::PostStop);
    let gate = Gate {
        system,
        guest,
        starting,
        policy: args.policy,
        vm,
    };
    let silent = |()| Output::new(json!({ "gpus": [] }), "");
    let outcome = match (args.phase, args.card) {
        (Phase::PreStart, _) => pre_start(gate),
        (Phase::PostStart, _) => post_start(gate).map(silent),
        (Phase::PostStop, None) => post_stop(gate).map(silent),
        (Phase::PostStop, Some(gpu)) => {
            return_to_module(gate, gpu);
            gate.judge(&[gpu])
        }
    };
    outcome.inspect_err(|failure| gate.log(libc::LOG_ERR, &failure.message))
}
