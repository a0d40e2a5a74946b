// SPDX-License-Identifier: GPL-2.0

//! Firmware files as distributions get them wrong, and compress them. `module` has the missing and
//! the truncated.

use crate::card::{gets, on_each, on_each_loader, Card, QUICK};
use anyhow::{ensure, Result};
use std::sync::Mutex;
use vm::{parts, Guest, Suite};

const PACKAGE: &str = "install firmware-nvidia-graphics";

pub fn register(suite: &mut Suite) {
    suite.debug("files::wrong", wrong);
    suite.debug("files::beside_the_rom", beside_the_rom);
    suite.debug("files::compressed", compressed);
    suite.debug("files::missing_at_recovery", missing_at_recovery);
}

fn name(card: &Card, stem: &str) -> String {
    format!("nvidia/{}/gsp/{stem}-570.144.bin", card.gpu.config.chip)
}

fn refused(card: &Card, errno: &str, cause: &[&str]) -> Result<()> {
    card.begin()?;
    card.refuses(errno, cause)?;
    let report = card.report();
    ensure!(!report.changed() && !report.bus_master, "it was touched");
    Ok(())
}

fn wrong(guest: &Guest) -> Result<()> {
    let old = "nvidia/tu102/gsp/gsp-535.113.01.bin";
    guest.put(
        "/tmp/old",
        std::fs::read(guest.parts.firmware_dir().join(old))?,
    )?;
    on_each_loader(guest, "", |card| {
        // Not even a GPU that is due a reset gets it.
        card.inject("wpr2-up")?;
        let file = name(card, "gsp");
        guest.hide_firmware(&file)?;
        guest.sh(format!("ln -s /nowhere /lib/firmware/{file}"))?;
        refused(card, "No such file", &[&file, PACKAGE])?;
        guest.sh(format!("ln -sf /tmp/old /lib/firmware/{file}"))?;
        let cause = [&file, "\"535.113.01\"", "needs 570.144", PACKAGE];
        refused(card, "Invalid argument", &cause)
    })
}

/// The ROM does not wait for the image, unless reading it would take a write.
fn beside_the_rom(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "ad102"], "", |card| {
        card.inject("flash-guarded")?;
        let file = name(card, "gsp");
        let intact = guest.hide_firmware(&file)?;
        refused(card, "No such file", &[&file])?;
        assert_eq!(card.report().rom_reads > 0, card.is_quick());
        if !card.is_quick() {
            guest.sh(format!("ln -s {intact} /lib/firmware/{file}"))?;
            card.bind()?;
        }
        Ok(())
    })
}

/// Leaves a file only in its compressed form.
fn compress(card: &Card, stem: &str, suffix: &str) -> Result<()> {
    let (guest, file) = (card.guest, name(card, stem));
    let packed = parts::compress(&guest.parts.firmware_dir().join(&file), suffix, true)?;
    guest.hide_firmware(&file)?;
    let path = format!("/lib/firmware/{file}.{suffix}");
    guest.defer(format!("rm -f {path}"));
    guest.put(&path, packed)
}

/// The model compares every byte. The large file and the small ones reach the driver in two ways.
fn compressed(guest: &Guest) -> Result<()> {
    // GPUs that boot together would share one of the two files.
    let turn = Mutex::new(());
    on_each(guest, &[QUICK, "tu116"], "", |card| {
        for stem in ["gsp", "bootloader", "booter_load", "gen_bootloader"] {
            compress(card, stem, if card.is_quick() { "zst" } else { "xz" })?;
        }
        let _turn = turn.lock();
        card.bind()?;
        card.answers()
    })
}

/// The image is read again for each recovery, and an upgrade may have removed it.
fn missing_at_recovery(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, "")?;
    let (file, name) = (card.open()?, name(&card, "gsp"));
    let intact = guest.hide_firmware(&name)?;
    card.inject("halt")?;
    card.becomes("failed")?;
    let error = card.read("last_error")?;
    ensure!(error.contains(&name) && error.contains(PACKAGE), "{error}");
    ensure!(!error.contains("power cycle"), "{error}");
    card.is_clean()?;

    guest.sh(format!("ln -s {intact} /lib/firmware/{name}"))?;
    guest.sh(card.recover_line())?;
    gets(&file, "OK")
}
