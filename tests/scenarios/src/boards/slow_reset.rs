// SPDX-License-Identifier: GPL-2.0

//! Tests boards that are slow to come back after a reset, or never come back.

use crate::card::{gets, on_each, Card, PATIENT, QUICK};
use anyhow::{ensure, Context, Result};
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.debug("firewall", firewall);
    suite.debug("slow_or_dead_after_reset", slow_or_dead_after_reset);
}

/// Resets the GPU through sysfs. With no driver bound, nothing waits for the GPU to be ready again.
fn reset(card: &Card) -> Result<()> {
    let line = format!("echo 1 >{}/reset", card.gpu.sysfs);
    card.guest.sh(line).map(drop)
}

/// Checks that the driver waits for a GPU whose BAR0 reads as all ones for a while after every
/// reset and every loss of power.
fn firewall(guest: &Guest) -> Result<()> {
    let card = Card::plug(guest, "gb202")?;
    guest.insmod(&format!("auto_bind=0 {PATIENT}"))?;
    card.inject("bar-firewall")?;
    reset(&card)?;
    card.bind().context("at probe")?;

    let file = card.open()?;
    let works = |after: &'static str| {
        gets(&file, "OK").context(after)?;
        ensure!(card.report().boots == 1, "it did not boot after {after}");
        assert_eq!(card.read("last_error")?, "", "after {after}");
        card.begin()
    };
    guest.sh(card.recover_line())?;
    works("a recovery")?;
    reset(&card)?;
    works("a reset through sysfs")?;
    card.inject("power-loss")?;
    guest.suspend()?;
    works("a sleep")
}

/// Runs the cases with long waits on three GPUs in parallel, because the PCI core alone waits over
/// a minute for a GPU that does not come back.
fn slow_or_dead_after_reset(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "tu116", "gh100"], "", |card| {
        match card.gpu.config.chip.name() {
            QUICK => never_returns(card),
            "gh100" => slow_fsp(card),
            _ => late_halt(card).and_then(|()| firewall_stays(card)),
        }
    })
}

fn never_returns(card: &Card) -> Result<()> {
    card.bind()?;
    let file = card.open()?;
    // Allow only a function-level reset. Otherwise the PCI core would next try a bus reset, and
    // wait as long again.
    let method = format!("echo flr >{}/reset_method", card.gpu.sysfs);
    card.guest.sh(method)?;
    card.inject("reset-dead")?;
    card.guest.fails(card.recover_line())?;
    card.is("gone")?;
    assert_eq!(card.report().dead_config_writes, 0);
    let error = card.read("last_error")?;
    ensure!(error.contains("not come back from its reset"), "{error}");
    ensure!(card.count_lines("a power cycle is needed")? == 1);
    gets(&file, "ENODEV")?;

    // The configuration that the driver saved before the failed reset must still be usable.
    card.gpu.model.clear_faults();
    card.guest.sh(card.recover_line())?;
    gets(&file, "OK")
}

fn slow_fsp(card: &Card) -> Result<()> {
    card.inject("bar-firewall=3000,slow-boot=8000")?;
    reset(card)?;
    card.bind()?;
    card.answers()
}

/// Checks that the driver waits for the board's boot firmware to halt. The model complains if the
/// driver resets the falcon while that firmware is still running.
fn late_halt(card: &Card) -> Result<()> {
    card.inject("late-halt=60000")?;
    reset(card)?;
    card.begin()?;
    card.refuses("timed out", &["boot firmware (GFW) to halt"])?;
    ensure!(!card.report().changed());

    card.gpu.model.clear_faults();
    card.inject("late-halt=1500")?;
    reset(card)?;
    card.bind()
}

fn firewall_stays(card: &Card) -> Result<()> {
    card.inject("bar-firewall=600000")?;
    card.guest.fails(card.recover_line())?;
    card.is("gone")?;
    let error = card.read("last_error")?;
    let cause = ["BAR0 still reads as all ones", "a power cycle is needed"];
    ensure!(cause.iter().all(|part| error.contains(part)), "{error}");
    Ok(())
}
