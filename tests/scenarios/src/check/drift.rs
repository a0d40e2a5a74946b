// SPDX-License-Identifier: GPL-2.0

//! Tests `gspctl check` on boards whose ECC mode, MIG mode, VBIOS or records have changed since an
//! earlier check.

use super::{seen, Report};
use crate::card::Card;
use crate::gspctl::json;
use crate::handover::{domain, HOOK, HOOK_COPY};
use anyhow::Result;
use vm::{Guest, Suite};

const CHANGED: &str = "changes=warn";
const REPAIRED: &str = "repair=warn";

pub fn register(suite: &mut Suite) {
    suite.stock("drift::ecc_mode", ecc_mode);
    suite.stock("drift::mig_and_vbios", mig_and_vbios);
    suite.stock("drift::vanished_record", vanished_record);
}

/// Changes the ECC mode and resets the GPU to apply the change, as a VM could.
fn flip_ecc(card: &Card) -> Result<()> {
    card.inject("ecc-pending")?;
    card.guest.sh(card.recover_line()).map(drop)
}

fn ecc_is(card: &Card, on: bool) -> Result<()> {
    let modes = json(card.guest, "ecc")?;
    assert_eq!([&modes["active"], &modes["configured"]], [on, on]);
    Ok(())
}

fn ecc_mode(guest: &Guest) -> Result<()> {
    const RECOVERED: &str = "recoveries=warn";

    // `--repair` undoes a change that is still pending, and needs no reset for that.
    let card = seen(guest)?;
    card.inject("ecc-pending")?;
    Report::of(&card, "--repair")?.is("ok", &[REPAIRED])?;
    ecc_is(&card, true)?;
    card.is_unharmed()?;

    flip_ecc(&card)?;
    Report::of(&card, "")?.is("ok", &[RECOVERED, "drift=warn", CHANGED])?;
    Report::of(&card, "--repair")?.is("ok", &[RECOVERED, "drift=warn"])?;
    ecc_is(&card, false)?;

    Report::of(&card, "--accept")?.is("ok", &[])?;
    flip_ecc(&card)?;
    Report::of(&card, "")?.is("reset", &[RECOVERED, "drift=reset", CHANGED])?;
    Report::of(&card, "")?.is("reset", &[RECOVERED, "drift=reset"])?;
    Report::of(&card, "--repair")?.is("ok", &[RECOVERED, CHANGED, REPAIRED])?;
    ecc_is(&card, false)?;

    // A change that the operator makes with gspctl must become the expected setting.
    guest.sh("gspctl ecc enable")?;
    Report::of(&card, "--repair")?.is("ok", &[RECOVERED, CHANGED, REPAIRED])?;
    ecc_is(&card, true)
}

fn mig_and_vbios(guest: &Guest) -> Result<()> {
    let card = seen(guest)?;
    guest.put("/tmp/xml", domain(&card.gpu, "one", "yes"))?;
    guest.put("/tmp/hook", HOOK)?;
    guest.put("/tmp/strict", HOOK_COPY.replace("strict=no", "strict=yes"))?;
    let starts = |hook: &str| {
        let line = format!("sh /tmp/{hook} one prepare - - </tmp/xml");
        anyhow::Ok(guest.run(line)?.status == 0)
    };
    assert!(starts("strict")?);
    card.inject("other-vbios")?;
    Report::of(&card, "")?.is("ok", &["drift=warn"])?;
    assert!(starts("hook")? && !starts("strict")?);
    card.gpu.model.clear_faults();

    Report::of(&card, "--accept")?.is("ok", &[])?;
    for (fault, words) in [("mig-on", "mig_mode is on"), ("other-vbios", "vbios is")] {
        card.inject(fault)?;
        let report = Report::of(&card, "--repair")?;
        report.is("unknown", &["drift=unknown"])?;
        report.says("drift", &[words])?;
        assert!(!starts("hook")?);
        card.gpu.model.clear_faults();
    }
    Report::of(&card, "")?.is("ok", &[])?;
    card.is_unharmed()
}

fn vanished_record(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", "")?;
    card.inject("remapped-rows=9")?;
    Report::of(&card, "")?.is("ok", &["remapped_rows=warn"])?;
    card.inject("control-error=0x57@0x20801344")?;
    for _ in 0..2 {
        Report::of(&card, "")?.is("unknown", &["lost_counts=unknown"])?;
    }
    card.gpu.model.clear_faults();

    card.inject("remapped-rows=9,control-error=0x25@0x20800156")?;
    Report::of(&card, "--accept")?.is("unknown", &["inforom=unknown", "drift=warn"])
}
