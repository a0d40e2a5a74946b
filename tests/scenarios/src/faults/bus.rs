// SPDX-License-Identifier: GPL-2.0

//! Tests PCIe errors, both those from which the PCI core recovers and those on which it gives up.

use super::platform::with_iommu;
use crate::card::{gets, Card, PATIENT, QUICK};
use anyhow::{bail, ensure, Result};
use vm::{wait_for, Guest, Job, Suite};

const REMEDY: &str = "remove the card's functions and rescan the bus";

pub fn register(suite: &mut Suite) {
    suite.debug("bus::recovered", recovered);
    suite.debug("bus::pci_core_gives_up", pci_core_gives_up);
    suite.debug("bus::left_frozen", left_frozen);
    suite.debug("bus::frozen_with_no_driver", frozen_with_no_driver);
    suite.on(
        with_iommu(),
        "bus::unbound_while_frozen",
        unbound_while_frozen,
    );
}

fn recovered(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, false)?.load(PATIENT)?;
    let file = card.open()?;
    let recovers = |count| {
        card.recovers(count)?;
        let successes = || Ok(guest.log()?.matches("device recovery successful").count());
        wait_for("the PCI core's verdict", || successes().map(|n| n == count))?;
        gets(&file, "OK")
    };
    let is_named = |kind: &str| {
        let cause = format!("PCIe bus error: uncorrectable, {kind}");
        card.expect_first_log_line(&[&cause])?;
        ensure!(card.read("last_error")? == cause && card.count_lines("Xid")? == 0);
        card.take_dump(&[&cause])
    };

    // After a non-fatal error the link still works, so the driver must unload the firmware before
    // the reset.
    card.raise_bus_error(false)?;
    recovers(1)?;
    is_named("non-fatal")?;
    ensure!((card.report().unloads, card.report().resets_without_unload) == (1, 0));

    // After a fatal error the link is frozen, and once the kernel has told the driver so, the
    // driver must not touch the GPU. But its poll may touch the GPU before it is told, and it must
    // recover all the same. So repeat until one attempt has no access at all.
    for count in 2..20 {
        card.begin()?;
        card.inject("link-frozen")?;
        card.raise_bus_error(true)?;
        recovers(count)?;
        if card.report().frozen_accesses == 0 {
            return is_named("fatal");
        }
        card.take_dump(&[])?;
        card.gpu.model.take_complaints();
    }
    bail!("the driver touched the frozen link in every try")
}

/// Checks that the driver recovers from a non-fatal error by itself when the PCI core gives up. The
/// core gives up at once, because the audio function has no driver.
fn pci_core_gives_up(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, true)?.load(PATIENT)?;
    let file = card.open()?;
    card.raise_bus_error(false)?;
    guest.wait_for_log("device recovery failed")?;
    ensure!(card.count_lines("power cycle")? == 0, "{:#?}", card.lines());
    card.recovers(1)?;
    gets(&file, "OK")?;
    assert_eq!(
        card.read("last_error")?,
        "PCIe bus error: uncorrectable, non-fatal"
    );
    assert_eq!(card.read("crashes")?, "0");
    Ok(())
}

/// Raises a fatal PCIe error on a GPU with an audio function. Checks that the GPU's state stays
/// `gone`, and that `last_error` gives the remedy.
pub fn stays_gone(card: &Card) -> Result<()> {
    card.raise_bus_error(true)?;
    card.becomes("gone")?;
    let error = card.read("last_error")?;
    ensure!(
        error.contains("fatal") && error.ends_with(REMEDY),
        "{error}"
    );
    let refusal = card.guest.fails(card.recover_line())?;
    ensure!(refusal.stderr.contains("No such device"), "{refusal}");
    card.is("gone")
}

fn left_frozen(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, true)?.load(PATIENT)?;
    let file = card.open()?;
    stays_gone(&card)?;
    gets(&file, "ENODEV")?;
    ensure!(card.read("recovery_action")? == "reset" && card.xids()?.contains_key(&154));
    // A reset through sysfs makes the driver unload and boot, as a suspend does. That must not
    // revive the GPU either.
    guest.sh(format!("echo 1 >{}/reset", card.gpu.sysfs))?;
    card.is("gone")?;
    card.remove_and_rescan()?;
    card.answers()
}

fn frozen_with_no_driver(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, false)?.load(PATIENT)?;
    card.unbind()?;
    card.raise_bus_error(true)?;
    guest.wait_for_log("device recovery failed")?;
    card.begin()?;
    guest.fails(card.bind_line())?;
    card.expect_first_log_line(&["fatal bus error", REMEDY])?;
    card.remove_and_rescan()?;
    card.answers()
}

/// Unbinds the driver after the PCI core has reported a fatal error, but before the core resets the
/// bus. The link still carries DMA then, so the model complains if the driver frees a buffer while
/// bus mastering is on.
fn unbound_while_frozen(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, false)?.load(PATIENT)?;
    let (sysfs, address) = (&card.gpu.sysfs, &card.gpu.address);
    let waits_in =
        |function: &str| guest.wait_until(format!("grep -qs {function} /proc/[0-9]*/stack"));

    // Force that order. A slow recovery holds the device lock while three tasks queue for it: the
    // error report, the unbind and a reset. The reset holds the bridge's lock as it waits, which
    // keeps the core from resetting the bus too early.
    card.inject("late-reply=8000@47")?;
    let recover = guest.spawn(card.recover_line())?;
    card.await_fault()?;
    card.raise_bus_error(true)?;
    waits_in("pcie_do_recovery")?;
    let unbind = guest.spawn(format!("echo {address} >{sysfs}/driver/unbind"))?;
    waits_in("unbind_store")?;
    let reset = guest.spawn(format!("echo 1 >{sysfs}/reset"))?;
    waits_in("pci_reset_function")?;

    for output in [recover, unbind, reset].map(Job::wait) {
        let output = output?;
        ensure!(output.status == 0, "{output}");
    }
    guest.wait_for_log("device recovery")?;
    let report = card.report();
    ensure!(
        (
            report.boots,
            report.unloads,
            card.count_lines("PCIe bus error")?
        ) == (1, 1, 1),
        "the unbind did not meet a running firmware behind a frozen link"
    );
    Ok(())
}
