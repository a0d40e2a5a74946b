// SPDX-License-Identifier: GPL-2.0

//! Checks that healthy boards pass `gspctl check`, however unusual their design.

use super::{seen, Report};
use crate::card::Card;
use crate::gspctl::{json, prints};
use anyhow::Result;
use gpu_model::Chip;
use serde_json::Value;
use vm::{Gpu, Guest, Suite};

pub fn register(suite: &mut Suite) {
    // The `boot::chip` scenarios already check the typical board of each chip.
    for (board, _) in Chip::OTHER_BOARDS {
        suite.stock(format!("healthy::{board}"), move |guest| {
            passes(guest, &Card::start(guest, board, "")?.gpu)
        });
    }
    suite.stock("healthy::geforce", geforce);
    suite.stock("healthy::unreadable_counter", unreadable_counter);
}

/// Checks that a healthy GPU's verdict is `ok`, and that no warning remains after `--accept`.
pub fn passes(guest: &Guest, gpu: &Gpu) -> Result<()> {
    let first = Report::at(guest, &gpu.address, "")?;
    let usual: &[&str] = match gpu.config.chip.board() {
        board if board.contains("5060 Ti") => &["pcie_width=warn"],
        board if board.contains("H100 NVL") => &["nvlink_state=warn"],
        _ => &[],
    };
    first.is("ok", usual)?;
    Report::at(guest, &gpu.address, "--accept --strict")?.is("ok", &[])
}

/// Checks an RTX 3060 with the harmless PCIe errors that were seen on a real one.
fn geforce(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "ga106", "")?;
    card.inject("link-noise")?;
    let report = Report::of(&card, "")?;
    report.is("ok", &["pcie_errors=warn"])?;
    for name in ["ecc_errors", "sram_threshold", "corrected_errors"] {
        assert_eq!(report.check(name)?["result"], "not_applicable", "{name}");
    }
    guest.sh("gspctl check --accept")?;
    prints(
        guest,
        "check --strict",
        &["): ok; it has no ECC, so the health of its memory is unknown"],
    )?;
    assert!(!guest.sh("gspctl metrics")?.contains("nvgsp_ecc"));
    assert_eq!(json(guest, "inventory")?["inforom_ecc"], Value::Null);
    Ok(())
}

fn unreadable_counter(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    card.inject("control-error=0x1f@0x20803050")?;
    Report::of(&card, "")?.is("ok", &["nvlink_errors=warn"])
}
