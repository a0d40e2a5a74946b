// SPDX-License-Identifier: GPL-2.0

//! The gate on a host without the module. This machine is the host, and the GPUs are models.

use super::board;
use anyhow::{ensure, Result};
use nvgsp_gate::{Destination, Direct, Request, Settings, State};
use nvgsp_host::failure::Kind;
use vm::{remote::FakeHost, Guest};

pub fn round_trip(guest: &Guest) -> Result<()> {
    let mut boards = vec![board(guest, 1)?, board(guest, 2)?];
    boards[0].faults.push("tenant-data".parse()?);
    boards[1].faults.push("row-remap-failed".parse()?);
    let host = FakeHost::new(boards)?;
    let (gpus, gate) = (
        &host.addresses,
        host.gate(Settings::parse("wipe = true").unwrap()),
    );
    let acquire = |gpus: &[_]| {
        gate.acquire(&Request {
            guest: "one",
            manager: &Direct,
            devices: vec![vec![gpus.to_vec()]],
            destination: Destination::ByManager,
        })
    };
    let driver = || host.machine.binding(&gpus[0].to_string()).0;

    let states: Vec<_> = gate
        .release(gpus, None)?
        .iter()
        .map(|gpu| gpu.state)
        .collect();
    assert_eq!(states, [State::Ready, State::Quarantined]);
    assert_eq!(driver().as_deref(), Some("pci-stub"));
    // Each helper VM gets new models, so these two show that there was only one.
    let models = host.models();
    ensure!(models.len() == 2 && models[0].model.report().tenant_bytes == 0);

    assert_eq!(
        acquire(gpus).refusal.map(|why| why.kind),
        Some(Kind::Replace)
    );
    ensure!(acquire(&gpus[..1]).granted);
    assert_eq!(
        (host.models().len(), driver().as_deref()),
        (2, Some("vfio-pci"))
    );

    assert_eq!(
        gate.release(&gpus[..1], Some("one"))?[0].state,
        State::Ready
    );
    let history = gate.history(Some(nvgsp::GpuName::Address(gpus[0])))?;
    let mut kinds: Vec<_> = history.iter().map(|event| event.kind.as_str()).collect();
    kinds.retain(|kind| ["wipe", "acquire", "release"].contains(kind));
    assert_eq!(kinds, ["wipe", "acquire", "release", "wipe"]);
    for gpu in host.models() {
        assert_eq!(gpu.model.take_complaints(), [""; 0]);
    }
    Ok(())
}
