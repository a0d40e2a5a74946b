// SPDX-License-Identifier: GPL-2.0

//! Tests the interrupt of every GPU family, and the periodic poll that replaces it if it fails.

use crate::card::{gets, on_each, Card, PATIENT, QUICK};
use anyhow::{ensure, Result};
use gpu_model::Family;
use vm::{wait_for, Guest, Suite};

pub fn register(suite: &mut Suite) {
    for families in Family::ALL.chunks(4) {
        let chips: Vec<_> = families.iter().map(|f| f.chip().name()).collect();
        suite.debug(format!("interrupt::{}", chips.join("_")), move |guest| {
            on_each(guest, &chips, "auto_recover=0", works_with_interrupts)
        });
    }
    suite.debug("interrupt::lost", lost);
    suite.debug("interrupt::no_msi", no_msi);
    suite.debug("interrupt::storm", storm);
}

/// Checks that the driver notices an Xid and a crash while no call is in progress.
fn notices_events_while_idle(card: &Card) -> Result<()> {
    card.begin()?;
    card.inject("xid")?;
    card.await_line(&card.xid(79))?;
    card.is_unharmed()?;
    card.begin()?;
    card.inject("halt")?;
    card.becomes("failed")?;
    card.expect_first_log_line(&["the GSP has halted"])?;
    ensure!(!card.report().bus_master);
    Ok(())
}

/// Checks that interrupts keep arriving. After each interrupt, the GPU sends no other until the
/// driver re-arms it, which each family does differently.
fn interrupts_keep_arriving(card: &Card) -> Result<()> {
    ensure!(card.counter("interrupt_driven")? == 1);
    let before = card.counter("interrupts")?;
    wait_for("five interrupts", || {
        card.inject("event-burst=1")?;
        Ok(card.counter("interrupts")? >= before + 5)
    })?;
    ensure!(card.report().interrupts >= 4);
    Ok(())
}

fn works_with_interrupts(card: &Card) -> Result<()> {
    card.bind()?;
    interrupts_keep_arriving(card)?;
    notices_events_while_idle(card)
}

/// Checks that calls and events work without interrupts. The replies are delayed, so that a caller
/// cannot get them just by spinning.
fn works_by_polling(card: &Card) -> Result<()> {
    card.inject("late-reply=5:always")?;
    card.fwtest("stress callers=2 calls=40 most=780")?;
    card.is_unharmed()?;
    notices_events_while_idle(card)?;
    ensure!(card.counter("timeouts")? == 0);
    Ok(())
}

fn lost(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, &format!("{PATIENT} auto_recover=0"))?;
    // Losing one interrupt must not stop the later ones.
    card.inject("lost-interrupts,xid")?;
    card.await_line(&card.xid(79))?;
    card.gpu.model.clear_faults();
    interrupts_keep_arriving(&card)?;

    card.inject("lost-interrupts")?;
    card.begin()?;
    works_by_polling(&card)?;
    ensure!(card.report().interrupts == 0);
    Ok(())
}

fn no_msi(guest: &Guest) -> Result<()> {
    let card = Card::new(guest, guest.plug_faulty(QUICK, "no-msi")?)?;
    guest.insmod(&format!("{PATIENT} auto_recover=0"))?;
    card.expect_first_log_line(&["no interrupt", "polling instead"])?;
    ensure!(card.counter("interrupt_driven")? == 0);
    card.begin()?;
    works_by_polling(&card)
}

fn storm(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, &format!("{PATIENT} auto_recover=0"))?;
    let file = card.open()?;
    card.inject("interrupt-storm=600000")?;
    wait_for("the driver to notice the storm", || {
        card.inject("late-reply=1000")?;
        gets(&file, "OK")?;
        Ok(card.counter("interrupt_driven")? == 0)
    })?;
    card.expect_first_log_line(&["interrupt storm"])?;
    works_by_polling(&card)
}
