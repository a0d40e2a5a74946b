// SPDX-License-Identifier: GPL-2.0

//! Tests recovery from firmware that hangs or halts while it is in use.

use crate::card::{ends_with, gets, on_each, on_each_loader, Card, IMPATIENT, PATIENT, QUICK};
use crate::fwtest::{self, Request};
use anyhow::{ensure, Result};
use gpu_model::GspState;
use vm::{Guest, Suite};

const SET_ECC: u32 = 0x2080_0134;
const TRIES: usize = 3;

pub fn register(suite: &mut Suite) {
    suite.debug("recovery::hang", hang);
    suite.debug("recovery::halt", halt);
    suite.debug("recovery::hangs_again", hangs_again);
    suite.debug("recovery::reset_does_not_help", reset_does_not_help);
    suite.debug("recovery::auto_recover_off", auto_recover_off);
    suite.debug("recovery::on_request", on_request);
    suite.debug("recovery::never_resends", never_resends);
    suite.debug("recovery::others_carry_on", others_carry_on);
}

fn hang(guest: &Guest) -> Result<()> {
    // The timeout is long enough for two more callers to queue behind the first.
    let card = Card::start(guest, QUICK, "rpc_timeout_ms=6000")?;
    let files = [card.open()?, card.open()?, card.open()?];
    card.inject("hang@76")?;
    let first = card.start_call(&files[0])?;
    card.await_fault()?;
    // Start the other calls later, so that their timeouts would expire well after the first call's.
    std::thread::sleep(std::time::Duration::from_secs(2));
    let queued = [card.start_call(&files[1])?, card.start_call(&files[2])?];

    ends_with(first, "ETIMEDOUT")?;
    for call in queued {
        ends_with(call, "EAGAIN")?;
    }
    card.recovers(1)?;
    let cause = ["does not answer", "control 0x20803601"];
    card.expect_first_log_line(&cause)?;
    ensure!(card.read("last_error")? == card.lines()?[0]);
    ensure!(card.counter("timeouts")? == 1);
    ensure!(card.count_lines(&card.xid(119))? == 1 && card.xids()? == [(119, (1, 0))].into());
    card.take_dump(&[
        cause[0],
        "kind=command function=0x4c control=0x20803601",
        "model: RM is up",
    ])?;

    let report = card.report();
    ensure!((report.resets, report.boots, report.rm.live_clients) == (1, 1, 3));
    files.iter().try_for_each(|file| gets(file, "OK"))
}

fn halt(guest: &Guest) -> Result<()> {
    on_each_loader(guest, PATIENT, |card| {
        card.bind()?;
        let file = card.open()?;
        for (count, fault) in [(1, "halt=0xbeef"), (2, "halt=0xbeef@76")] {
            card.begin()?;
            card.inject(fault)?;
            if count == 2 {
                gets(&file, "EIO")?;
            }
            card.recovers(count)?;
            card.expect_first_log_line(&["the GSP has halted", "0x0000beef 0x0000c0de"])?;
            card.take_dump(&["gsp_mailbox0: 0x0000beef", "model: halted with 0xbeef"])?;
            gets(&file, "OK")?;
        }
        ensure!(card.counter("timeouts")? == 0);
        ensure!(card.count_lines(&card.xid(120))? == 1 && card.xids()? == [(120, (2, 0))].into());
        Ok(())
    })
}

/// Checks that a recovery requested by the user unloads working firmware before the reset. The
/// firmware may have records to write to the board.
fn on_request(guest: &Guest) -> Result<()> {
    on_each(guest, &[QUICK, "gh100"], IMPATIENT, |card| {
        card.bind()?;
        let file = card.open()?;
        guest.sh(card.recover_line())?;
        let report = card.report();
        ensure!((report.unloads, report.resets, report.resets_without_unload) == (1, 1, 0));
        card.recovers(1)?;
        gets(&file, "OK")?;

        // Firmware that does not answer the unload command must be reset anyway.
        card.inject("unload-unanswered")?;
        guest.sh(card.recover_line())?;
        card.recovers(2)?;
        gets(&file, "OK")
    })
}

/// Checks that the driver has given up recovering the GPU, and that a manual recovery works once
/// the faults are cleared.
fn gives_up(card: &Card, file: &fwtest::OpenDevice) -> Result<()> {
    card.becomes("failed")?;
    ensure!(card.count_lines("resetting the GPU, try")? == TRIES);
    ensure!(card.count_lines("a power cycle is needed")? == 1);
    ensure!(card
        .read("last_error")?
        .ends_with("a power cycle is needed"));
    let resets = card.report().resets;
    gets(file, "EIO")?;
    let report = card.report();
    ensure!(report.resets == resets && !report.bus_master);

    card.gpu.model.clear_faults();
    card.guest.sh(card.recover_line())?;
    gets(file, "OK")
}

fn hangs_again(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let file = card.open()?;
    card.inject("hang@0x20803601:always")?;
    for count in 0..=TRIES {
        card.recovers(count)?;
        gets(&file, "ETIMEDOUT")?;
    }
    card.expect_first_log_line(&["does not answer"])?;
    gives_up(&card, &file)
}

fn reset_does_not_help(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let file = card.open()?;
    card.inject("reset-ignored,hang")?;
    gets(&file, "ETIMEDOUT")?;
    gives_up(&card, &file)?;
    ensure!(card.count_lines("WPR2 is still up after a reset")? == TRIES);

    // This time the reset works, but the boot after it fails.
    card.begin()?;
    card.inject("booter-error:always,halt")?;
    gives_up(&card, &file)?;
    ensure!(card.count_lines("Booter load failed")? == TRIES);
    Ok(())
}

/// Checks that with `auto_recover=0` a failed GPU stays failed until the user recovers it. It also
/// checks the uevent for every state except `suspended`.
fn auto_recover_off(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, "auto_recover=0")?;
    let _listener = card.listen("NVGSP_STATE")?;

    let file = card.open()?;
    card.inject("bad-checksum")?;
    gets(&file, "EIO")?;
    card.is("failed")?;
    gets(&file, "EIO")?;
    ensure!(fwtest::call(guest, &card.gpu, &Request::default())?.errno == "EIO");
    ensure!(card.count_lines("run `gspctl recover`")? == 1);
    card.take_dump(&["error: broken message queue: bad checksum"])?;
    // The failed firmware must be left in place for inspection, but without DMA.
    let report = card.report();
    ensure!(report.resets == 0 && report.wpr2_up && !report.bus_master);

    guest.sh(card.recover_line())?;
    card.recovers(1)?;
    gets(&file, "OK")?;
    card.inject("halt")?;
    card.becomes("failed")?;
    guest.rmmod()?;
    card.is_clean()?;

    assert_eq!(
        card.uevents("gone")?,
        ["failed", "recovering", "running", "failed", "gone"]
    );
    Ok(())
}

/// Checks that the driver never resends a command after a recovery. It cannot know whether the
/// firmware has already executed the command.
fn never_resends(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let file = card.open()?;
    let cases = [("late-reply", "ETIMEDOUT"), ("bad-checksum", "EIO")];
    for (count, (fault, errno)) in (1..).zip(cases) {
        card.begin()?;
        card.inject(fault)?;
        let reply = file.call(&Request::new(SET_ECC, 4).set32(0, 1))?;
        assert_eq!(reply.errno, errno);
        card.recovers(count)?;
        gets(&file, "OK")?;
        assert_eq!(fwtest::arrivals(&card.gpu)[&SET_ECC], 1);
    }
    Ok(())
}

/// Checks that GPUs are independent. While a call waits on one GPU and a second GPU is stuck in a
/// recovery, a third must still serve calls, fail and recover.
fn others_carry_on(guest: &Guest) -> Result<()> {
    let plug = || Card::plug(guest, QUICK);
    let (hung, stuck, third) = (plug()?, plug()?, plug()?);
    guest.insmod(PATIENT)?;
    let files = (hung.open()?, stuck.open()?);
    hung.inject("hang@76")?;
    let mut call = hung.start_call(&files.0)?;
    hung.await_fault()?;
    stuck.inject("hang-in-boot,halt")?;
    fwtest::await_model(&stuck.gpu, "the boot hang", |r| r.gsp == GspState::Hung)?;

    third.begin()?;
    third.answers()?;
    third.is_unharmed()?;
    ensure!(third.lines()?.is_empty());
    ensure!(call.is_running());
    gets(&files.1, "EAGAIN")?;
    third.inject("halt")?;
    third.recovers(1)?;
    third.answers()?;

    // Unloading the module must abort the waiting call, and wait for the stuck recovery.
    guest.rmmod()?;
    ends_with(call, "ENODEV")?;
    ensure!(stuck.count_lines("waiting for INIT_DONE")? == 1);
    [hung, stuck, third].iter().try_for_each(Card::is_clean)
}
