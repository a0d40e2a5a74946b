// SPDX-License-Identifier: GPL-2.0

//! What the gate remembers of a wipe, and when it overwrites VRAM by itself.

use super::overwrite::with_full_bar1;
use super::{config, gives, start};
use crate::card::QUICK;
use crate::gate::configure;
use crate::gspctl::{has, json, json_with_code};
use anyhow::{ensure, Result};
use nvgsp::GpuName;
use nvgsp_gate::{Settings, State};
use vm::{remote::FakeHost, Guest, Suite};

pub(super) fn register(suite: &mut Suite) {
    suite.stock("gate::remembers_survivors", remembers_survivors);
    suite.on(crate::handover::machine(), "gate::overwrites", overwrites);
    suite.stock("gate::helper_vm", helper_vm);
}

/// The board leaves 1 MiB uncleared, which the ordinary markers hit in every second wipe.
fn remembers_survivors(guest: &Guest) -> Result<()> {
    let card = start(guest, QUICK, "")?;
    card.inject("clear-part=1")?;
    let mut statuses = (0..30).map(|_| guest.run("gspctl wipe").map(|output| output.status));
    ensure!(statuses.any(|status| status.is_ok_and(|status| status == 11)));

    // The range belongs to the board, and outlasts the driver.
    guest.rmmod()?;
    guest.insmod("")?;
    for _ in 0..2 {
        let found = gives(&card, "clear-part=1", "not-cleared", "")?;
        ensure!(found["survived"].as_u64() >= Some(256), "{found}");
    }
    gives(&card, "", "cleared", "")?;
    let found = gives(&card, "clear-part=1", "not-cleared", "")?;
    ensure!(found["survived"].as_u64() >= Some(256), "{found}");
    Ok(())
}

fn overwrites(guest: &Guest) -> Result<()> {
    let card = start(guest, "gh100", "")?;
    guest.defer("rm -rf /etc/gspctl /run/gspctl");
    let address = &card.gpu.address;
    // Returns the GPU's state after a VM, and how many resets the cleaning took.
    let after_vm = |faults: &str, code| {
        json(
            guest,
            &format!("acquire {address} --guest one --to vfio-pci"),
        )?;
        card.begin()?;
        card.inject(faults)?;
        let answer = json_with_code(guest, &format!("release {address}"), code)?;
        anyhow::Ok((answer["gpus"][0].clone(), card.report().resets))
    };

    configure(guest, "overwrite = true")?;
    let (status, resets) = after_vm("tenant-data,clear-lies", 0)?;
    ensure!(
        status["state"] == "ready" && resets == 1,
        "{resets}: {status}"
    );
    assert_eq!(card.report().tenant_bytes, 0);

    configure(guest, "wipe = true")?;
    let (status, resets) = after_vm("tenant-data", 0)?;
    ensure!(
        status["state"] == "ready" && resets == 2,
        "{resets}: {status}"
    );
    assert_eq!(card.report().tenant_bytes, 0);

    let (status, _) = after_vm("tenant-data,fill-unsupported", 11)?;
    assert_eq!(status["state"], "quarantined");
    has(
        &status["reason"].to_string(),
        &["BAR1 is smaller", "fill is not supported"],
    )?;
    json_with_code(guest, &format!("acquire {address} --guest two"), 11).map(drop)
}

/// Each method under `--vm`. The first helper VM maps no BAR, so the overwrite needs a second.
fn helper_vm(guest: &Guest) -> Result<()> {
    let mut configs = vec![with_full_bar1(guest, QUICK)?, config(guest, QUICK)?];
    for config in &mut configs {
        config.faults = vec!["tenant-data".parse()?, "clear-lies".parse()?];
    }
    let host = FakeHost::new(configs)?;
    let gate = host.gate(Settings::parse("wipe = true").map_err(anyhow::Error::msg)?);
    let states: Vec<_> = gate
        .release(&host.addresses, None)?
        .iter()
        .map(|gpu| gpu.state)
        .collect();
    assert_eq!(states, [State::Ready; 2]);

    // Each helper VM gets new models of the same boards.
    let models = host.models();
    let has_data: Vec<_> = models
        .iter()
        .map(|gpu| gpu.model.report().tenant_bytes > 0)
        .collect();
    assert_eq!(has_data, [true, true, false, false]);
    for gpu in models {
        assert_eq!(gpu.model.take_complaints(), [""; 0]);
    }
    for (&gpu, method) in host
        .addresses
        .iter()
        .zip(["through BAR1", "firmware's fill"])
    {
        let mut wipes = gate.history(Some(GpuName::Address(gpu)))?;
        wipes.retain(|event| event.kind == "wipe");
        ensure!(wipes.len() == 2, "{wipes:?}");
        has(&wipes[0].text, &["not-cleared"])?;
        has(&wipes[1].text, &["cleared: VRAM was overwritten", method])?;
    }
    Ok(())
}
