// SPDX-License-Identifier: GPL-2.0

//! Tests conditions that the driver must detect or respond to by itself, because the firmware does
//! not report or handle them.

use crate::card::{ends_with, gets, on_each, Card, PATIENT, QUICK};
use crate::fwtest;
use anyhow::{ensure, Result};
use vm::{wait_for, Guest, Suite};

const EIO: &str = "Input/output error";
const TO_RESET: &str = "GPU recovery action changed from 0x0 (None) to 0x1 (GPU Reset Required)";
const TO_NONE: &str = "GPU recovery action changed from 0x1 (GPU Reset Required) to 0x0 (None)";

pub fn register(suite: &mut Suite) {
    suite.stock("events::nvlink_errors", nvlink_errors);
    suite.debug("events::security_fault", security_fault);
    suite.stock("events::fsp_boot", fsp_boot);
    suite.stock("events::bad_memory", bad_memory);
    suite.debug("events::ecc_ack", ecc_ack);
    suite.stock("events::nocat", nocat);
}

fn nvlink_errors(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    card.inject("nvlink-not-degraded,idle-events,nvlink-fault-up=3")?;
    card.await_line("NVLink 3 has had a fault")?;
    card.answers()?;
    ensure!(card.read("recovery_action")? == "none" && card.read("xid_count")? == "0");

    for (fault, cause) in [
        ("nvlink-fatal-event", "fatal NVLink error"),
        // The same event with its "recoverable" and "lazy" flags set.
        ("nvlink-fatal-event=3", "fatal NVLink error"),
        ("nvlink-degraded=5", "NVLink 5 has put all links out of use"),
    ] {
        card.begin()?;
        card.inject(fault)?;
        card.await_line(&(card.xid(154) + TO_RESET))?;
        card.expect_first_log_line(&[cause, "needs a reset"])?;
        ensure!(card.read("recovery_action")? == "reset");
        card.is_unharmed()?;

        guest.sh(card.recover_line())?;
        ensure!(card.count_lines(&(card.xid(154) + TO_NONE))? == 1);
        ensure!(card.read("recovery_action")? == "none");
    }
    assert_eq!(card.xids()?, [(154, (6, 1))].into());

    // The need for a reset is recorded on the GPU, so a newly loaded driver finds it. The driver
    // must not log it as a change.
    card.inject("nvlink-fatal-event")?;
    wait_for(
        "the action",
        || Ok(card.read("recovery_action")? == "reset"),
    )?;
    guest.rmmod()?;
    guest.insmod("")?;
    ensure!(card.read("recovery_action")? == "reset" && card.read("xid_count")? == "0");
    Ok(())
}

fn security_fault(guest: &Guest) -> Result<()> {
    const CAUSE: [&str; 2] = ["security fault (causes 0x1234)", "a power cycle is needed"];

    on_each(guest, &["gh100", "gb100"], PATIENT, |card| {
        card.bind()?;
        let file = card.open()?;
        // On the GH100 a call discovers the fault. On the GB100 the driver finds it while idle.
        card.inject("sec-fault=0x1234")?;
        if card.gpu.config.chip.name() == "gh100" {
            ends_with(card.start_call(&file)?, "ENODEV")?;
        }
        card.becomes("gone")?;
        card.expect_first_log_line(&CAUSE)?;
        card.await_line(&card.xid(154))?;
        assert_eq!(card.xids()?, [(110, (1, 1)), (154, (1, 1))].into());
        card.take_dump(&CAUSE)?;

        guest.fails(card.recover_line())?;
        ensure!(card.read("last_error")?.contains(CAUSE[0]));
        card.is("gone")?;
        card.unbind()?;
        let report = card.report();
        ensure!(report.resets == 0 && !report.bus_master);

        card.begin()?;
        card.refuses("No such device", &["security fault", CAUSE[1]])?;
        ensure!(!card.report().changed());
        Ok(())
    })
}

fn fsp_boot(guest: &Guest) -> Result<()> {
    on_each(guest, &["gh100", "gb100"], "", |card| {
        let (fault, errno, cause) = match card.gpu.config.chip.name() {
            "gh100" => (
                "fsp-boot-error",
                "timed out",
                "status 0x9, progress 0x56 0x57 0x58 0x59",
            ),
            _ => ("fuse-error=5", EIO, "check of the fuses failed: status 0x5"),
        };
        card.inject(fault)?;
        card.refuses(errno, &[cause])?;
        let lines = card.lines()?;
        ensure!(lines[1..] == [card.xid(143) + &lines[0]], "{lines:#?}");
        Ok(())
    })
}

/// Checks that a crash is blamed on uncorrectable ECC errors (Xid 140) only if a counter shows
/// some. A counter whose read times out must not count as errors.
fn bad_memory(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "gh100"], PATIENT, |card| {
        card.bind()?;
        card.inject("ecc-count-timeout,crash")?;
        card.recovers(1)?;
        assert_eq!(card.xids()?, [(120, (1, 0))].into());
        card.take_dump(&[])?;

        card.inject("ecc-crash=3")?;
        card.recovers(2)?;
        let counts = "uncorrectable ECC errors: 3 in VRAM, 0 in L2";
        ensure!(card.count_lines(&(card.xid(140) + counts))? == 1);
        card.take_dump(&[counts])
    })
}

/// Checks that the driver sends the ECC acknowledgement that the firmware expects after a channel
/// error. The model complains if one is sent when none is due, or in the middle of another command.
fn ecc_ack(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, PATIENT)?;
    let acks = |count| {
        fwtest::await_model(&card.gpu, "the acknowledgement", |report| {
            report.ecc_acks == count && report.ecc_acks_due == 0
        })
    };
    card.inject("rc-triggered,rc-triggered")?;
    acks(2)?;
    ensure!(card.lines()?.is_empty());
    card.inject("rc-triggered=31")?;
    card.await_line("was stopped for Xid 31")?;

    // Trigger another while a call waits for its reply. The driver must not confuse that reply with
    // the acknowledgement's.
    let file = card.open()?;
    card.begin()?;
    card.inject("late-reply=1500@0x20803601")?;
    let call = card.start_call(&file)?;
    card.await_fault()?;
    card.inject("rc-triggered")?;
    acks(1)?;
    ends_with(call, "OK")?;
    gets(&file, "OK")?;
    card.is_unharmed()
}

fn nocat(guest: &Guest) -> Result<()> {
    const RECORD: &str = "kind=engine code=0x10000e000 subsystem=0x7 bugcheck=0xb0 \
        timeout_reason=0x3 source=MODEL_SOURCE engine=MODEL_ENGINE \
        data=0x3020100,0x7060504,0xb0a0908,0xf0e0d0c\n";

    let card = Card::plug(guest, QUICK)?;
    guest.insmod("auto_bind=0")?;
    card.inject("nocat-in-boot,init-error")?;
    card.refuses(EIO, &["INIT_DONE"])?;
    let shown = guest.sh("gspctl dump")?;
    ensure!(shown.contains(RECORD), "{shown}");
    card.take_dump(&[RECORD])?;

    // When there are too many records, the driver keeps the first and the latest ones. It keeps
    // none from the previous boot.
    card.bind()?;
    card.inject("nocat=50,hostile-nocat")?;
    card.answers()?;
    let live = format!("/sys/kernel/debug/nvgsp/{}/dump", card.gpu.address);
    let dump = guest.get(&live)?;
    let start = dump.windows(9).position(|bytes| bytes == b"number=1 ");
    let text = String::from_utf8_lossy(&dump[start.unwrap_or(dump.len())..]);
    let lines: Vec<_> = text.trim_end_matches('\0').lines().collect();
    let count = |text| lines.iter().filter(|line| line.contains(text)).count();
    let counts = ["code=0x10000e000", "code=0x10000e014", "code=0x10000e031"].map(count);
    ensure!(lines.len() == 32 && counts == [1, 0, 1], "{lines:#?}");
    let printable = lines[31].bytes().all(|byte| matches!(byte, b' '..=b'~'));
    ensure!(
        printable && lines[31].contains(" kind=unknown "),
        "{lines:#?}"
    );
    ensure!(card.lines()?.is_empty());
    Ok(())
}
