// SPDX-License-Identifier: GPL-2.0

//! Resets of a GPU that a helper VM holds.
//!
//! vfio-pci turns every reset in the VM into a reset by the host's `reset_method`. The driver in
//! the VM can therefore verify a reset, but can neither choose its method nor name it. This module
//! takes the driver's two steps on the host: the host's first method, and then a bus reset.

use super::link::Link;
use nvgsp::{Gpu, ResetOutcome, DRIVER};
use nvgsp_host::reset_method::{self, BUS};
use nvgsp_host::{function::Function, kernel::Linux};
use rustix::io::Errno;
use std::io;
use vm_agent::Kind;

/// The driver's files that reset the GPU when they are written.
pub(super) const RESETTING: [&str; 3] = ["nvgsp/recover", "nvgsp/wipe", "nvgsp/wipe_request"];

/// One GPU, as the host and its helper VM see it.
pub(super) struct Resetter<'a> {
    pub(super) host: Gpu,
    pub(super) link: &'a Link,
    /// The GPU's address in the helper VM.
    pub(super) address: &'a str,
}

impl Resetter<'_> {
    fn path(&self, name: &str) -> String {
        format!("/sys/bus/pci/devices/{}/{name}", self.address)
    }

    fn get(&self, name: &str) -> String {
        let bytes = self.link.ask(Kind::Get, self.path(name).as_bytes());
        String::from_utf8_lossy(bytes.unwrap_or_default().trim_ascii()).into()
    }

    fn put(&self, path: &str, value: &str) -> io::Result<()> {
        let request = format!("{path}\0{value}");
        self.link.ask(Kind::Put, request.as_bytes()).map(drop)
    }

    /// Returns whether a bus reset would be another kind of reset than the host's usual one.
    fn has_second_step(&self) -> bool {
        let methods = reset_method::allowed(&self.host);
        methods.iter().skip(1).any(|method| method == BUS)
    }

    /// Runs `work` while the host makes every reset of the GPU a bus reset.
    fn with_bus_only(&self, work: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let function = Function::new(self.host.system(), &Linux, self.host.address());
        reset_method::with_bus_only(function, work).map_err(io::Error::other)?
    }

    /// Writes a file while the VM allows only one method, so that the driver takes no second step.
    fn put_with(&self, method: &str, name: &str, value: &str) -> io::Result<()> {
        let setting = self.path("reset_method");
        // If this fails, the driver at worst repeats a reset that was not verified.
        let _ = self.put(&setting, method);
        let written = self.put(&self.path(name), value);
        let _ = self.put(&setting, "default");
        written
    }

    /// Writes one of the [`RESETTING`] files. Returns the result, and the host's method that ran.
    pub(super) fn write(&self, name: &str, value: &str) -> (io::Result<()>, Option<String>) {
        if value == BUS && !reset_method::allows_bus(&self.host) {
            return (Err(Errno::OPNOTSUPP.into()), None);
        }
        let has_second_step = self.has_second_step();
        if !(has_second_step && (value == BUS || self.get("nvgsp/needs_bus_reset") == "1")) {
            let in_vm = self.get("reset_method");
            let first = in_vm.split(' ').next().filter(|_| value != BUS);
            let written = self.put_with(first.unwrap_or(BUS), name, value);
            let outcome = self.get("nvgsp/last_reset");
            let is_in_doubt = ResetOutcome::ALL
                .iter()
                .any(|known| known.name() == outcome && known.reason().is_some());
            if !(has_second_step && is_in_doubt) {
                return (
                    written,
                    reset_method::allowed(&self.host).into_iter().next(),
                );
            }
        }
        let written = self.with_bus_only(|| self.put_with(BUS, name, value));
        (written, Some(BUS.into()))
    }

    /// Probes again with bus resets, after a function reset has left a VM's firmware running.
    pub(super) fn probe_with_bus_reset(&self) -> bool {
        let bind = format!("/sys/bus/pci/drivers/{DRIVER}/bind");
        self.has_second_step() && self.with_bus_only(|| self.put(&bind, self.address)).is_ok()
    }
}
