// SPDX-License-Identifier: GPL-2.0

//! Decides what a trial shows about each assumption in `model.rst`, and about each difference from
//! NVIDIA's driver in `differences.rst`.
//!
//! A row holds if the trial exercised it and the GPU behaved as the page expects. A failure counts
//! against a row only if the evidence points to that row, so a boot that fails for an unknown
//! reason contradicts no row.

use super::walk::{Step, Walk, LONE_CALLS};
use nvgsp::wipe::Method;
use nvgsp_host::chips::Family;

/// The smallest WPR2 that can hold the whole firmware. FRTS, the bootloader and the largest image
/// together need less than this, and every layout that includes the heap needs more.
const LEAST_LAYOUT_MIB: u64 = 90;

/// What the evidence says about one row, regardless of whether the GPU was real or a model.
#[derive(Debug, PartialEq, Eq)]
pub(super) enum Finding {
    Holds(String),
    Fails(String),
    Open(String),
}
use Finding::{Fails, Holds, Open};

enum Rule {
    /// A trial can never test the row. The string says why.
    Never(&'static str),
    /// The row holds once the step has passed on a chip that the function accepts. The string is
    /// the evidence.
    After(Step, fn(Family) -> bool, &'static str),
    Judged(fn(&Walk) -> Option<Finding>),
}
use Rule::{After, Judged, Never};

fn any(_: Family) -> bool {
    true
}

fn booter(family: Family) -> bool {
    !family.has_fsp()
}

fn blackwell(family: Family) -> bool {
    matches!(family, Family::Gb10x | Family::Gb20x)
}

const BOOTED: &str = "the firmware booted three times";
const NO_FAULT: &str = "it needs a fault, and the trial causes none";

#[rustfmt::skip]
const RULES: &[(&str, Rule)] = &[
    // model.rst
    ("boot-id", Judged(boot_id)),
    ("wpr2-extent", Judged(wpr2_extent)),
    ("fsp-unload", Judged(fsp_unload)),
    ("forced-unload", Judged(forced_unload)),
    ("unload-mailbox", Judged(unload_mailbox)),
    ("wpr2-register", Judged(wpr2_register)),
    ("reply-sequence", Never("nvgsp sends 0, as NVIDIA's driver does, so no echo shows")),
    ("reply-order", Judged(reply_order)),
    ("reply-interrupt", Judged(reply_interrupt)),
    ("checksum-padding", Never("nvgsp pads with zeros, which suit either rule")),
    ("alloc-status", Never("the trial makes no allocation fail")),
    ("handle-rules", Never("the trial breaks none of them")),
    ("sensor-start", Never("the driver does not show when the page is first written")),
    ("crash-place", Never(NO_FAULT)),
    ("libos2-crash", Never(NO_FAULT)),
    ("ecc-boot", Never("it needs a board with such a page")),
    ("reset-witness", Judged(reset_witness)),
    ("reset-marks", Never(NO_FAULT)),
    ("board-features", Never("the report has each control's status, for a reader to compare")),
    ("static-vfs", Never("the driver does not show that part of the static info")),
    ("nvlink-idle", Never("the trial cannot tell whether a link has a bridge")),
    ("reset-clears", Judged(reset_clears)),
    ("firmware-scrub", Never("a wipe does not tell the firmware's scrub from the board's clear")),
    ("vram-window", Judged(vram_window)),
    ("bar1-physical", Judged(|walk| overwrites(walk, Method::Bar1))),
    ("firmware-fill", Judged(|walk| overwrites(walk, Method::Fill))),
    // differences.rst
    ("wpr2-reset", Judged(wpr2_reset)),
    ("console", Never("the guest has no console on the GPU")),
    ("firewall", After(Step::Recovery, blackwell, "BAR0 answered, and FSP was ready, after a reset")),
    ("later-drivers", After(Step::SecondBoot, blackwell, "an unload and the next boot worked")),
    ("falcon-reset", After(Step::Recovery, booter, BOOTED)),
    ("boost", After(Step::Recovery, |family| family != Family::Hopper, BOOTED)),
    ("bad-page", Never("it needs a board with such a page")),
    ("scrubber", After(Step::Recovery, |family| family == Family::Ada, BOOTED)),
    ("image-freed", After(Step::Recovery, any, "the firmware ran, and recovered, without it")),
    ("confidential", Never("it needs a board in that mode")),
    ("grace", Never("it needs such a host")),
    ("system-info", Never("it needs NVIDIA's driver's answers to compare with")),
    ("registry", After(Step::Recovery, any, BOOTED)),
    ("notify-page", After(Step::LastUnload, any, "the firmware booted, answered and unloaded")),
    ("nvlink", Never("it needs NVIDIA's driver's answers to compare with")),
    ("crash-reset", Never(NO_FAULT)),
    ("crash-window", Never(NO_FAULT)),
    ("core-watch", Never(NO_FAULT)),
    ("timeout-reset", Judged(timeout_reset)),
    ("quiesce", Never("the guest has no NVLink peer")),
    ("suspend", Never("the trial does not suspend")),
];

pub(super) fn judge(id: &str, walk: &Walk) -> Finding {
    let finding = match RULES.iter().find(|(name, _)| *name == id) {
        None => Some(Open("the trial has no rule for it".into())),
        Some((_, Never(reason))) => Some(Open((*reason).into())),
        Some((_, Judged(rule))) => rule(walk),
        Some((_, After(step, chips, evidence))) => {
            other_chip(walk, *chips).or(passed(walk, *step).then(|| Holds((*evidence).into())))
        }
    };
    finding.unwrap_or(Open("the trial did not get far enough".into()))
}

fn passed(walk: &Walk, step: Step) -> bool {
    walk.records.iter().any(|r| r.step == step && r.passed)
}

fn other_chip(walk: &Walk, chips: fn(Family) -> bool) -> Option<Finding> {
    let chip = walk.chip.filter(|chip| !chips(chip.family))?;
    Some(Open(format!("it is not about {}", chip.name)))
}

/// Describes the first line that contains one of `texts`, among those logged during `steps`.
fn logged(walk: &Walk, steps: &[Step], texts: &[&str]) -> Option<String> {
    let records = walk.records.iter().filter(|r| steps.contains(&r.step));
    let mut lines = records.flat_map(|record| record.log.lines());
    // Skip Xids, because they quote arbitrary text from the firmware.
    let line = lines.find(|l| !l.contains("Xid") && texts.iter().any(|text| l.contains(text)))?;
    let message = line.split_once(": ").map_or(line, |parts| parts.1);
    Some(format!("the driver logged \"{message}\""))
}

const UNLOADS: &[Step] = &[Step::Unload, Step::LastUnload];
const BOOTS: &[Step] = &[Step::Boot, Step::SecondBoot];
const CALLS: &[Step] = &[
    Step::Boot,
    Step::Controls,
    Step::Sensors,
    Step::Check,
    Step::SecondBoot,
];

fn boot_id(walk: &Walk) -> Option<Finding> {
    let ((boot0, boot42), chip) = (walk.boot_registers?, walk.chip?);
    let seen = format!(
        "{} has BOOT_0 {boot0:#010x} and BOOT_42 {boot42:#010x}",
        chip.name
    );
    let guessed = matches!(chip.family, Family::Tu11x | Family::Gb10x);
    let follows = boot0 >> 20 & 0x1ff == chip.id;
    Some(if boot42 & 0xfff != 0 || (guessed && !follows) {
        Fails(seen)
    } else if guessed {
        Holds(seen)
    } else {
        Open(format!("{seen}; the rest needs a TU11x or a GB10x"))
    })
}

/// Returns whether a register's value is the error code with which the GPU refuses a read.
fn refused(value: u32) -> bool {
    value >> 20 == 0xbad || value == u32::MAX
}

/// Computes the size of WPR2 from its start and end registers, which hold a page number from bit 4
/// up.
fn span_mib(&[start, end]: &[u32; 2]) -> Option<u64> {
    let pages = (end >> 4).saturating_sub(start >> 4);
    (!refused(start) && !refused(end)).then_some(u64::from(pages) >> 8)
}

fn wpr2_register(walk: &Walk) -> Option<Finding> {
    other_chip(walk, blackwell).or_else(|| {
        let (old, new) = (walk.wpr2.get(..2)?, walk.wpr2.get(2..4)?);
        let seen = format!("the old registers read {old:08x?}, and the new {new:08x?}");
        Some(match old == new && old[1] != 0 && !refused(old[1]) {
            true => Holds(seen),
            false => Fails(seen),
        })
    })
}

fn unload_mailbox(walk: &Walk) -> Option<Finding> {
    const STOPPED: u32 = 1 << 31;
    if booter(walk.chip?.family) {
        return Some(Open("FWSEC-SB overwrites the mailbox on this chip".into()));
    }
    let mailbox = walk.mailbox.filter(|_| passed(walk, Step::Unload))?;
    let seen = format!("the mailbox reads {mailbox:#010x} after the unload");
    Some(match mailbox {
        STOPPED => Holds(seen),
        _ if mailbox & STOPPED != 0 && !refused(mailbox) => Fails(seen),
        _ => Open(format!("{seen}, which is not what the driver saw")),
    })
}

fn wpr2_extent(walk: &Walk) -> Option<Finding> {
    other_chip(walk, booter).or_else(|| {
        let mib = span_mib(walk.wpr2.first_chunk()?)?;
        let seen = format!("WPR2 spans {mib} MiB under the running firmware");
        Some(match mib >= LEAST_LAYOUT_MIB {
            true => Holds(seen),
            false => Fails(seen),
        })
    })
}

fn fsp_unload(walk: &Walk) -> Option<Finding> {
    let signs = ["WPR2 is still up", "to stop after its unload"];
    let done = passed(walk, Step::Unload).then(|| Holds("WPR2 went down without a reset".into()));
    other_chip(walk, Family::has_fsp)
        .or(logged(walk, UNLOADS, &signs).map(Fails))
        .or(done)
}

/// Judges the assumption that the unload programs work even if the GSP was not told to stop. A
/// trial always tells it, so only a failure is evidence: that failure would also happen without the
/// command.
fn forced_unload(walk: &Walk) -> Option<Finding> {
    let signs = ["FWSEC-SB failed", "Booter unload failed"];
    let untried = Open("the trial always tells the GSP to stop".into());
    other_chip(walk, booter).or(Some(logged(walk, UNLOADS, &signs).map_or(untried, Fails)))
}

/// Returns how much one of the driver's counters rose during the [`LONE_CALLS`].
fn rise(walk: &Walk, counter: &str) -> Option<u64> {
    let [before, after] = walk.counters.as_ref()?;
    after.get(counter)?.checked_sub(before.get(counter)?)
}

fn reply_order(walk: &Walk) -> Option<Finding> {
    let signs = ["wrong reply to", "that nobody waits for"];
    let kept = "each reply was that of the one command in flight";
    let kept = passed(walk, Step::Check).then(|| Holds(kept.into()));
    logged(walk, CALLS, &signs).map(Fails).or(kept)
}

fn reply_interrupt(walk: &Walk) -> Option<Finding> {
    if walk.counters.as_ref()?[1].get("interrupt_driven")? == 0 {
        return Some(Open("the driver has no interrupt, and polls".into()));
    }
    let (interrupts, events) = (rise(walk, "interrupts")?, rise(walk, "events")?);
    let seen =
        format!("{LONE_CALLS} lone calls and {events} events brought {interrupts} interrupts");
    Some(if interrupts == 0 {
        Fails(seen)
    } else if interrupts >= LONE_CALLS + events {
        Holds(seen)
    } else {
        Open(format!("{seen}, which leaves their cause open"))
    })
}

fn wpr2_reset(walk: &Walk) -> Option<Finding> {
    if let Some(evidence) = logged(walk, BOOTS, &["WPR2 is still up after a reset"]) {
        return Some(Fails(evidence));
    }
    let reset = |step: &Step| logged(walk, &[*step], &["WPR2 is up"]).is_some();
    match BOOTS.iter().copied().find(reset) {
        Some(step) => passed(walk, step).then(|| Holds("the GPU booted after that reset".into())),
        None => Some(Open("no boot found WPR2 up".into())),
    }
}

/// Judges the assumption that a reset clears the driver's canary register. This never fails,
/// because an unchanged register could also mean that the reset had no effect.
fn reset_witness(walk: &Walk) -> Option<Finding> {
    let recovery = walk.records.iter().find(|r| r.step == Step::Recovery);
    let cleared = recovery.is_some_and(|record| record.details["last_reset"] == "done");
    other_chip(walk, |family| !blackwell(family))
        .or(cleared.then(|| Holds("the recovery's reset cleared the register".into())))
}

const NO_WIPE: &str = "it needs a trial that gets as far as a wipe";

fn reset_clears(walk: &Walk) -> Option<Finding> {
    let Some((verdict, found)) = &walk.wiped else {
        return Some(Open(NO_WIPE.into()));
    };
    let evidence = format!("the wipe says {verdict}");
    Some(match found["result"].as_str() {
        Some("cleared") => Holds(evidence),
        Some("not-cleared") => Fails(evidence),
        _ => Open(evidence),
    })
}

fn vram_window(walk: &Walk) -> Option<Finding> {
    let Some((verdict, found)) = &walk.wiped else {
        return Some(Open(NO_WIPE.into()));
    };
    Some(match found["markers"].as_u64() {
        Some(count @ 1..) => Holds(format!("{count} markers were read back after an eviction")),
        _ => Open(format!("the wipe says {verdict}")),
    })
}

fn overwrites(walk: &Walk, method: Method) -> Option<Finding> {
    let Some(sample) = walk.samples.iter().find(|sample| sample.method == method) else {
        return Some(Open(NO_WIPE.into()));
    };
    Some(match sample.works() {
        Some(true) => Holds(sample.describe()),
        Some(false) => Fails(sample.describe()),
        None => Open(sample.describe()),
    })
}

fn timeout_reset(walk: &Walk) -> Option<Finding> {
    let signs = ["short reply", "overlong reply", "for the reply to control"];
    let kept = "every read-only control answered in time, and at its length";
    let kept = passed(walk, Step::Check).then(|| Holds(kept.into()));
    logged(walk, CALLS, &signs).map(Fails).or(kept)
}

#[cfg(test)]
mod tests;
