// SPDX-License-Identifier: GPL-2.0

//! `libvirt-hook`: checks a guest's GPUs for `packaging/hook`.
//!
//! libvirt calls `prepare` before it detaches a managed GPU and `release` after it has reattached
//! it. It waits meanwhile with the guest locked, so a call to it would never return.

use super::domain;
use super::gate::{Gate, Policy};
use crate::{input, output::Output};
use clap::ValueEnum;
use nvgsp::{Address, System};
use nvgsp_host::failure::{Failure, Kind, Result};
use std::path::Path;

#[derive(clap::Args)]
pub struct Args {
    /// The guest's name; its XML is on standard input
    guest: String,
    /// libvirt's operation
    phase: Phase,
    #[command(flatten)]
    policy: Policy,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Phase {
    Prepare,
    Release,
}

/// Those of the guest's devices that are nvgsp's.
pub(super) fn select(gate: Gate<'_>, xml: Result<Vec<u8>>) -> Result<Vec<Address>> {
    let mut gpus = gate.ours();
    if !gpus.is_empty() {
        let devices = domain::host_devices(&xml?).map_err(|why| {
            Failure::new(Kind::Usage, format!("cannot read the guest's XML: {why}"))
                .hint("give the XML of a libvirt domain on standard input")
        })?;
        gpus.retain(|gpu| devices.contains(gpu));
    }
    Ok(gpus)
}

pub fn run(system: &System, args: &Args, vm: bool) -> Result<Output> {
    let gate = Gate {
        system,
        guest: &args.guest,
        starting: args.phase == Phase::Prepare,
        policy: args.policy,
        vm,
    };
    let outcome = select(gate, input::read(Path::new("-"))).and_then(|gpus| gate.judge(&gpus));
    outcome.inspect_err(|failure| gate.log(libc::LOG_ERR, &failure.message))
}
