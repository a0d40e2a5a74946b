// SPDX-License-Identifier: GPL-2.0

//! Tests firmware unloads that fail, and GPUs that fall off the bus or are unplugged.

use crate::card::{ends_with, gets, on_each_loader, Card, IMPATIENT, PATIENT, QUICK};
use anyhow::{ensure, Context, Result};
use std::time::{Duration, Instant};
use vm::{wait_for, Guest, Suite};

/// Each case is a fault and the texts of the first log line. The first case runs on every chip, and
/// the others only on the quickest.
const UNLOADS: [(&str, &[&str]); 4] = [
    ("unload-unanswered", &["does not answer", "unload command"]),
    ("unload-stuck", &["the GSP to stop after its unload"]),
    ("sb-error", &["FWSEC-SB failed", "0xbe"]),
    ("booter-unload-error", &["Booter unload failed", "0x31"]),
];

pub fn register(suite: &mut Suite) {
    suite.debug("removal::failing_unload", failing_unload);
    suite.debug("removal::off_the_bus", off_the_bus);
    suite.debug("removal::unplugged", unplugged);
}

fn failing_unload(guest: &Guest) -> Result<()> {
    on_each_loader(guest, IMPATIENT, |card| {
        for (fault, cause) in &UNLOADS[..if card.is_quick() { 4 } else { 1 }] {
            card.bind()?;
            card.inject(fault)?;
            card.unbind()?;
            card.expect_first_log_line(cause)?;
            card.is_clean().context(fault)?;
            ensure!(card.report().resets == 1, "{fault} brought no reset");
        }
        Ok(())
    })
}

fn off_the_bus(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    let file = card.open()?;
    for (count, in_a_call) in [(1, true), (2, false)] {
        card.begin()?;
        let start = Instant::now();
        if in_a_call {
            card.inject("off-bus@76")?;
            gets(&file, "ENODEV")?;
        } else {
            card.inject("off-bus")?;
        }
        card.becomes("gone")?;
        // The driver must notice well before the 60 s timeout. This is not a test of speed.
        ensure!(start.elapsed() < Duration::from_secs(30));
        card.expect_first_log_line(&["fallen off the bus"])?;
        card.take_dump(&["fallen off the bus"])?;
        ensure!(card.count_lines(&card.xid(79))? == 1 && card.read("recovery_action")? == "reset");
        gets(&file, "ENODEV")?;
        let refusal = guest.fails(card.recover_line())?;
        ensure!(refusal.stderr.contains("No such device"), "{refusal}");
        card.is("gone")?;

        // The GPU returns with its PCI configuration lost, as it would after a dip in its power.
        card.gpu.model.clear_faults();
        guest.sh(card.recover_line())?;
        card.recovers(count)?;
        gets(&file, "OK")?;
    }
    Ok(())
}

fn unplugged(guest: &Guest) -> Result<()> {
    guest.insmod(PATIENT)?;
    let arrives = || {
        let card = Card::plug(guest, QUICK)?;
        let device = format!("ls {}/fwctl/fwctl*/dev", card.gpu.sysfs);
        wait_for("the probe", || Ok(guest.run(&device)?.status == 0))?;
        card.begin()?;
        anyhow::Ok(card)
    };
    for surprise in [true, false] {
        let card = arrives()?;
        let file = card.open()?;
        card.inject("late-reply=600000")?;
        let call = card.start_call(&file)?;
        card.await_fault()?;
        if surprise {
            card.inject("off-bus")?;
        }
        guest.unplug(&card.gpu)?;
        ends_with(call, "ENODEV")?;
        gets(&file, "ENODEV")?;
        match surprise {
            true => card.expect_first_log_line(&["fallen off the bus"])?,
            false => card.is_clean()?,
        }
    }
    arrives()?.answers()
}
