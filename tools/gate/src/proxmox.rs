// SPDX-License-Identifier: GPL-2.0

//! Translates the calls of a Proxmox hookscript into the gate's operations.
//!
//! Proxmox picks a device of a mapping only after `pre-start`, and starts of different VMs overlap.
//! So the gate picks the GPU in `pre-start`, and [`reservations`] make Proxmox follow that choice.

pub mod config;
pub mod reservations;

use crate::claims::{Manager, START_WINDOW};
use crate::custody::Destination;
use crate::gate::Gate;
use crate::request::{Acquisition, Request};
use crate::status::State;
use config::Devices;
use nvgsp::Address;
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_verdict::time;
use reservations::{running, Lease, Reservation, Reservations, GATE};
use rustix::process::Pid;

struct Proxmox<'a> {
    gate: &'a Gate<'a>,
    vm: u32,
}

impl Proxmox<'_> {
    fn reservations(&self) -> Reservations {
        // `pre_start` has refused the VM if the file cannot be read.
        reservations::read(self.gate.system).unwrap_or_default()
    }
}

impl Manager for Proxmox<'_> {
    fn name(&self) -> &'static str {
        "proxmox"
    }

    fn has_ended(&self, guest: &str, age: u64) -> bool {
        let (system, vm) = (self.gate.system, guest.parse().unwrap_or(0));
        // A start that fails calls no hook, but Proxmox deletes the VM's reservations. The order
        // matters: a VM runs before its reservations pass to the gate.
        let is_starting = self
            .reservations()
            .values()
            .any(|r| r.vm == vm && r.is_live(system))
            || self.gate.settings.log_only && age <= START_WINDOW;
        !is_starting && running(system, vm).is_none()
    }

    fn holder(&self, function: Address) -> Option<String> {
        let reservation = *self.reservations().get(&function)?;
        let is_other = ![self.vm, GATE].contains(&reservation.vm);
        (is_other && reservation.is_live(self.gate.system)).then(|| reservation.vm.to_string())
    }

    fn assign(&self, functions: &[Address]) -> Result<()> {
        if self.gate.settings.log_only {
            return Ok(());
        }
        let (managed, lease) = (
            self.gate.managed(),
            Lease::Until(time::now() + START_WINDOW),
        );
        reservations::edit(self.gate.system, |all| {
            for &function in functions {
                match self.holder(function) {
                    None => drop(all.insert(function, Reservation { vm: self.vm, lease })),
                    Some(other) if managed.contains(&function) => {
                        let message = format!("the VM {other} has taken {function} meanwhile");
                        return Err(Failure::new(Kind::InUse, message));
                    }
                    Some(_) => {}
                }
            }
            Ok(())
        })
    }
}

/// Returns the managed GPUs in the VM's mappings that offer a choice.
fn pooled(gate: &Gate<'_>, devices: &Devices) -> Vec<Address> {
    let pools = devices
        .choices
        .iter()
        .filter(|alternatives| alternatives.len() > 1);
    let members: Vec<_> = pools.flatten().flatten().collect();
    gate.managed()
        .into_iter()
        .filter(|gpu| members.contains(&gpu))
        .collect()
}

/// Returns the GPUs that the gate keeps reserved. Without a settings file, VMs that lack the hook
/// may rely on any GPU, so the gate reserves only where it must steer a choice.
fn guarded(gate: &Gate<'_>, devices: &Devices) -> Vec<Address> {
    match gate.settings.from_file {
        true => gate.managed(),
        false => pooled(gate, devices),
    }
}

/// Reserves the `gpus` for the gate, except those that a VM other than `vm` is starting with. A VM
/// that runs on one of them gets a claim in the ledger, so the GPU stays reserved when that VM dies.
fn reserve(gate: &Gate<'_>, gpus: &[Address], vm: u32) -> Result<()> {
    if gate.settings.error.is_some() {
        return Ok(());
    }
    let system = gate.system;
    let is_starting = |all: &Reservations, other: u32| {
        let mut own = all.values().filter(|held| held.vm == other);
        own.any(|held| matches!(held.lease, Lease::Until(_)) && held.is_live(system))
    };
    let before = reservations::read(system)?;
    let mut adopted = before.clone();
    // The `post-start` of a VM that is still starting has yet to see which GPUs the VM took.
    adopted.retain(|gpu, held| {
        gpus.contains(gpu) && held.is_live(system) && !is_starting(&before, held.vm)
    });
    for (&gpu, held) in &adopted {
        gate.adopt(gpu, &held.vm.to_string(), &Proxmox { gate, vm })?;
    }
    reservations::edit(system, |all| {
        if gate.settings.from_file {
            all.retain(|gpu, held| held.vm != GATE || gpus.contains(gpu));
        }
        for gpu in gpus {
            let stays = |held: &Reservation| {
                held.vm != vm && held.is_live(system) && adopted.get(gpu) != Some(held)
            };
            if !all.get(gpu).is_some_and(stays) {
                all.insert(*gpu, Reservation::OF_GATE);
            }
        }
        Ok(())
    })
}

/// Makes the reservations agree with the settings. A reboot of the host loses them all.
pub fn synchronize(gate: &Gate<'_>) -> Result<()> {
    match gate.settings.log_only {
        true => reservations::lift(gate.system),
        false => reserve(gate, &guarded(gate, &Devices::default()), GATE),
    }
}

/// Handles the phase `pre-start` of a VM with these `devices`.
pub fn pre_start(gate: &Gate<'_>, vm: u32, mut devices: Devices) -> Result<Acquisition> {
    let (manager, guest, managed) = (Proxmox { gate, vm }, vm.to_string(), gate.managed());
    let destination = match devices.keeps_driver {
        true => Destination::Unchanged,
        false => Destination::ByManager,
    };
    if gate.settings.log_only {
        // Without reservations the gate cannot steer Proxmox, so it only reports on the pool.
        let pool = gate.expect(&pooled(gate, &devices), &guest, &manager, destination)?;
        for gpu in pool
            .iter()
            .filter(|gpu| ![State::Ready, State::InUse].contains(&gpu.state))
        {
            let text = format!("would have cleaned or skipped this GPU: {}", gpu.describe());
            gate.log(libc::LOG_WARNING, &text);
        }
        devices
            .choices
            .retain(|alternatives| alternatives.len() == 1);
        reservations::lift(gate.system)
            .unwrap_or_else(|failure| gate.log(libc::LOG_WARNING, &failure.message));
    } else if devices
        .functions()
        .iter()
        .any(|function| managed.contains(function))
    {
        reserve(gate, &guarded(gate, &devices), vm)?;
    }
    Ok(gate.acquire(&Request {
        guest: &guest,
        manager: &manager,
        devices: devices.choices,
        destination,
    }))
}

/// Handles the phase `post-start`: sees which GPUs Proxmox took, and reserves them for the gate
/// again. Returns the GPUs that were set aside for the VM in vain.
///
/// # Errors
///
/// If the VM has got a GPU that the gate did not choose for it, this stops the VM and fails.
pub fn post_start(gate: &Gate<'_>, vm: u32, devices: &Devices) -> Result<Vec<Address>> {
    let (system, manager, guest) = (gate.system, Proxmox { gate, vm }, vm.to_string());
    let (managed, pooled) = (gate.managed(), pooled(gate, devices));
    if !devices
        .functions()
        .iter()
        .any(|function| managed.contains(function))
    {
        return Ok(Vec::new());
    }
    let mut own = reservations::read(system)?;
    own.retain(|gpu, held| held.vm == vm && managed.contains(gpu));
    let is_taken = |gpu: &Address| matches!(own[gpu].lease, Lease::Process(_));
    let (taken, mut unused): (Vec<_>, Vec<_>) = own.keys().copied().partition(is_taken);
    // Proxmox reserves nothing for a device in `args`.
    unused.retain(|gpu| pooled.contains(gpu));
    let freed = gate.end_claims(&guest, Some(&unused), "Proxmox took another GPU")?;
    let mut unpassed = None;
    for gpu in taken {
        unpassed = gate
            .adopt(gpu, &guest, &manager)?
            .then_some(gpu)
            .or(unpassed);
    }
    if gate.settings.log_only {
        return Ok(freed);
    }
    let qemu = running(system, vm).and_then(|pid| Pid::from_raw(pid.try_into().ok()?));
    let stopped = unpassed.and(qemu).map(|pid| gate.hardware.stop_vm(pid));
    reserve(gate, &guarded(gate, devices), vm)?;
    let Some(gpu) = unpassed else {
        return Ok(freed);
    };
    let outcome = match stopped {
        Some(Err(error)) => format!("the VM could not be stopped: {error}"),
        _ => "the VM was stopped".into(),
    };
    let message =
        format!("Proxmox took {gpu}, which the gate had not chosen for this VM, so {outcome}");
    Err(Failure::new(Kind::Unhealthy, message).hint("start the VM again"))
}

/// Handles the phase `post-stop`. Returns the functions to give to [`Gate::clean_after_stop`].
pub fn post_stop(gate: &Gate<'_>, vm: u32, devices: &Devices) -> Result<Vec<Address>> {
    let (system, manager) = (gate.system, Proxmox { gate, vm });
    // This call can come late, when the same VM has been started again.
    if running(system, vm).is_some() {
        return Ok(Vec::new());
    }
    let mut functions = gate.end_claims(&vm.to_string(), None, "the VM has stopped")?;
    // A VM that got its hook while it was running has no claim.
    let fixed = devices
        .choices
        .iter()
        .filter(|alternatives| alternatives.len() == 1 || functions.is_empty());
    let others: Vec<_> = fixed
        .flatten()
        .flatten()
        .filter(|&&f| manager.holder(f).is_none())
        .collect();
    functions.extend(others);
    if !gate.settings.log_only && gate.managed().iter().any(|gpu| functions.contains(gpu)) {
        reserve(gate, &guarded(gate, devices), vm)?;
    }
    Ok(functions)
}
