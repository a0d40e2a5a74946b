// SPDX-License-Identifier: GPL-2.0

//! The soak test: eight callers make calls and check every reply, while random faults are injected.
//!
//! The seed determines the faults and the requests. The moment at which a fault hits a call depends
//! on the scheduler.

use super::{bus, setting};
use crate::card::{Card, QUICK};
use crate::{fwtest, monitor};
use anyhow::{ensure, Context, Result};
use serde_json::Value;
use std::env;
use std::time::Duration;
use vm::{Guest, Suite};

const CALLERS: usize = 8;
/// A command timeout that is long enough for every caller to make one call of the largest size.
const TIMEOUT: &str = "rpc_timeout_ms=3000";
/// How much the kernel's memory use may grow. Caches and the checkers' own records vary by less.
const SLACK_KIB: u64 = 256;

/// Faults that must not cause a recovery. N is replaced by a random number from 1 to 200.
const HARMLESS: &[&str] = &[
    "late-reply=N",
    "rpc-error",
    "ring-full=N",
    "sequence-zero",
    "unknown-event",
    "event-burst=N",
    "events-between",
    "event-stream",
    "xid=N",
    "hostile-xid",
    "short-event",
    "lockdown=N",
    "lost-interrupts",
    "interrupt-storm=N",
    "idle-events",
    "nvlink-fault-up",
    "nocat=N",
    "hostile-nocat",
    "rc-triggered",
];

/// More faults that must not cause a recovery. These are also injected together with a fatal fault.
const HARMLESS_AND_COMBINED: &[&str] = &[
    "crash-contained",
    "core-away=N",
    "xid-flood=N",
    "needs-reset",
    "needs-drain",
    "drain-peers",
    "recovery-event",
    "nvlink-fatal-event",
    "nvlink-degraded",
    "rc-triggered,ring-full=N",
    "lost-interrupts,event-burst=N",
];

/// Faults that must each cause exactly one recovery.
const FATAL: &[&str] = &[
    "hang",
    "halt=N",
    "late-reply",
    "event-stream=1",
    "ring-full",
    "bad-checksum",
    "bad-length",
    "bad-slots",
    "bad-sequence=N",
    "bad-write-pointer",
    "short-reply",
    "long-reply",
    "wrong-reply",
    "wrong-function",
    "init-error,halt",
    "halt-in-boot,bad-checksum",
    "crash",
    "crash-silent",
    "crash-corrupt",
    "ecc-crash=N",
    "ecc-count-timeout,crash",
    "crash-in-boot,crash",
    "core-away-in-boot=N,crash",
    "bar-firewall=N,crash",
];

pub fn register(suite: &mut Suite) {
    let chips = env::var("NVGSP_SOAK_CHIP").unwrap_or(format!("{QUICK},gh100"));
    for chip in chips.split(',').map(String::from) {
        // Other chips get half as many faults, because their recoveries take twice as long.
        let faults = if chip == QUICK { 20 } else { 10 };
        let more = setting("FAULTS", 0).unwrap_or(0).saturating_mul(30);
        let scenario = suite.debug(format!("soak::{chip}"), move |guest| {
            soak(
                guest,
                &chip,
                setting("FAULTS", faults)?,
                setting("SEED", 1)?,
            )
        });
        scenario.extend_deadline(Duration::from_secs(more));
    }
}

/// A seeded random number generator: Knuth's linear congruential one. Only its high bits are used,
/// since the low bits are poor.
struct Random(u64);

impl Random {
    fn below(&mut self, limit: usize) -> usize {
        self.0 = self.0.wrapping_mul(6_364_136_223_846_793_005);
        self.0 = self.0.wrapping_add(1_442_695_040_888_963_407);
        (self.0 >> 33) as usize % limit
    }

    fn fault(&mut self, list: &[&str]) -> String {
        let number = 1 + self.below(200);
        list[self.below(list.len())].replace('N', &number.to_string())
    }
}

/// The guest's use of each kind of memory that the driver allocates.
#[derive(Debug)]
struct Memory {
    dma_mappings: u64,
    vmalloc_kib: u64,
    kmalloc_kib: u64,
}

impl Memory {
    fn of(card: &Card) -> Result<Self> {
        fwtest::await_no_handles(&card.gpu)?;
        let guest = card.guest;
        // Shrinking the caches also empties KASAN's quarantine, which holds on to freed memory.
        guest.sh("for cache in /sys/kernel/slab/kmalloc-*; do echo 1 >$cache/shrink; done")?;
        let number = |line: &str| anyhow::Ok(guest.sh(line)?.parse()?);
        let mappings = guest.read("/sys/kernel/debug/dma-api/dump")?;
        Ok(Self {
            dma_mappings: mappings.matches(&card.gpu.address).count() as u64,
            vmalloc_kib: number("awk '/^VmallocUsed/ { print $2 }' /proc/meminfo")?,
            kmalloc_kib: number(
                "awk '/^kmalloc-/ { sum += $2 * $4 } END { print int(sum / 1024) }' /proc/slabinfo",
            )?,
        })
    }
}

/// Waits until the firmware has answered more than twice as many calls as there are callers.
fn await_calls(card: &Card) -> Result<()> {
    card.gpu.model.reset_report();
    fwtest::await_model(&card.gpu, "the callers go on", |report| {
        let calls = report.rpcs.iter().filter(|rpc| rpc.control.is_some());
        calls.filter(|rpc| rpc.posted.is_some()).count() > 2 * CALLERS
    })
}

/// Runs a recovery that reboots the firmware without a real reset. If `allowed`, the reset is tried
/// but has no effect; otherwise `reset_method` forbids it.
fn boot_without_reset(card: &Card, allowed: bool) -> Result<()> {
    let resets = card.read("resets")?.parse()?;
    let blackwell = card.gpu.config.chip.name().starts_with("gb");
    let outcome = if allowed {
        card.inject("reset-ignored")?;
        if blackwell {
            "unverified"
        } else {
            "ineffective"
        }
    } else {
        card.write("reset_method", "")?;
        "unavailable"
    };
    card.guest.sh(card.recover_line())?;
    card.write("reset_method", "default")?;
    card.has_resets(resets, outcome)
}

/// Stops the callers and hangs the firmware, so that only a process that reads a sensor can make
/// the driver notice the hang.
fn hang_under_a_reader(card: &Card) -> Result<()> {
    let recoveries: usize = card.read("recoveries")?.parse()?;
    card.guest.sh("kill -STOP $(pidof fwtest)")?;
    let _watching = monitor::watch(card)?;
    card.inject("hang")?;
    card.recovers(recoveries + 1)?;
    card.guest.sh("kill -CONT $(pidof fwtest)").map(drop)
}

/// Injects one or two random faults, and returns whether they must cause a recovery.
fn inject_random_fault(card: &Card, random: &mut Random) -> Result<bool> {
    let guest = card.guest;
    match random.below(100) {
        0..2 => {
            guest.sh(format!("echo 1 >{}/reset", card.gpu.sysfs))?;
            Ok(false)
        }
        2..5 => {
            let shuts_off = card.has_fsp() && random.below(2) == 0;
            card.inject(if shuts_off { "sec-fault" } else { "off-bus" })?;
            card.becomes("gone")?;
            card.gpu.model.clear_faults();
            guest.sh(card.recover_line())?;
            Ok(true)
        }
        5..15 => {
            // No other caller sends this control.
            card.gpu.model.reset_report();
            card.inject("late-reply=500@0x208001a4")?;
            let victim = guest.spawn(fwtest::line(&card.gpu, "call control=0x208001a4 size=16"))?;
            card.await_fault()?;
            victim.kill()?;
            victim.wait()?;
            Ok(false)
        }
        15..18 => guest.sh(card.recover_line()).map(|_| true),
        18..23 => {
            // A GPU with an audio function cannot recover from a fatal error, so that case is left
            // for the end of the soak.
            let fatal = random.below(2) == 0 && !card.gpu.config.audio;
            card.raise_bus_error(fatal).map(|()| true)
        }
        23..38 => card.inject(&random.fault(FATAL)).map(|()| true),
        38..48 => {
            let both = [random.fault(HARMLESS_AND_COMBINED), random.fault(FATAL)];
            card.inject(&both.join(",")).map(|()| true)
        }
        48..53 => boot_without_reset(card, random.below(2) == 0).map(|()| true),
        53..65 => card
            .inject(&random.fault(HARMLESS_AND_COMBINED))
            .map(|()| false),
        95.. => hang_under_a_reader(card).map(|()| true),
        _ => card.inject(&random.fault(HARMLESS)).map(|()| false),
    }
}

fn soak(guest: &Guest, chip: &str, faults: u64, seed: u64) -> Result<()> {
    let card = Card::plug_audio(guest, chip, chip == QUICK)?.load(TIMEOUT)?;
    // Warm up first, so that memory which is allocated once, on first use, does not count as a
    // leak.
    card.fwtest(&format!("stress callers={CALLERS} calls=80"))?;
    card.inject("halt")?;
    card.recovers(1)?;
    // The dump from that recovery stays in memory, so the kernel discards later dumps.
    let before = Memory::of(&card)?;

    let command = format!("stress callers={CALLERS} until=/tmp/stop tolerate seed={seed}");
    let mut callers = guest.spawn(fwtest::line(&card.gpu, command))?;
    await_calls(&card)?;
    let (mut random, mut recoveries) = (Random(seed), 1);
    for number in 1..=faults {
        let mut round = || {
            recoveries += usize::from(match number {
                // Always start with these two cases, which a short run would rarely meet by chance.
                1 => boot_without_reset(&card, card.is_quick()).map(|()| true)?,
                2 => card.raise_bus_error(false).map(|()| true)?,
                _ => inject_random_fault(&card, &mut random)?,
            });
            card.recovers(recoveries)?;
            await_calls(&card)?;
            fwtest::await_model(&card.gpu, "the acknowledgements", |report| {
                report.ecc_acks_due == 0
            })?;
            card.gpu.model.clear_faults();
            ensure!(callers.is_running(), "the callers have ended");
            card.recovers(recoveries)
        };
        round().with_context(|| format!("fault {number} of seed {seed}"))?;
    }
    guest.put("/tmp/stop", "")?;
    let output = callers.wait()?;
    ensure!(output.status == 0 && output.stderr.is_empty(), "{output}");
    let report: Value = serde_json::from_str(&output.stdout)?;
    let served = report["per_caller"].as_array().into_iter().flatten();
    let served = served.filter(|count| count.as_u64() >= Some(faults));
    ensure!(served.count() == CALLERS, "a caller was starved: {report}");

    let after = Memory::of(&card)?;
    println!(
        "      {chip}: {faults} faults, {} recoveries, {} right replies, errors {}\n      \
         before: {before:?}\n      after:  {after:?}",
        recoveries - 1,
        report["answered"],
        report["errors"]
    );
    ensure!(before.dma_mappings > 0 && after.dma_mappings == before.dma_mappings);
    ensure!(after.vmalloc_kib <= before.vmalloc_kib + SLACK_KIB);
    ensure!(after.kmalloc_kib <= before.kmalloc_kib + SLACK_KIB);
    if card.gpu.config.audio {
        bus::stays_gone(&card)?;
        card.remove_and_rescan()?;
        card.answers()?;
    }
    Ok(())
}
