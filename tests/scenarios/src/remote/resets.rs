// SPDX-License-Identifier: GPL-2.0

//! Repairs in the helper VM, on a host with only 39 address bits.

use super::{assert_verdict, boards};
use anyhow::{ensure, Result};
use nvgsp::GpuName;
use nvgsp_gate::{Settings, Visit};
use nvgsp_verdict::{Look, Reader};
use vm::{remote::FakeHost, Guest};

const NARROW_CPU: &str = "max,la57=off,phys-bits=39,erms=off,fsrm=off";

/// The H100 has a BAR1 of 128 GiB, which is a quarter of the helper VM's address space.
pub fn run(guest: &Guest) -> Result<()> {
    let faulty = [
        ("gh100", "xid-of=95,flr-ignored,full-bar1"),
        ("t4", "xid-of=95"),
        ("b300", ""),
    ];
    let mut configs = boards(guest, &faulty)?;
    configs[0].vram_mib = None;
    configs[1].msix = true;
    let mut host = FakeHost::new(configs)?;
    host.extra = |_, _| vec!["-cpu".into(), NARROW_CPU.into()];
    let [h100, t4] = [0, 1].map(|index| host.addresses[index].to_string());
    host.machine.set(&t4, "reset_method", "bus");

    let gate = host.gate(Settings::default());
    let names = Vec::from_iter(host.addresses.iter().copied().map(GpuName::Address));
    let look = Look {
        repair: true,
        ..Look::by(Reader::User)
    };
    let reports = Visit::in_helper_vm(&gate, &host.addresses, false, nvgsp_gate::Purpose::Manage)?
        .check(&names, look)?;
    assert_verdict(&reports[0].json(), "ok", "(method bus)");
    assert_verdict(&reports[1].json(), "ok", "(method bus)");
    assert_verdict(
        &reports[2].json(),
        "unknown",
        "firmware 570.144 does not support",
    );
    assert_eq!(host.machine.function(&h100).read("reset_method"), "flr bus");

    let models = host.models();
    ensure!(models.len() == 2, "the helper VM was given the B300");
    for gpu in models {
        assert_eq!(gpu.model.take_complaints(), [""; 0]);
        assert_eq!(gpu.model.report().real_function_resets, 0);
    }
    Ok(())
}
