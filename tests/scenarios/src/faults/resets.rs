// SPDX-License-Identifier: GPL-2.0

//! Checks that the driver tells a real reset from a mere reboot of the firmware, and that it
//! remembers a GPU's problems until a real reset.

use crate::card::{on_each, Card, PATIENT, QUICK};
use crate::fwtest::await_model;
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Suite};

/// A chip with no scratch register from which the driver could tell that a reset happened.
const BLACKWELL: &str = "gb202";
/// The Xid for a halted internal microcontroller, which only a reset fixes.
const XID: u32 = 62;

pub fn register(suite: &mut Suite) {
    suite.debug("resets::boot_without_reset", boot_without_reset);
    suite.debug("resets::bus_reset", bus_reset);
    suite.stock("resets::reported_as_failed", reported_as_failed);
    suite.debug("resets::need_survives_sleep", need_survives_sleep);
    suite.debug("resets::external_resets", external_resets);
    suite.debug("resets::crashes", crashes);
}

/// Makes the firmware report [`XID`] and injects `fault`, then waits until the recovery action is
/// `action`.
fn make_unhealthy(card: &Card, fault: &str, action: &str) -> Result<()> {
    card.inject(&format!("xid-of={XID},{fault}"))?;
    wait_for("the Xid and the action", || {
        Ok(card.xids()?.contains_key(&XID) && card.read("recovery_action")? == action)
    })
}

/// Checks that the recovery action is `action`, and that the driver remembers [`XID`] unless
/// `action` is `none`.
fn needs(card: &Card, action: &str) -> Result<()> {
    let asked = card.read("recovery_action")?;
    ensure!(asked == action, "the action is {asked}, not {action}");
    let xids = card.xids_in("xids_since_reset")?;
    ensure!(xids.contains_key(&XID) == (action != "none"), "{xids:?}");
    Ok(())
}

fn set_reset_method(card: &Card, method: &str) -> Result<()> {
    let output = card.write("reset_method", method)?;
    ensure!(output.status == 0, "{output}");
    Ok(())
}

fn boot_without_reset(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    make_unhealthy(&card, "drain-peers", "drain-peers")?;
    set_reset_method(&card, "")?;
    guest.sh(card.recover_line())?;
    card.recovers(1)?;
    needs(&card, "drain-peers")?;
    card.has_resets(0, "unavailable")?;
    ensure!(card.read("last_error")?.contains("reset_method"));

    set_reset_method(&card, "default")?;
    card.inject("reset-ignored")?;
    guest.sh(card.recover_line())?;
    card.recovers(2)?;
    needs(&card, "drain-peers")?;
    card.has_resets(0, "ineffective")?;
    ensure!(card.count_lines("the reset has had no effect")? == 1);

    card.gpu.model.clear_faults();
    guest.sh(card.recover_line())?;
    needs(&card, "none")?;
    card.has_resets(1, "done")
}

/// Checks that a bus reset counts if the GPU shows that it happened, even though the kernel reports
/// a failure. The kernel does so because this guest's root port never shows its link as up again.
fn reported_as_failed(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, false)?.load(PATIENT)?;
    set_reset_method(&card, "bus")?;
    guest.sh(card.recover_line())?;
    ensure!(card.report().real_resets == 1);
    card.has_resets(1, "done")?;
    guest.logged("Link Active not set")?;

    card.inject("reset-ignored")?;
    guest.sh(card.recover_line())?;
    card.has_resets(1, "failed")
}

fn bus_reset(guest: &Guest) -> Result<()> {
    let card = Card::plug_audio(guest, QUICK, false)?.load(PATIENT)?;
    set_reset_method(&card, "bus")?;
    guest.sh(card.recover_line())?;
    // Search the whole log, because the kernel prints this warning only once after it boots.
    let warnings = guest.run("dmesg | grep 'unlocked secondary bus reset'")?;
    ensure!(warnings.stdout.is_empty(), "{warnings}");
    card.has_resets(1, "done")?;

    // The PCI core holds the bridge while the boot fails, so the driver's reset has to wait.
    card.inject("booter-error")?;
    guest.sh(format!("echo 1 >{}/reset", card.gpu.sysfs))?;
    card.recovers(2)?;
    ensure!(card.count_lines("another task has locked the bridge")? > 0);
    card.has_resets(3, "done")
}

/// Checks that the need for a reset survives a suspend, runtime power management and an unbind. The
/// GPU loses power each time it sleeps, and with it its own record of that need.
fn need_survives_sleep(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    make_unhealthy(&card, "needs-reset", "reset")?;
    card.inject("power-loss:always")?;
    guest.suspend()?;
    card.becomes("running")?;
    needs(&card, "reset")?;

    card.write("power/autosuspend_delay_ms", "100")?;
    card.write("power/control", "auto")?;
    await_model(&card.gpu, "D3hot", |report| report.asleep)?;
    needs(&card, "reset")?;
    card.gpu.model.clear_faults();
    card.unbind()?;
    card.write("power/control", "on")?;
    card.bind()?;
    needs(&card, "reset")?;
    card.has_resets(0, "none")?;
    // The file `xids`, unlike `xids_since_reset`, counts only since the latest probe.
    ensure!(!card.xids()?.contains_key(&XID));
    assert_eq!(card.xids_in("xids_since_reset")?[&XID], (1, 0));

    guest.sh(card.recover_line())?;
    needs(&card, "none")
}

/// Tests resets that something other than the driver starts. The kernel does not report their
/// result, so the driver counts one only if the GPU shows evidence of it.
fn external_resets(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, BLACKWELL], PATIENT, |card| {
        let reset = || guest.sh(format!("echo 1 >{}/reset", card.gpu.sysfs));
        card.bind()?;
        make_unhealthy(card, "drain-peers", "drain-peers")?;
        if !card.is_quick() {
            reset()?;
            needs(card, "drain-peers")?;
            card.has_resets(0, "none")?;
            return wpr2_shows_the_reset(card);
        }

        card.inject("reset-ignored")?;
        reset()?;
        needs(card, "drain-peers")?;
        card.has_resets(0, "ineffective")?;
        card.gpu.model.clear_faults();
        reset()?;
        needs(card, "none")?;
        card.has_resets(1, "done")?;

        card.unbind()?;
        reset()?;
        card.bind()?;
        card.has_resets(2, "done")
    })
}

/// Checks that WPR2 serves as evidence of a reset. If the firmware was not unloaded, only a real
/// reset takes WPR2 down.
fn wpr2_shows_the_reset(card: &Card) -> Result<()> {
    card.write("nvgsp/auto_recover", "0")?;
    card.inject("reset-ignored,halt")?;
    card.becomes("failed")?;
    card.guest.fails(card.recover_line())?;
    card.has_resets(0, "ineffective")?;
    card.gpu.model.clear_faults();
    card.guest.sh(card.recover_line())?;
    needs(card, "none")?;
    card.has_resets(1, "done")
}

/// Checks that the history of crashes survives resets and a rescan, and is dropped when a different
/// board appears in the slot.
fn crashes(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    let now = || anyhow::Ok(guest.sh("date +%s")?.parse::<u64>()?);
    let (start, before) = (card.read("history_start")?, now()?);
    for (count, fault) in [(1, "crash"), (2, "halt")] {
        card.inject(fault)?;
        card.recovers(count)?;
    }
    card.remove_and_rescan()?;
    assert_eq!(
        (card.read("crashes")?, card.read("history_start")?),
        ("2".into(), start.clone())
    );
    let times = card.read("crash_times")?;
    let times: Vec<u64> = times.split(' ').map(str::parse).collect::<Result<_, _>>()?;
    let bounds = [before, now()? + 1].map(|seconds| seconds * 1_000_000_000);
    ensure!(
        times.len() == 2 && [bounds[0], times[0], times[1], bounds[1]].is_sorted(),
        "{times:?}"
    );

    // The next board is a Blackwell, which has no scratch register to show that it was just powered
    // on.
    make_unhealthy(&card, "drain-peers", "drain-peers")?;
    guest.unplug(&card.gpu)?;
    let other = Card::plug(guest, BLACKWELL)?;
    assert_eq!(other.gpu.address, card.gpu.address);
    guest.wait_until(format!("ls {}/fwctl/fwctl*/dev", other.gpu.sysfs))?;
    needs(&other, "none")?;
    other.has_resets(0, "none")?;
    ensure!(other.read("crashes")? == "0" && other.read("crash_times")?.is_empty());
    ensure!(other.read("history_start")? != start);
    Ok(())
}
