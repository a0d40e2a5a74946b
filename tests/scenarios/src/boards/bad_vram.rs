// SPDX-License-Identifier: GPL-2.0

//! Tests boards with a bad page in the part of VRAM where the firmware usually goes.

use crate::card::{on_each, Card, QUICK};
use anyhow::{ensure, Result};
use vm::{Guest, Suite};

const XID: &str = "): 140, uncorrectable ECC errors";

pub fn register(suite: &mut Suite) {
    suite.debug("bad_page", bad_page);
}

fn bad_page(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "ga100", "gh100"], "", |card| {
        card.inject("bad-page")?;
        guest.sh(card.bind_line())?;
        card.answers()?;
        let report = card.report();
        assert_eq!((report.bad_page_hits, report.boots), (1, 1));
        ensure!(report.extras.wpr_margin > 100 << 20);
        ensure!(card.count_lines(XID)? == 1 && card.read("xid_count")? == "1");
        assert_eq!(card.read("bad_vram")?, "1");
        match card.is_quick() {
            true => still_avoids_the_bad_page(card).and_then(|()| runs_out_of_room(card)),
            false => Ok(()),
        }
    })
}

fn still_avoids_the_bad_page(card: &Card) -> Result<()> {
    card.begin()?;
    card.guest.sh(card.recover_line())?;
    let report = card.report();
    assert_eq!((report.bad_page_hits, report.boots), (0, 1));
    assert_eq!(card.read("bad_vram")?, "1");
    Ok(())
}

/// Checks that the boot fails cleanly if every possible place for the firmware is bad. Turing
/// scrubs only the top 256 MiB of VRAM, which has room for two places.
fn runs_out_of_room(card: &Card) -> Result<()> {
    card.gpu.model.clear_faults();
    card.inject("bad-page=200")?;
    card.guest.fails(card.recover_line())?;
    card.is("failed")?;
    let error = card.read("last_error")?;
    ensure!(error.contains("cannot go any lower in VRAM"), "{error}");
    card.is_clean()?;

    // The fault is over, so the next recovery must use the usual place at the top of VRAM again.
    card.guest.sh(card.recover_line())?;
    assert_eq!(card.report().extras.wpr_margin, 0);
    assert_eq!(card.read("bad_vram")?, "0");
    Ok(())
}
