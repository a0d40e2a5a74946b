// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl check` on GPUs that have left the bus, are lent to a VM, or failed to return from
//! a VM.

use super::{check, host_is, Report};
use crate::card::Card;
use crate::gspctl::has;
use crate::handover;
use anyhow::Result;
use serde_json::Value;
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("absence::left_the_bus", left_the_bus);
    suite.on(handover::machine(), "absence::lent", lent);
}

fn left_the_bus(guest: &Guest) -> Result<()> {
    let (_stays, leaves) = (Card::plug(guest, "gh100")?, Card::plug(guest, "gh100")?);
    guest.insmod("")?;
    assert_eq!(check(guest, "")?["verdict"], "ok");
    let (uuid, address) = (leaves.read("uuid")?, &leaves.gpu.address);
    guest.unplug(&leaves.gpu)?;

    let output = guest.run("gspctl check")?;
    assert_eq!(output.status, 7, "{output}");
    let heading = format!("{address} (NVIDIA H100 PCIe): unknown");
    has(&output.stdout, &[&heading, &uuid, "has left the bus"])?;
    host_is(guest, "unknown")?;

    assert_eq!(check(guest, "--accept")?["verdict"], "ok");
    assert_eq!(check(guest, "")?["gpus"][1], Value::Null);
    host_is(guest, "ok")
}

fn lent(guest: &Guest) -> Result<()> {
    let card = Card::new(guest, handover::plug_card(guest, "gh100")?)?;
    let address = &card.gpu.address;
    let lend = format!("gspctl unbind --to vfio-pci {address}");
    let bind = format!("gspctl bind {address}");
    guest.sh(format!("{bind} --permanent && {lend}"))?;

    let is_lent = || {
        Report::of(&card, "")?.is("unknown", &["state=unknown"])?;
        let all = check(guest, "--strict")?;
        assert_eq!(all["verdict"], "ok");
        assert_eq!(all["gpus"][0]["verdict"], Value::Null);
        anyhow::Ok(())
    };
    let is_lost = |why: &str| {
        let all = check(guest, "")?;
        assert_eq!(all["verdict"], "unknown");
        assert_eq!(all["gpus"][0]["driver"], "vfio-pci");
        let state = &all["gpus"][0]["checks"][0];
        has(&state["detail"].to_string(), &[why])?;
        let remedy = state["remedy"].to_string();
        assert!(remedy.contains("power cycle") && !remedy.contains("bind"));
        host_is(guest, "unknown")
    };
    is_lent()?;

    card.inject("fsp-error:always")?;
    guest.fails(&bind)?;
    is_lost("did not come back")?;
    card.gpu.model.clear_faults();
    guest.sh(format!("{bind} && {lend}"))?;
    is_lent()?;

    card.inject("off-bus")?;
    is_lost("configuration space")?;
    card.gpu.model.clear_faults();
    Ok(())
}
