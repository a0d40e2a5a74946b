// SPDX-License-Identifier: GPL-2.0

//! Tests the driver's bus reset, both after a function reset that failed and as the first choice.

use crate::card::{on_each, Card, PATIENT};
use anyhow::{ensure, Context, Result};
use vm::{wait_for, Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("bus_resets::as_the_second_step", second_step);
    suite.debug("bus_resets::when_to_start_with_one", first_step);
}

fn methods(card: &Card) -> Result<String> {
    card.guest.read(format!("{}/reset_method", card.gpu.sysfs))
}

/// Checks the method of the last reset, and how many resets of each kind have taken effect.
fn was_reset_by(card: &Card, method: &str, function: u64, bus: u64) -> Result<()> {
    let report = card.report();
    let seen = (
        card.read("last_reset")?,
        card.read("last_reset_method")?,
        report.real_function_resets,
        report.real_bus_resets,
    );
    ensure!(
        seen == ("done".into(), method.into(), function, bus),
        "{seen:?}"
    );
    card.begin()
}

/// The T4 has no function reset. The other boards have one that does nothing.
fn second_step(guest: &Guest) -> Result<()> {
    on_each(guest, &["t4", "ga100", "l40s", "gb100"], PATIENT, |card| {
        card.bind()?;
        let before = methods(card)?;
        card.inject("flr-ignored")?;
        guest.sh(card.recover_line())?;
        was_reset_by(card, "bus", 0, 1)?;
        ensure!(methods(card)? == before && card.read("resets")? == "1");
        card.answers()
    })
}

fn first_step(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    let fail_a_link = || {
        card.inject("nvlink-fatal-event")?;
        wait_for("the event", || Ok(card.read("needs_bus_reset")? == "1"))?;
        guest.sh(card.recover_line())
    };
    fail_a_link()?;
    was_reset_by(&card, "bus", 0, 1).context("an NVLink fault")?;
    ensure!(card.write("nvgsp/recover", "bus")?.status == 0);
    was_reset_by(&card, "bus", 0, 1).context("a request")?;
    card.inject("fsp-error,crash")?;
    card.recovers(3)?;
    // The first attempt and its failed boot each make a function reset.
    was_reset_by(&card, "bus", 2, 1).context("a second attempt")?;
    ensure!(methods(&card)? == "flr bus");

    card.write("reset_method", "flr")?;
    fail_a_link()?;
    was_reset_by(&card, "flr", 1, 0).context("a host that forbids it")?;
    let refusal = card.write("nvgsp/recover", "bus")?;
    ensure!(refusal.stderr.contains("not supported"), "{refusal}");
    card.is_unharmed()
}
