// SPDX-License-Identifier: GPL-2.0

//! Tests what the firmware may send through the status queue: late replies, events and corrupt
//! messages.

use crate::card::{gets, Card, IMPATIENT, PATIENT, QUICK};
use crate::fwtest::{self, Request, GSP_GET_FEATURES, SLOTS, UPLOAD};
use anyhow::{ensure, Context, Result};
use std::collections::BTreeSet;
use vm::{wait_for, Guest, Suite};

/// Each case is a fault, the errno of the call that it hits, and a text of the first log line.
#[rustfmt::skip]
const BROKEN: [(&str, &str, &str); 13] = [
    ("bad-checksum", "EIO", "bad checksum"),
    ("bad-length", "EIO", "bad length 131072"),
    ("bad-length=31", "EIO", "bad length 31"),
    ("bad-slots", "EIO", "bad slot count 0"),
    ("bad-slots=2", "EIO", "bad slot count 2"),
    ("bad-sequence", "EIO", "bad sequence number"),
    ("bad-write-pointer@76", "EIO", "bad ring pointer 0x3f"),
    ("bad-read-pointer=0xffffffff", "EIO", "bad ring pointer 0xffffffff"),
    ("short-reply=40", "EIO", "short reply: 40 bytes, expected 96"),
    ("long-reply", "EIO", "overlong reply: 160 bytes"),
    ("wrong-reply", "EIO", "wrong reply to control 0x20803601"),
    ("wrong-function", "ETIMEDOUT", "reply to function 1 that nobody waits for"),
    ("ring-full", "ETIMEDOUT", "command queue, which is full"),
];

pub fn register(suite: &mut Suite) {
    suite.debug("queue::stray_replies", stray_replies);
    suite.debug("queue::events", events);
    suite.debug(
        "queue::times_out_despite_traffic",
        times_out_despite_traffic,
    );
    suite.debug("queue::every_position", every_position);
    suite.debug("queue::broken", broken);
}

/// Checks that the reply to a killed caller, or a duplicate reply, never reaches another caller.
/// `fwtest stress` detects a reply that is not its own, even one for the same control.
fn stray_replies(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "ga102", PATIENT)?;
    card.inject("sequence-zero")?;
    for (control, size) in [(GSP_GET_FEATURES, 72), (UPLOAD, 334_344)] {
        card.begin()?;
        let dropped = card.counter("dropped_replies")?;
        card.inject(&format!("late-reply=3000@{control:#x}"))?;
        let line = format!("call {}", Request::new(control, size));
        let victim = guest.spawn(fwtest::line(&card.gpu, line))?;
        card.await_fault()?;
        victim.kill()?;
        card.fwtest(&format!("stress callers=2 calls=4 size={size}"))?;
        victim.wait()?;
        ensure!(card.counter("dropped_replies")? > dropped);
        ensure!(card.lines()?.is_empty());
    }

    card.inject("double-reply@0x2080200b")?;
    card.fwtest("stress calls=10 size=780")?;
    card.expect_first_log_line(&["dropping a reply to function 76"])?;
    fwtest::await_no_handles(&card.gpu)?;
    card.is_unharmed()
}

/// Injects `fault` while no call is in progress, and waits until the driver has received `count`
/// events.
fn while_idle(card: &Card, fault: &str, count: u64) -> Result<()> {
    card.begin()?;
    let before = card.counter("events")?;
    card.inject(fault)?;
    wait_for(fault, || Ok(card.counter("events")? >= before + count))?;
    card.is_unharmed()
}

fn events(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "gh100", PATIENT)?;
    while_idle(&card, "unknown-event", 1)?;
    card.await_line("ignoring event 0x1fff of 100 bytes")?;
    while_idle(&card, "short-event", 1)?;
    card.await_line(&card.xid(0))?;
    while_idle(&card, "hostile-xid", 1)?;
    card.await_line(&(card.xid(79) + "?[2J?]0;title???<0>forged line?%s%n"))?;
    while_idle(&card, "event-burst=500", 500)?;
    ensure!(card.lines()?.is_empty());

    // The log is rate-limited to ten lines in five seconds.
    let start = std::time::Instant::now();
    while_idle(&card, "xid=300", 300)?;
    card.expect_first_log_line(&[&(card.xid(79) + "a fault played by the model")])?;
    let logged = card.count_lines("Xid")? as u64;
    ensure!(
        logged <= 10 * (start.elapsed().as_secs() / 5 + 2),
        "{logged} lines"
    );

    // The model complains if the driver touches the interrupt registers during a lockdown.
    while_idle(&card, "lockdown=500", 2)?;
    for fault in [
        "lockdown@76",
        "event-burst@76",
        "events-between",
        "event-stream",
    ] {
        card.begin()?;
        card.inject(fault)?;
        card.fwtest("stress calls=2 size=334344").context(fault)?;
        ensure!(card.report().events >= 1);
        card.is_unharmed()?;
    }
    // Unload while the stream of events is still going.
    guest.rmmod()?;
    ensure!(card.report().resets == 0);
    card.is_clean()
}

/// Checks that a call times out even if events keep arriving, or if only part of its reply arrives.
fn times_out_despite_traffic(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let file = card.open()?;
    card.inject("event-stream=1")?;
    gets(&file, "ETIMEDOUT")?;
    card.expect_first_log_line(&["does not answer"])?;
    ensure!(card.report().events > SLOTS as u64);
    card.recovers(1)?;

    card.begin()?;
    card.inject(&format!("missing-record@{UPLOAD:#x}"))?;
    assert_eq!(
        file.call(&Request::new(UPLOAD, 334_344))?.errno,
        "ETIMEDOUT"
    );
    card.expect_first_log_line(&["does not answer", "control 0x20804003"])?;
    card.recovers(2)?;
    gets(&file, "OK")
}

/// Checks that a message can start at every slot of the rings. Each message takes 5 of the 63
/// slots, and 5 and 63 are coprime, so 63 messages start at every slot and four of them wrap
/// around.
fn every_position(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, "ga100", PATIENT)?;
    card.fwtest(&format!("stress calls={SLOTS} size=16912"))?;
    let rpcs = card.report().rpcs;
    let long = rpcs.iter().filter(|rpc| rpc.size > 16_912);
    let (slots, replies): (BTreeSet<_>, BTreeSet<_>) =
        long.map(|rpc| (rpc.slot, rpc.reply_slot)).unzip();
    assert_eq!((slots.len(), replies.len()), (SLOTS, SLOTS));

    // Neither a briefly full ring nor a command that the firmware rejects may cause a recovery.
    let file = card.open()?;
    card.inject("ring-full=1500")?;
    gets(&file, "OK")?;
    card.inject("rpc-error")?;
    gets(&file, "EIO")?;
    gets(&file, "OK")?;
    card.is_unharmed()
}

fn broken(guest: &Guest) -> Result<()> {
    let card = Card::start(guest, QUICK, IMPATIENT)?;
    let file = card.open()?;
    for (count, (fault, errno, cause)) in (1..).zip(BROKEN) {
        card.begin()?;
        card.inject(fault)?;
        gets(&file, errno).context(fault)?;
        card.expect_first_log_line(&[cause])?;
        card.recovers(count)?;
        let report = card.report();
        assert_eq!((report.resets, report.boots), (1, 1), "{fault}");
        gets(&file, "OK").context(fault)?;
    }
    Ok(())
}
