// SPDX-License-Identifier: GPL-2.0

//! Tests nvgsp in an arm64 guest with 16 KiB pages, four times the GSP's page size. The GPU model
//! checks that the driver tells the firmware the host's page size.

use crate::boot::{answers, ONE_PER_LOADER};
use crate::card::Card;
use anyhow::Result;
use gpu_model::Step;
use vm::{Arch, Guest, Kernel, Machine, Suite};

pub fn register(suite: &mut Suite) {
    let machine = Machine {
        arch: Arch::Arm64Pages16k,
        firmware: Some(ONE_PER_LOADER.map(String::from).into()),
        ..Machine::new(Kernel::Stock)
    };
    for chip in ONE_PER_LOADER {
        suite.on(machine.clone(), chip, move |g| {
            boots_recovers_and_unloads(g, chip)
        });
    }
    suite
        .on(machine, "catches_a_wrong_page_size", wrong_page_size)
        .must_fail_with("the system info's page size");
}

fn boots_recovers_and_unloads(guest: &Guest, chip: &str) -> Result<()> {
    let host = guest.sh("uname -m; awk '/KernelPageSize/ { print $2; exit }' /proc/self/smaps")?;
    assert_eq!(host, "aarch64\n16");
    let card = Card::start(guest, chip, "")?;
    answers(guest, &card.gpu)?;
    // Send the longest command, which spans both host pages and GSP pages, and wraps around the
    // ring.
    card.fwtest("stress calls=3 size=334344")?;
    guest.sh("gspctl sensors && gspctl check")?;

    card.inject("halt")?;
    card.recovers(1)?;
    card.take_dump(&["halt"])?;
    card.answers()?;

    card.begin()?;
    guest.rmmod()?;
    let report = card.report();
    assert!(report.time_of(Step::Unloaded).is_some() && report.resets == 0);
    card.is_clean()
}

/// Shows that the page size check can fail: a model that expects 4 KiB pages must complain.
fn wrong_page_size(guest: &Guest) -> Result<()> {
    let mut config = guest.config("gh100")?;
    config.platform = Some(Arch::Arm64.platform());
    guest.plug_with(config)?;
    guest.insmod("")
}
