// SPDX-License-Identifier: GPL-2.0

//! Checks that a GPU's errors keep affecting its verdict until a verified reset, even if no `gspctl
//! check` saw them when they occurred.

use super::{forget, runtime_suspend, Report};
use crate::card::{on_each, Card, PATIENT};
use anyhow::{ensure, Context, Result};
use vm::{wait_for, Guest, Suite};

const REPAIRED: [&str; 2] = ["recoveries=warn", "repair=warn"];
/// The rules that fail after the module is reloaded. The new driver knows only that the old driver
/// marked the GPU as needing a reset.
const MARKED: [&str; 2] = ["recovery_action=reset", "reset_status=reset"];

pub fn register(suite: &mut Suite) {
    suite.stock("evidence::of_a_reset_on_blackwell", reset_on_blackwell);
    suite.stock("evidence::of_ecc_errors", ecc_errors);
    suite.stock("evidence::of_lifetime_errors", lifetime_errors);
    suite.stock("evidence::after_rmmod", after_rmmod);
    suite.stock("evidence::after_five_crashes", after_five_crashes);
    suite.stock("evidence::of_nvlink_5_errors", nvlink_5_errors);
}

fn reload(guest: &Guest) -> Result<()> {
    guest.rmmod()?;
    guest.insmod(PATIENT)
}

/// Injects `faults`, of which one is an Xid, and waits until the driver has counted that Xid.
fn raise_xid(card: &Card, faults: &str) -> Result<()> {
    let before = card.read("xid_count")?;
    card.inject(faults)?;
    wait_for("the Xid", || Ok(card.read("xid_count")? != before))
}

fn has_verdict(card: &Card, arguments: &str, verdict: &str) -> Result<Report> {
    let report = Report::of(card, arguments)?;
    ensure!(
        report.0["verdict"] == verdict,
        "not {verdict}: {}",
        report.0
    );
    Ok(report)
}

fn reset_on_blackwell(guest: &Guest) -> Result<()> {
    on_each(guest, &["gb100", "gb202"], PATIENT, |card| {
        card.bind()?;
        raise_xid(card, "xid-of=95,reset-ignored")?;
        let report = Report::of(card, "--repair")?;
        report.is("reset", &["xids=reset", "recoveries=warn", "repair=reset"])?;
        report.says("repair", &["unverified"])?;
        card.has_resets(0, "unverified")?;

        // The driver must be able to verify the reset even if the board does not clear its VRAM.
        card.gpu.model.clear_faults();
        card.inject("clear-none")?;
        Report::of(card, "--repair")?.is("ok", &REPAIRED)?;
        card.has_resets(1, "done")
    })
}

/// Checks that uncorrected ECC errors survive a rebind and a suspend. gspctl's record is deleted
/// first, so that it cannot infer the errors from a rise in the lifetime count.
fn ecc_errors(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    let rebind = |card: &Card| card.unbind().and_then(|()| card.bind());
    for (name, end_firmware) in [
        ("rebind", rebind as fn(&Card) -> _),
        ("sleep", runtime_suspend),
    ] {
        forget(guest)?;
        card.inject("ecc-uncorrected=2")?;
        end_firmware(&card)?;
        let report = has_verdict(&card, "", "reset").context(name)?;
        report.says("ecc_errors", &["verified reset: 2"])?;
        has_verdict(&card, "--repair", "ok")?;
    }
    Ok(())
}

fn lifetime_errors(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    has_verdict(&card, "", "ok")?;
    card.inject("lifetime-uncorrected")?;
    guest.sh(card.recover_line())?;
    has_verdict(&card, "", "ok")?;

    // A reset that came before the errors does not count.
    guest.sh(card.recover_line())?;
    card.inject("lifetime-uncorrected")?;
    has_verdict(&card, "--accept", "reset")?.says("ecc_errors", &["verified reset: 1"])?;
    reload(guest)?;
    Report::of(&card, "")?.is("reset", &["ecc_errors=reset"])?;
    has_verdict(&card, "--repair", "ok").map(drop)
}

/// Checks which faults survive a reload of the module. Each case is a chip, its fault, and the
/// expected verdict after the reload.
fn after_rmmod(guest: &Guest) -> Result<()> {
    const CASES: [(&str, &str, &str); 8] = [
        ("tu102", "xid-of=95", "reset"),
        ("ga100", "ecc-uncorrected", "reset"),
        ("ga102", "xid-of=48", "reset"),
        ("l40s", "ecc-poison", "reset"),
        ("gh100", "needs-reboot", "reset"),
        ("gb100", "ecc-uncorrected", "reset"),
        ("gb202", "xid-of=95", "reset"),
        ("gh100", "xid-of=13", "ok"),
    ];
    for cases in CASES.chunks(4) {
        let cards = cases.iter().map(|case| Card::plug(guest, case.0));
        let cards = cards.collect::<Result<Vec<_>>>()?;
        guest.insmod(PATIENT)?;
        for (card, (_, fault, _)) in cards.iter().zip(cases) {
            match fault.starts_with("ecc") {
                true => card.inject(fault)?,
                false => raise_xid(card, fault)?,
            }
        }
        reload(guest)?;
        for (card, &(chip, _, verdict)) in cards.iter().zip(cases) {
            has_verdict(card, "", verdict).context(chip)?;
        }
        guest.sh("gspctl check --repair")?;
        guest.rmmod()?;
        guest.unplug_all()?;
        forget(guest)?;
    }
    Ok(())
}

fn after_five_crashes(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    for count in 1..=5 {
        card.inject("crash")?;
        card.recovers(count)?;
        card.answers()?;
    }
    card.unbind()?;
    reload(guest)?;
    Report::of(&card, "")?.is("reset", &MARKED)?;
    Report::of(&card, "--repair")?.is("ok", &REPAIRED)
}

fn nvlink_5_errors(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gb100", PATIENT)?;
    Report::of(&card, "--accept")?.is("ok", &[])?;
    raise_xid(&card, "nvlink-xid-nonfatal=149")?;
    Report::of(&card, "")?.is("ok", &["xids=warn"])?;

    // The driver keeps one text for each number, which a later report must not make harmless.
    raise_xid(&card, "nvlink-xid-fatal=149")?;
    raise_xid(
        &card,
        "nvlink-xid-nonfatal=149,nvlink-fatal=3,nvlink-unused",
    )?;
    let sick = ["xids=reset", "nvlink_state=warn", "nvlink_errors=reset"];
    Report::of(&card, "")?.is("reset", &sick)
}
