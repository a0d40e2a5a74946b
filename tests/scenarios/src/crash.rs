// SPDX-License-Identifier: GPL-2.0

//! Tests firmware crashes as a real GPU reports them: it sets the halt interrupt cause, and leaves
//! a CrashCat report in a queue.

use crate::card::{gets, on_each, Card, PATIENT, QUICK};
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Suite};

/// Texts that the driver must decode from the GPU model's crash reports.
const TASK_FAULT: &str = "GSP task exception: load access fault (cause:0x5) @ pc:0x13bd4a8";
const KERNEL_PANIC: &str = "GSP kernel panic: unrecoverable task crash (1) @ pc:0x13bd4a8";
const STACK: &str = "stack=0x13bd4a8,0x13bc210,0x101f5c4,0x1000a3c";

pub fn register(suite: &mut Suite) {
    suite.debug("reported", reported);
    suite.debug("unreadable", unreadable);
    suite.debug("during_a_boot", during_a_boot);
    suite.debug("hardware_errors", hardware_errors);
}

fn logged_xids(card: &Card) -> Result<usize> {
    let address = &card.gpu.address;
    let slot = address.trim_end_matches(".0");
    let start = format!("NVRM: Xid (PCI:{slot}): 120, GSP ");
    Ok(card.guest.log()?.matches(&start).count())
}

/// Checks that the driver finds and decodes crash reports wherever their queue is. The firmware
/// announces the queue's location once in each boot, so each location needs a boot of its own.
fn reported(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "gb202"], PATIENT, |card| {
        let places = match card.is_quick() {
            // The queue is in DMEM; in EMEM, with its pointers in the mailboxes; and in VRAM.
            true => [
                "crash-queue=2,crash-scratch=2",
                "crash-queue=3,crash-scratch=1,lost-interrupts",
                "crash-queue=1,crash-scratch=3",
            ],
            // The queue is in host memory; in EMEM, through a different port; and in VRAM.
            false => [
                "crash-queue=0,lost-interrupts",
                "crash-queue=3,crash-scratch=1",
                "crash-queue=1,crash-scratch=5",
            ],
        };
        guest.sh(card.bind_line())?;
        // The driver must offer a queue in host memory, or the model would silently use EMEM
        // instead.
        ensure!(card.is_quick() || card.report().extras.crash_queue);
        let file = card.open()?;
        for (boot, place) in places.into_iter().enumerate() {
            card.gpu.model.clear_faults();
            card.inject(place)?;
            survives_contained_crashes(card)?;
            gets(&file, "OK")?;
            if boot < 2 {
                recovers_from_uncontained_crash(card, boot + 1)?;
            }
        }

        // There were eleven reports. The driver must keep the latest eight, even across resets.
        let live = format!("/sys/kernel/debug/nvgsp/{}/dump", card.gpu.address);
        let dump = guest.get(&live)?;
        let dump = String::from_utf8_lossy(&dump);
        let kept = dump
            .split(" contained=")
            .skip(1)
            .map(|rest| rest.starts_with("no"));
        let fatal: Vec<_> = kept.map(u8::from).collect();
        ensure!(fatal == [1, 0, 0, 0, 1, 0, 0, 0], "{fatal:?}");
        Ok(())
    })
}

/// Checks that the GPU keeps running through three contained crashes. The third report wraps around
/// the end of the 1 KiB queue.
fn survives_contained_crashes(card: &Card) -> Result<()> {
    card.begin()?;
    let before: u64 = card.read("xid_count")?.parse()?;
    for count in before + 1..=before + 3 {
        card.inject("crash-contained")?;
        wait_for("the crash to be counted", || {
            card.is_unharmed()?;
            Ok(card.read("xid_count")? == count.to_string())
        })?;
    }
    card.expect_first_log_line(&[&format!("contained crash: {TASK_FAULT}"), "task:2", STACK])?;
    ensure!(card.count_lines("uncontained")? + card.count_lines("lost a")? == 0);
    ensure!(card.report().crash_bytes_unread == 0 && logged_xids(card)? > 0);
    card.is_unharmed()
}

fn recovers_from_uncontained_crash(card: &Card, recoveries: usize) -> Result<()> {
    let (cause, words, field) = match card.is_quick() {
        true => (KERNEL_PANIC, "unrecoverable task crash", "cause=panic"),
        false => (TASK_FAULT, "load access fault", "containment=uncontained"),
    };
    card.begin()?;
    card.inject("crash")?;
    card.recovers(recoveries)?;
    card.expect_first_log_line(&[&format!("uncontained crash: {cause}"), STACK])?;
    ensure!(card.report().resets == 1);
    ensure!(card.read("last_error")?.contains(cause));

    let shown = card
        .guest
        .sh(format!("gspctl -g {} dump", card.gpu.address))?;
    let is_shown = |text| shown.contains(text);
    ensure!(
        [words, "0x13bd4a8", "0x1000a3c"].into_iter().all(is_shown),
        "{shown}"
    );
    // "SOBIL" is "LIBOS" in little-endian order, and shows that the dump has the raw packets.
    card.take_dump(&["contained=no", field, STACK, "SOBIL"])
}

/// Checks that the driver resets the GPU if a crash report is missing or corrupt, since it cannot
/// tell whether the crash was contained.
fn unreadable(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "gh100"], PATIENT, |card| {
        let cases = match card.is_quick() {
            true => [
                ("crash-silent,lost-interrupts", "the GSP has halted"),
                ("crash-corrupt=0", "is not the header of a report"),
            ],
            false => [
                ("crash-corrupt=2", "put 0x408 and get 0x0"),
                ("crash-corrupt=4", "queue at Host address 0x100000: EFAULT"),
            ],
        };
        card.bind()?;
        for (done, (faults, cause)) in cases.into_iter().enumerate() {
            card.gpu.model.clear_faults();
            card.begin()?;
            card.inject(faults)?;
            card.recovers(done + 1)?;
            card.expect_first_log_line(&[cause])?;
            ensure!(card.report().resets == 1 && logged_xids(card)? > 0);
            ensure!(card.read("xid_count")? == (done + 1).to_string());
            // The dump must keep the bytes that the driver read, even though it could not decode
            // them.
            let kept = (faults == "crash-corrupt=0").then_some("SOBIL");
            card.take_dump(kept.as_slice())?;
        }
        card.answers()
    })
}

fn during_a_boot(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "gh100"], PATIENT, |card| {
        card.inject("crash-in-boot")?;
        card.refuses("Input/output error", &["uncontained crash: GSP", STACK])?;
        card.take_dump(&["contained=no", STACK])?;

        card.inject("core-away-in-boot=300")?;
        card.bind()?;
        card.inject("core-away=1200")?;
        card.answers()?;
        ensure!(card.read("xid_count")? == "0" && card.lines()?.is_empty());
        card.is_unharmed()
    })
}

/// Tests fatal hardware errors in the GSP. Blackwell reports them by an interrupt, because the
/// firmware is no longer able to.
fn hardware_errors(guest: &Guest) -> Result<()> {
    on_each(guest, &["gb100", "gb202"], PATIENT, |card| {
        let (fault, xid, cause) = match card.gpu.config.chip.name() {
            "gb100" => ("gsp-ecc", 48, "uncorrectable ECC error in the GSP"),
            _ => ("gsp-fatal=1", 94, "which has read poisoned memory"),
        };
        card.bind()?;
        card.inject(fault)?;
        card.recovers(1)?;
        card.expect_first_log_line(&[cause])?;
        ensure!(card.count_lines(&card.xid(xid))? == 1 && card.report().resets == 1);
        card.take_dump(&[cause])?;
        card.answers()
    })
}
