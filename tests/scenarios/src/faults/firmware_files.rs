// SPDX-License-Identifier: GPL-2.0

//! Tests firmware files that are compressed, have the wrong version or disappear. The `module`
//! scenarios cover files that are missing or truncated.

use crate::card::{gets, on_each, on_each_loader, Card, QUICK};
use anyhow::{ensure, Result};
use std::sync::Mutex;
use vm::{parts, Guest, Suite};

const PACKAGE: &str = "install firmware-nvidia-graphics";

pub fn register(suite: &mut Suite) {
    suite.debug("files::wrong_version", wrong_version);
    suite.debug("files::rom_is_read_in_parallel", rom_is_read_in_parallel);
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

fn wrong_version(guest: &Guest) -> Result<()> {
    let old = "nvidia/tu102/gsp/gsp-535.113.01.bin";
    guest.put(
        "/tmp/old",
        std::fs::read(guest.parts.firmware_dir().join(old))?,
    )?;
    on_each_loader(guest, "", |card| {
        // The driver must leave the GPU untouched, even though WPR2 being up normally causes a
        // reset.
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

/// Checks that the driver reads the ROM without waiting for the GSP image, except on Ada, where
/// getting access to the ROM needs a register write.
fn rom_is_read_in_parallel(guest: &Guest) -> Result<()> {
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

/// Replaces a firmware file with its compressed form, until the scenario ends.
fn compress(card: &Card, stem: &str, suffix: &str) -> Result<()> {
    let (guest, file) = (card.guest, name(card, stem));
    let packed = parts::compress(&guest.parts.firmware_dir().join(&file), suffix, true)?;
    guest.hide_firmware(&file)?;
    let path = format!("/lib/firmware/{file}.{suffix}");
    guest.defer(format!("rm -f {path}"));
    guest.put(&path, packed)
}

/// Checks booting from compressed files; the model verifies every byte. Both the GSP image and the
/// small files are compressed, because the driver loads them in different ways.
fn compressed(guest: &Guest) -> Result<()> {
    // Boot one GPU at a time. GPUs that boot together share one image, so only one format would be
    // tested.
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

/// Checks a recovery after the GSP image has been removed, for example by a package upgrade. The
/// driver reads the image again for each recovery.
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
