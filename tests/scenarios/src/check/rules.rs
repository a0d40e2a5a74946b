// SPDX-License-Identifier: GPL-2.0

//! Checks that each fault fails its own rule of `gspctl check` and no other, and that the rule
//! passes again once the fault is cleared.

use super::{forget, Report};
use crate::card::Card;
use crate::gspctl::{has, json, prints, refuses};
use anyhow::{Context, Result};
use serde_json::json;
use vm::Guest;

const CHANGED: &str = "changes=warn";
const RECOVERED: &str = "recoveries=warn";
const REPAIRED: &str = "repair=warn";

/// The faults to inject, the expected verdict, and the rules that must not pass. The first of those
/// is the rule under test.
type Case = (&'static str, &'static str, &'static [&'static str]);

fn both_sides(card: &Card, cases: &[Case]) -> Result<()> {
    for &(faults, verdict, troubles) in cases {
        let case = || {
            let (name, result) = troubles[0].split_once('=').context("no result")?;
            card.inject(faults)?;
            Report::once(card, name, result)?.is(verdict, troubles)?;
            card.gpu.model.clear_faults();
            // Clearing the fault lowers counts that never fall on a real board, so make gspctl
            // treat the board as new.
            forget(card.guest)?;
            Report::once(card, name, "ok")?.is("ok", &[])
        };
        case().with_context(|| format!("with {faults}"))?;
    }
    Ok(())
}

pub fn hopper(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    let well = Report::of(&card, "")?;
    well.is("ok", &[])?;
    for name in ["retired_pages", "page_retirement_pending", "changes"] {
        assert_eq!(well.check(name)?["result"], "not_applicable", "{name}");
    }
    both_sides(
        &card,
        &[
            ("reset-required", "reset", &["reset_status=reset"]),
            (
                "drain-and-reset",
                "reset",
                &["drain_and_reset_status=reset"],
            ),
            (
                "row-pending",
                "reset",
                &["row_remap_pending=reset", CHANGED],
            ),
            (
                "ecc-pending",
                "reset",
                &["ecc_mode=reset", "drift=warn", CHANGED],
            ),
            (
                "row-remap-failed",
                "replace",
                &["row_remap_failure=replace"],
            ),
            (
                "sram-threshold",
                "replace",
                &["sram_threshold=replace", "ecc_errors=reset", CHANGED],
            ),
            (
                "bank-full",
                "ok",
                &["remapped_rows=warn", "spare_rows=warn", CHANGED],
            ),
            ("corrected-rows=2", "ok", &["remapped_rows=warn", CHANGED]),
            (
                "old-rows=511",
                "replace",
                &[
                    "row_remap_failure=replace",
                    "remapped_rows=replace",
                    CHANGED,
                ],
            ),
            (
                "lifetime-corrected=10001",
                "ok",
                &["corrected_errors=warn", CHANGED],
            ),
            ("ecc-uncorrected", "reset", &["ecc_errors=reset", CHANGED]),
            ("ecc-poison", "reset", &["ecc_poison=reset"]),
            ("bad-inforom", "unknown", &["inforom=unknown", "drift=warn"]),
            ("link-capped", "ok", &["pcie_generation=warn"]),
            ("link-narrow", "ok", &["pcie_width=warn"]),
            ("link-errors", "ok", &["pcie_errors=warn"]),
            ("nvlink-down=1", "reset", &["nvlink_state=reset"]),
            ("nvlink-unused", "ok", &["nvlink_state=warn"]),
            ("nvlink-errors=1", "ok", &["nvlink_errors=warn"]),
            ("nvlink-fatal=1", "ok", &["nvlink_errors=warn"]),
            ("thermal-slowdown", "ok", &["slowdown=warn"]),
            // If several rules fail, the most severe result becomes the verdict.
            ("control-error", "unknown", &["reset_status=unknown"]),
            (
                "control-error,drain-and-reset",
                "reset",
                &["reset_status=unknown", "drain_and_reset_status=reset"],
            ),
            (
                "reset-required,sram-threshold",
                "replace",
                &[
                    "reset_status=reset",
                    "sram_threshold=replace",
                    "ecc_errors=reset",
                    CHANGED,
                ],
            ),
        ],
    )?;
    healthy_refusals(&card)?;
    changes(&card)?;
    card.is_unharmed()?;
    repairs(&card)?;
    requests(&card)
}

fn healthy_refusals(card: &Card) -> Result<()> {
    for (fault, name, result) in [
        ("no-remap-record", "row_remap_failure", "not_applicable"),
        (
            "control-error=0x40@0x20800133",
            "ecc_mode",
            "not_applicable",
        ),
        ("nvlink-unused", "nvlink_state", "not_applicable"),
        ("no-nvlink-record", "nvlink_errors", "ok"),
        ("link-slow", "pcie_generation", "ok"),
    ] {
        card.inject(fault)?;
        forget(card.guest)?;
        Report::once(card, name, result)?.is("ok", &[])?;
        card.gpu.model.clear_faults();
    }
    Ok(())
}

fn changes(card: &Card) -> Result<()> {
    card.inject("lifetime-corrected=8,remapped-rows")?;
    // `gspctl metrics` must not use up the change: the next `check` must still report it.
    prints(card.guest, "metrics", &["kind=\"dram_corrected\"} 50"])?;
    let report = Report::of(card, "")?;
    report.is("ok", &[CHANGED])?;
    assert_eq!(
        report.check("changes")?["value"]["changed"],
        json!({"dram_corrected": {"from": 42, "to": 50}, "remapped_rows": {"from": 1, "to": 2}})
    );
    Report::of(card, "")?.is("ok", &[])?;

    card.gpu.model.clear_faults();
    forget(card.guest)?;
    Report::of(card, "--accept")?.is("ok", &[])
}

fn repairs(card: &Card) -> Result<()> {
    // `--repair` resets a GPU only if its verdict is `reset`.
    Report::of(card, "--repair")?.is("ok", &[])?;
    card.inject("reset-required,row-remap-failed")?;
    assert_eq!(Report::of(card, "--repair")?.0["verdict"], "replace");
    card.is_unharmed()?;
    card.gpu.model.clear_faults();
    card.guest
        .sh(format!("gspctl enable {}", card.gpu.address))?;

    card.inject("xid-of=94")?;
    Report::once(card, "xids", "warn")?.is("ok", &["xids=warn"])?;
    card.inject("xid-of=95")?;
    Report::once(card, "xids", "reset")?.is("reset", &["xids=reset"])?;
    card.inject("row-pending")?;
    let sick = card.guest.fails("gspctl check")?.stdout;
    has(
        &sick,
        &[
            "): reset reset xids Xid 95: an uncorrectable",
            "-> `gspctl check --repair`",
        ],
    )?;
    // `gspctl health` reports only the driver's state, which is still `running`.
    prints(card.guest, "health", &["State: running"])?;

    let report = Report::of(card, "--repair")?;
    report.is("ok", &[RECOVERED, REPAIRED])?;
    assert_eq!(
        report.check("repair")?["value"],
        json!(["xids", "row_remap_pending"])
    );
    assert_eq!(json(card.guest, "xids")?["xids"][1]["count"], 1);
    assert_eq!(
        json(card.guest, "memory")?["remapped_rows"]["uncorrectable"],
        2
    );
    Ok(())
}

/// Checks the verdicts for the recovery actions that the firmware asks for.
fn requests(card: &Card) -> Result<()> {
    const ASKED: &str = "recovery_action=reset";
    let asks_for = |fault: &str, action: &str| {
        card.inject(fault)?;
        vm::wait_for(action, || Ok(card.read("recovery_action")? == action))
    };
    let judged = |arguments: &str, verdict: &str, asked: bool| {
        let report = Report::of(card, arguments)?;
        let troubles = report.troubles();
        assert_eq!(report.0["verdict"], verdict, "{troubles:?}");
        assert_eq!(
            troubles.iter().any(|trouble| trouble == ASKED),
            asked,
            "{troubles:?}"
        );
        anyhow::Ok(report)
    };
    asks_for("drain-peers=1", "drain-peers")?;
    judged("", "reset", true)?;
    asks_for("drain-peers=0", "none")?;
    judged("", "ok", false)?;

    asks_for("needs-reboot=1", "reboot")?;
    // `--repair` must not reset a GPU that needs a reboot of the host.
    card.begin()?;
    let report = judged("--repair", "reset", true)?;
    card.is_unharmed()?;
    has(
        &report.check("recovery_action")?["remedy"].to_string(),
        &["reboot the host"],
    )?;
    asks_for("needs-reboot=0", "none")?;
    judged("", "ok", false).map(drop)
}

pub fn turing(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "t4", "")?;
    let well = Report::of(&card, "")?;
    well.is("ok", &[])?;
    for name in [
        "row_remap_pending",
        "row_remap_failure",
        "spare_rows",
        "nvlink_state",
    ] {
        assert_eq!(well.check(name)?["result"], "not_applicable", "{name}");
    }
    // The board starts with one retired page.
    both_sides(
        &card,
        &[
            (
                "page-pending",
                "reset",
                &["page_retirement_pending=reset", CHANGED],
            ),
            ("retired-pages=58", "ok", &["retired_pages=warn", CHANGED]),
            (
                "retired-pages=59",
                "replace",
                &["retired_pages=replace", CHANGED],
            ),
            (
                "retired-pages=14,recent-pages=1",
                "ok",
                &["retired_pages=warn", CHANGED],
            ),
            (
                "retired-pages=13,recent-pages=2",
                "replace",
                &["retired_pages=replace", CHANGED],
            ),
        ],
    )?;

    card.inject("page-pending")?;
    prints(
        guest,
        "memory",
        &[
            "Remapped rows not supported",
            "For uncorrectable errors: 2 Waiting for a reset: yes",
            "0x12340 uncorrectable no 2023-11-14T22:13:20Z",
        ],
    )?;
    refuses(guest, "nvlink", 5, &["has no NVLink"])?;
    guest.sh("gspctl ecc disable")?;
    let report = Report::of(&card, "--repair")?;
    report.is("ok", &[RECOVERED, CHANGED, REPAIRED])?;
    assert_eq!(
        report.check("changes")?["value"]["changed"]["ecc_mode"],
        json!({"from": "on", "to": "off"})
    );
    Ok(())
}
