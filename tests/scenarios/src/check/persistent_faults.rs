// SPDX-License-Identifier: GPL-2.0

//! Checks that rebooting the firmware or reloading the driver does not hide a GPU's faults.

use super::{host_is, runtime_suspend, seen, Report};
use crate::card::{Card, PATIENT};
use crate::gspctl::{has, prints};
use anyhow::Result;
use vm::{Guest, Suite};

const REPAIRED: [&str; 2] = ["recoveries=warn", "repair=warn"];

pub fn register(suite: &mut Suite) {
    suite.stock("persistent::xid", xid);
    suite.stock("persistent::without_a_reset", without_a_reset);
    suite.stock("persistent::uncorrected_errors", uncorrected_errors);
    suite.stock("persistent::bad_vram", bad_vram);
    suite.stock("persistent::crashes", crashes);
    suite.stock("persistent::wear", wear);
    suite.stock("persistent::writers", writers);
}

fn rebind(card: &Card) -> Result<()> {
    card.unbind()?;
    card.write("power/control", "on")?;
    card.bind()
}

fn reload(card: &Card) -> Result<()> {
    card.guest.rmmod()?;
    card.guest.insmod(PATIENT)?;
    card.is("running")
}

fn raise_xid(card: &Card) -> Result<()> {
    card.inject("xid-of=62")?;
    vm::wait_for("the Xid", || Ok(card.xids()?.contains_key(&62)))
}

fn xid(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    // The GPU suspends before any check has seen the Xid.
    raise_xid(&card)?;
    runtime_suspend(&card)?;
    host_is(guest, "reset")?;
    card.is("suspended")?;
    Report::of(&card, "")?.is("reset", &["xids=reset"])?;
    rebind(&card)?;
    Report::of(&card, "--accept")?.is("reset", &["xids=reset"])?;
    reload(&card)?;
    let report = Report::of(&card, "")?;
    report.is("reset", &["xids=reset"])?;
    report.says("xids", &["Xid 62"])?;
    Report::of(&card, "--repair")?.is("ok", &REPAIRED)?;
    host_is(guest, "ok")
}

fn without_a_reset(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    raise_xid(&card)?;
    let still_sick = |why: &str| {
        let report = Report::of(&card, "--repair")?;
        report.is("reset", &["xids=reset", "recoveries=warn", "repair=reset"])?;
        report.says("repair", &["was not reset", why])?;
        Report::of(&card, "")?.says("xids", &[why])
    };
    card.write("reset_method", "")?;
    still_sick("reset_method")?;
    has(
        &guest.run("gspctl doctor")?.stdout,
        &["reset_method is empty"],
    )?;
    card.write("reset_method", "default")?;
    card.inject("reset-ignored")?;
    still_sick("had no effect")?;
    card.gpu.model.clear_faults();
    Report::of(&card, "--repair")?.is("ok", &REPAIRED)
}

fn uncorrected_errors(guest: &Guest) -> Result<()> {
    const SICK: [&str; 2] = ["ecc_errors=reset", "nvlink_state=reset"];

    let card = seen(guest)?;
    card.inject("ecc-uncorrected=50,nvlink-down")?;
    // Only `gspctl metrics` sees the errors before the suspend clears the firmware's counts.
    host_is(guest, "reset")?;
    card.gpu.model.clear_faults();
    runtime_suspend(&card)?;
    host_is(guest, "reset")?;
    Report::of(&card, "")?.is("reset", &SICK)?;
    Report::of(&card, "--repair")?.is("ok", &REPAIRED)
}

fn bad_vram(guest: &Guest) -> Result<()> {
    let card = Card::new(guest, guest.plug_faulty("ga100", "bad-page")?)?.load("")?;
    Report::of(&card, "--accept --repair")?.is("unknown", &["bad_vram=unknown"])?;
    card.is_unharmed()
}

fn crashes(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    for count in 1..=5 {
        card.inject("crash")?;
        card.recovers(count)?;
        let (verdict, crashes) = match count {
            5 => ("unknown", "crashes=unknown"),
            _ => ("ok", "crashes=warn"),
        };
        Report::of(&card, "")?.is(verdict, &[crashes, "recoveries=warn"])?;
    }
    rebind(&card)?;
    Report::of(&card, "--repair")?.is("unknown", &["crashes=unknown"])?;
    card.is_unharmed()?;
    reload(&card)?;
    Report::of(&card, "")?.is("unknown", &["crashes=unknown"])?;
    prints(
        guest,
        "check --accept --strict",
        &["): ok ok accept taken as intended: the firmware has crashed 5 times"],
    )
}

/// Checks that a worn board gets warnings at its very first check, when there is no earlier record
/// to compare with.
fn wear(guest: &Guest) -> Result<()> {
    const WORN: [&str; 2] = ["remapped_rows=warn", "corrected_errors=warn"];

    let card = Card::start(guest, "gh100", "")?;
    card.inject("lifetime-millions,corrected-rows=12")?;
    Report::of(&card, "")?.is("ok", &WORN)?;
    Report::of(&card, "")?.is("ok", &WORN)?;
    Report::of(&card, "--strict")?.is("unknown", &WORN)?;
    Report::of(&card, "--accept")?.is("ok", &[])?;
    Report::of(&card, "--strict")?.is("ok", &[])
}

fn writers(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    guest.sh("gspctl check & gspctl metrics & gspctl check --accept & gspctl check & wait")?;
    card.inject("other-vbios")?;

    // The limit on a file's size kills gspctl in the middle of its transaction.
    guest.fails("ulimit -f 1; gspctl check --accept >/dev/null")?;
    Report::of(&card, "")?.is("unknown", &["drift=unknown"])
}
