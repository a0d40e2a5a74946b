// SPDX-License-Identifier: GPL-2.0

//! Translates the calls of libvirt's hook into the gate's operations.
//!
//! libvirt calls `prepare` before it detaches any device from the host. It calls `release` after a
//! stop, and also after a start that failed. It waits for the hook with the VM locked, so the hook
//! must not call libvirt.

mod domain;

pub use domain::host_devices;

use crate::claims::{Manager, START_WINDOW};
use crate::custody::Destination;
use crate::gate::Gate;
use crate::request::{Acquisition, Request};
use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};

/// libvirt passes no larger XML to its clients.
pub const XML_LIMIT: u64 = 4 << 20;
/// The folder of the definitions of libvirt's VMs.
pub const DOMAINS: &str = "/etc/libvirt/qemu";

struct Libvirt<'a>(&'a System);

impl Manager for Libvirt<'_> {
    fn name(&self) -> &'static str {
        "libvirt"
    }

    fn has_ended(&self, guest: &str, age: u64) -> bool {
        let pid = self.0.read(&format!("/run/libvirt/qemu/{guest}.pid"));
        let is_running = pid.is_ok_and(|pid| self.0.path(&format!("/proc/{pid}")).exists());
        !is_running && age > START_WINDOW
    }
}

/// Returns the PCI functions in a VM's XML. On a host without managed GPUs, no XML is an error.
pub fn functions(gate: &Gate<'_>, xml: Result<Vec<u8>>) -> Result<Vec<Address>> {
    if gate.managed().is_empty() {
        return Ok(Vec::new());
    }
    host_devices(&xml?).map_err(|why| {
        Failure::new(Kind::Usage, format!("cannot read the VM's XML: {why}"))
            .hint("give the XML of a libvirt domain on standard input")
    })
}

/// Handles the phase `prepare` of a VM with these `functions`.
pub fn prepare(gate: &Gate<'_>, guest: &str, functions: &[Address]) -> Acquisition {
    gate.acquire(&Request {
        guest,
        manager: &Libvirt(gate.system),
        devices: vec![vec![functions.to_vec()]],
        destination: Destination::ByManager,
    })
}

/// Handles the phase `release`. Returns the functions to give to [`Gate::clean_after_stop`].
pub fn release(gate: &Gate<'_>, guest: &str, functions: &[Address]) -> Result<Vec<Address>> {
    // The XML lacks a GPU that was detached from the running VM.
    let claimed = gate.end_claims(guest, None, "the VM has stopped")?;
    Ok([functions, &claimed].concat())
}
