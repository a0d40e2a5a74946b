// SPDX-License-Identifier: GPL-2.0

//! The hidden commands that the hook script runs for libvirt and for Proxmox.
//!
//! The script takes the exit codes 7, 9, 10 and 11 for a refusal. After any other failure, it
//! decides by itself whether the VM has one of the gate's GPUs.

mod background;

use crate::output::Output;
use crate::select;
use crate::views::status;
use clap::ValueEnum;
use nvgsp::{Address, System};
use nvgsp_gate::settings::{HookSettings, OnUnknown};
use nvgsp_gate::{libvirt, proxmox, Acquisition, Gate, Settings, State, Status};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::input;
use serde_json::{json, Value};
use std::{path::Path, time::Duration};

/// libvirt holds the VM's lock until the hook returns. A short wait lets most cleanings end before
/// libvirt reports the stop.
const LIBVIRT_PATIENCE: Duration = Duration::from_secs(15);

/// The settings of a hook copy.
#[derive(clap::Args, Clone, Copy)]
pub struct Flags {
    /// What to do about a GPU whose verdict is unknown
    #[arg(long)]
    unknown: Option<Unknown>,
    /// Let any warning make the verdict unknown
    #[arg(long)]
    strict: bool,
    /// Wipe the GPUs between VMs
    #[arg(long)]
    wipe: bool,
}

#[derive(Clone, Copy, ValueEnum)]
enum Unknown {
    Refuse,
    Warn,
}

#[derive(clap::Args)]
pub struct Libvirt {
    /// The VM's name; its XML is on standard input
    guest: String,
    /// libvirt's operation
    phase: LibvirtPhase,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LibvirtPhase {
    Prepare,
    Release,
}

#[derive(clap::Args)]
pub struct Proxmox {
    /// The VM's id
    guest: u32,
    /// Proxmox's phase
    phase: ProxmoxPhase,
    #[command(flatten)]
    flags: Flags,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum ProxmoxPhase {
    PreStart,
    PostStart,
    PostStop,
}

#[derive(clap::Args)]
pub struct CleanAfter {
    /// The VM that has stopped
    guest: String,
    /// The VM's PCI functions
    #[arg(value_parser = select::address)]
    functions: Vec<Address>,
    #[command(flatten)]
    flags: Flags,
}

/// One call of the hook.
struct Call<'a> {
    gate: Gate<'a>,
    hook: HookSettings,
    guest: &'a str,
    /// A failure stops the VM.
    is_start: bool,
}

impl<'a> Call<'a> {
    fn new(system: &'a System, guest: &'a str, flags: Flags, vm: bool, is_start: bool) -> Self {
        let hook = HookSettings {
            unknown: flags.unknown.map(|word| match word {
                Unknown::Refuse => OnUnknown::Refuse,
                Unknown::Warn => OnUnknown::Warn,
            }),
            strict: flags.strict,
            wipe: flags.wipe,
            vm,
        };
        let when = if is_start { "before" } else { "after" };
        let gate = Gate {
            log_prefix: Some(format!("{when} guest {}", guest.escape_debug())),
            ..Gate::new(system, Settings::load_for_reporting(system).with_hook(hook))
        };
        Self {
            gate,
            hook,
            guest,
            is_start,
        }
    }

    /// Runs `work`, and logs its failure. In log-only mode a failure stops no VM.
    fn run(&self, work: impl FnOnce() -> Result<Output>) -> Result<Output> {
        let settings = &self.gate.settings;
        let outcome = work();
        let Err(failure) = outcome else {
            return outcome;
        };
        let (priority, verb) = match (self.is_start, settings.log_only) {
            (true, true) => (libc::LOG_WARNING, "would have refused"),
            (true, false) => (libc::LOG_ERR, "refused"),
            (false, _) => (libc::LOG_ERR, "failed"),
        };
        let message = format!("{verb}: {}", failure.message);
        self.gate.log(priority, &message);
        match settings.log_only {
            true => Ok(Output::new(json!({ "gpus": [] }), message)),
            false => Err(Failure { message, ..failure }),
        }
    }

    /// Logs the GPUs' statuses, since libvirt shows a hook's output only after a failure.
    fn log(&self, gpus: &[Status]) {
        for gpu in gpus {
            let has_warnings = gpu
                .verdict
                .as_ref()
                .is_some_and(|last| !last.findings.is_empty());
            let priority = match gpu.state {
                State::Quarantined if !self.is_start => libc::LOG_ERR,
                State::Ready | State::InUse | State::Cleaning if !has_warnings => libc::LOG_INFO,
                _ => libc::LOG_WARNING,
            };
            self.gate.log(priority, &gpu.describe());
        }
    }

    /// Returns each GPU's last report, as `check` gives it, with the GPU's status.
    fn show(&self, gpus: &[Status]) -> Output {
        let object = |(gpu, status): (&Status, Value)| {
            let report = gpu
                .verdict
                .as_ref()
                .map(|last| last.report.clone())
                .filter(Value::is_object);
            let mut json = report
                .unwrap_or(json!({ "address": status["address"], "verdict": null, "checks": [] }));
            json["gate"] = status;
            json
        };
        let objects: Value = gpus
            .iter()
            .zip(status::to_json(&self.gate, gpus))
            .map(object)
            .collect();
        Output::new(json!({ "gpus": objects }), status::describe(gpus))
    }

    fn conclude(&self, answer: Acquisition) -> Result<Output> {
        if let Some(failure) = answer.refusal {
            return Err(refusal(failure));
        }
        self.log(&answer.gpus);
        Ok(self.show(&answer.gpus))
    }

    /// Has the managed GPUs among `functions` cleaned in the background, and returns those GPUs.
    fn clean(&self, functions: &[Address], patience: Duration) -> Result<Vec<Address>> {
        let mut gpus = self.gate.managed();
        gpus.retain(|gpu| functions.contains(gpu));
        // The cleaning that ran the test goes on by itself, and another would run the test again.
        if !gpus.is_empty() && !self.gate.is_test_guest(self.guest) {
            background::clean(self.gate.system, self.guest, functions, self.hook, patience)?;
        }
        Ok(gpus)
    }
}

/// Gives a failure an exit code that every release of the hook script takes for a refusal.
fn refusal(failure: Failure) -> Failure {
    let kind = match failure.kind {
        kind @ (Kind::Reset | Kind::Replace | Kind::NotCleared) => kind,
        _ => Kind::Unhealthy,
    };
    Failure { kind, ..failure }
}

pub fn libvirt(system: &System, args: &Libvirt, vm: bool) -> Result<Output> {
    let call = Call::new(
        system,
        &args.guest,
        args.flags,
        vm,
        args.phase == LibvirtPhase::Prepare,
    );
    let (gate, xml) = (
        &call.gate,
        input::read_at_most(Path::new("-"), libvirt::XML_LIMIT),
    );
    call.run(|| match args.phase {
        LibvirtPhase::Prepare => {
            let functions = libvirt::functions(gate, xml).map_err(refusal)?;
            call.conclude(libvirt::prepare(gate, call.guest, &functions))
        }
        LibvirtPhase::Release => {
            let functions = libvirt::functions(gate, xml).unwrap_or_default();
            let gpus = call.clean(
                &libvirt::release(gate, call.guest, &functions)?,
                LIBVIRT_PATIENCE,
            )?;
            Ok(call.show(&gate.statuses(&gpus)))
        }
    })
}

pub fn proxmox(system: &System, args: &Proxmox, vm: bool) -> Result<Output> {
    let (id, guest) = (args.guest, args.guest.to_string());
    let call = Call::new(
        system,
        &guest,
        args.flags,
        vm,
        args.phase == ProxmoxPhase::PreStart,
    );
    let (gate, devices) = (&call.gate, proxmox::config::devices(system, id));
    call.run(|| {
        let functions = match args.phase {
            ProxmoxPhase::PreStart if gate.managed().is_empty() => Vec::new(),
            ProxmoxPhase::PreStart => {
                let devices = devices.map_err(refusal)?;
                let mut others = devices.functions();
                let managed = gate.managed();
                others.retain(|gpu| system.gpu(*gpu).is_some() && !managed.contains(gpu));
                others
                    .iter()
                    .for_each(|gpu| eprintln!("gspctl: the gate does not manage {gpu}"));
                devices
                    .warnings
                    .iter()
                    .for_each(|line| eprintln!("gspctl: {line}"));
                return call.conclude(proxmox::pre_start(gate, id, devices).map_err(refusal)?);
            }
            ProxmoxPhase::PostStart => proxmox::post_start(gate, id, &devices?)?,
            ProxmoxPhase::PostStop => proxmox::post_stop(gate, id, &devices.unwrap_or_default())?,
        };
        // Proxmox holds the VM's lock meanwhile, and a start waits only ten seconds for that lock.
        call.clean(&functions, Duration::ZERO)
            .map(|_| call.show(&[]))
    })
}

pub fn clean_after(system: &System, args: &CleanAfter, vm: bool) -> Result<Output> {
    let call = Call::new(system, &args.guest, args.flags, vm, false);
    call.run(|| {
        let gpus = call.gate.clean_after_stop(&args.functions)?;
        call.log(&gpus);
        Ok(call.show(&gpus))
    })
}

/// Reserves the gate's GPUs in Proxmox after a boot.
pub fn reserve(system: &System) -> Result<Output> {
    proxmox::synchronize(&Gate::new(system, Settings::load(system)?))?;
    Ok(Output::new(json!({}), ""))
}
