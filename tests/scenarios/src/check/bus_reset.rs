// SPDX-License-Identifier: GPL-2.0

//! Tests when `gspctl check --repair` goes on to a bus reset.

use super::Report;
use crate::card::{Card, PATIENT};
use anyhow::{ensure, Result};
use vm::{Guest, Suite};

pub fn register(suite: &mut Suite) {
    suite.stock("repairs_by_a_bus_reset", repairs);
}

/// Repairs `faults`, and checks the verdict, the last method and the resets of each kind.
fn repair(
    card: &Card,
    faults: &str,
    verdict: &str,
    method: &str,
    resets: (u64, u64),
) -> Result<()> {
    card.begin()?;
    card.inject(faults)?;
    let report = Report::of(card, "--repair")?;
    report.says(
        "repair",
        &["the GPU was reset", &format!("(method {method})")],
    )?;
    let model = card.report();
    let seen = (model.real_function_resets, model.real_bus_resets);
    ensure!(
        report.0["verdict"] == verdict && seen == resets,
        "{faults}: {seen:?} {}",
        report.0
    );
    Ok(())
}

fn repairs(guest: &Guest) -> Result<()> {
    let (h100, b200) = (Card::plug(guest, "gh100")?, Card::plug(guest, "gb100")?);
    guest.insmod(PATIENT)?;
    repair(&h100, "reset-required", "ok", "flr", (1, 0))?;
    repair(&h100, "nvlink-stuck", "ok", "bus", (0, 1))?;
    repair(&b200, "bus-reset-required", "ok", "bus", (1, 1))?;
    // No reset clears this count, but every link is up.
    repair(&b200, "nvlink-fatal", "ok", "bus", (1, 1))?;
    repair(
        &b200,
        "nvlink-fatal=1,nvlink-unused",
        "reset",
        "bus",
        (1, 1),
    )?;

    h100.write("reset_method", "flr")?;
    repair(&h100, "bus-reset-required", "reset", "flr", (1, 0))
}
