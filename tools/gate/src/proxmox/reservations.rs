// SPDX-License-Identifier: GPL-2.0

//! Proxmox's reservations of PCI functions.
//!
//! Proxmox takes the first device of a mapping that no other VM has reserved. The gate therefore
//! reserves its GPUs under the id [`GATE`], and passes a reservation to a VM only for the GPU that
//! the gate has chosen. The file is not a public interface, so an unknown line is an error.

use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use nvgsp_host::lock::{self, Lock};
use nvgsp_host::{file, input};
use nvgsp_verdict::time;
use std::{collections::BTreeMap, fs::File};

const RUN: &str = "/run/qemu-server";
pub const FILE: &str = "/run/qemu-server/pci-id-reservations";
const SIZE_LIMIT: u64 = 1 << 20;
/// The highest id that Proxmox allows for a VM. No real VM may have it.
pub const GATE: u32 = 999_999_999;
/// A time in the year 5138.
const FOR_EVER: u64 = 99_999_999_999;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Lease {
    /// The VM is starting, and has the function until this time, in seconds since 1970.
    Until(u64),
    /// The VM has the function while this process is its QEMU.
    Process(u32),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Reservation {
    pub vm: u32,
    pub lease: Lease,
}

pub type Reservations = BTreeMap<Address, Reservation>;

/// Returns the process id of a VM's QEMU, if the VM is running.
pub fn running(system: &System, vm: u32) -> Option<u32> {
    let pid: u32 = system.read(&format!("{RUN}/{vm}.pid")).ok()?.parse().ok()?;
    // A process that has died and waits to be reaped has no command line.
    let command = system.read(&format!("/proc/{pid}/cmdline")).ok()?;
    (!command.is_empty()).then_some(pid)
}

impl Reservation {
    pub const OF_GATE: Self = Self {
        vm: GATE,
        lease: Lease::Until(FOR_EVER),
    };

    /// Returns whether this keeps other VMs from the function.
    pub fn is_live(&self, system: &System) -> bool {
        match self.lease {
            Lease::Until(end) => end > time::now(),
            Lease::Process(pid) => running(system, self.vm) == Some(pid),
        }
    }
}

fn parse_line(line: &str) -> Option<(Address, Reservation)> {
    let [address, vm, lease] = line.split(' ').collect::<Vec<_>>()[..] else {
        return None;
    };
    let lease = match lease.split_once(':')? {
        ("time", end) => Lease::Until(end.parse().ok()?),
        ("pid", pid) => Lease::Process(pid.parse().ok()?),
        _ => return None,
    };
    let vm = vm.parse().ok()?;
    Some((Address::parse(address)?, Reservation { vm, lease }))
}

fn text(system: &System) -> Result<String> {
    let path = system.path(FILE);
    let bytes = path
        .exists()
        .then(|| input::read_regular(&path, SIZE_LIMIT))
        .transpose()?;
    Ok(String::from_utf8_lossy(&bytes.unwrap_or_default()).into())
}

fn lock(system: &System) -> Result<File> {
    Lock::at(
        system,
        format!("{FILE}.lock"),
        "Proxmox's list of PCI reservations",
    )
    .take(lock::BRIEF)
}

fn write(system: &System, text: &str) -> Result<()> {
    let path = system.path(FILE);
    file::replace(&path, text).map_err(|error| Failure::io("write", &path, &error))
}

fn is_gate_line(line: &str) -> bool {
    line.split(' ').nth(1) == Some(&GATE.to_string())
}

/// Returns whether the gate has reserved any function.
pub fn has_gate_lines(system: &System) -> bool {
    text(system).is_ok_and(|text| text.lines().any(is_gate_line))
}

/// Removes all the gate's reservations, whatever form the other lines have.
pub fn lift(system: &System) -> Result<()> {
    if !has_gate_lines(system) {
        return Ok(());
    }
    let (_lock, old) = (lock(system)?, text(system)?);
    let others = old.split_inclusive('\n').filter(|line| !is_gate_line(line));
    write(system, &others.collect::<String>())
}

/// Returns the reservations. Proxmox replaces the file in one step, so reading needs no lock.
pub fn read(system: &System) -> Result<Reservations> {
    let text = text(system)?;
    let lines = (1..).zip(text.lines()).filter(|(_, line)| !line.is_empty());
    let parse = |(number, line): (u32, &str)| {
        parse_line(line).ok_or_else(|| {
            let line: String = line.chars().take(80).collect();
            let message = format!(
                "{FILE}, line {number}: gspctl does not know the form of {line:?}, so it cannot \
                 steer Proxmox to a clean GPU"
            );
            Failure::new(Kind::Failed, message).hint("upgrade gspctl, or set log_only = true")
        })
    };
    lines.map(parse).collect()
}

/// Returns whether a VM that is starting now has reserved the function.
pub fn is_held_for_start(system: &System, function: Address) -> bool {
    let held = read(system).ok().and_then(|mut all| all.remove(&function));
    held.is_some_and(|held| {
        held.vm != GATE && matches!(held.lease, Lease::Until(_)) && held.is_live(system)
    })
}

/// Lets `change` edit the reservations under Proxmox's own lock. Proxmox waits only two seconds for
/// that lock, so `change` must be quick.
pub fn edit<T>(system: &System, change: impl FnOnce(&mut Reservations) -> Result<T>) -> Result<T> {
    let _lock = lock(system)?;
    let old = read(system)?;
    let mut new = old.clone();
    let value = change(&mut new)?;
    let line = |(address, Reservation { vm, lease }): (&Address, &Reservation)| match lease {
        Lease::Until(end) => format!("{address} {vm} time:{end}\n"),
        Lease::Process(pid) => format!("{address} {vm} pid:{pid}\n"),
    };
    if new != old {
        write(system, &new.iter().map(line).collect::<String>())?;
    }
    Ok(value)
}
