// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the driver reports about a wipe, while it runs and afterwards.

use super::fields::Fields;
use crate::{attributes::words, ResetOutcome};
use std::{fmt, ops::RangeInclusive, time::Duration};

words! {
    /// A way to overwrite VRAM.
    Method {
        Bar1 "bar1" "The CPU writes through BAR1 in physical mode.",
        Fill "fill" "The firmware writes, with its fill control.",
    }
    /// What a wipe is doing.
    Phase {
        Map "map" "It asks the firmware which VRAM is free.",
        Wait "wait" "It waits until the board has finished its own clearing.",
        Plant "plant" "It writes the markers.",
        Evict "evict" "It has the L2 cache written back to the memory.",
        Confirm "confirm" "It reads the markers back.",
        Bar1 "bar1" "It overwrites VRAM through BAR1.",
        Fill "fill" "It overwrites VRAM with the firmware's fill.",
        Verify "verify" "It reads the markers' addresses after the overwrite.",
        Reset "reset" "It resets the GPU and boots the firmware.",
        Read "read" "It reads the markers' addresses after the reset.",
    }
    /// How a request has ended.
    Outcome {
        Complete "complete" "Every step was taken.",
        NotRunning "not-running" "The firmware had failed before the wipe began.",
        RepairPending "repair-pending" "A faulty row or page was still in use.",
        BadMap "bad-map" "The firmware lists no free VRAM, or some beyond the end of VRAM.",
        MapChanged "map-changed" "The free VRAM or the ECC mode was different after the reset.",
        NotPlanted "not-planted" "The markers could not be read back.",
        WindowDead "window-dead" "BAR0's window read zero, but did not show the memory.",
        NoReset "no-reset" "The GPU was not reset.",
        NoBoot "no-boot" "The firmware did not boot after the reset.",
        Killed "killed" "The process that asked for the wipe was killed.",
        Suspended "suspended" "The system went to sleep.",
        Crashed "crashed" "The firmware failed during the wipe.",
        Interrupted "interrupted" "The GPU had a bus error, or someone else reset or unbound it.",
        Failed "failed" "A step failed with an errno.",
    }
    /// The last thing that the board or the firmware said about its own clearing of VRAM.
    Signal {
        NotAsked "not-asked" "The chip has no such signal, or the wipe did not get that far.",
        Done "done" "The clearing had finished.",
        Busy "busy" "The signal still said busy when the wait ended.",
        Unsupported "unsupported" "The signal could not be read.",
    }
    /// What the firmware said when it was asked for its retired pages.
    RetiredPages {
        NotAsked "not-asked" "The board retires no pages.",
        Listed "listed" "The wipe left the listed pages alone.",
        Refused "refused" "The firmware gave no list, or only a part of it.",
    }
    /// How the attempt to overwrite VRAM with one method has ended.
    AttemptOutcome {
        Done "done" "Every marker had gone before the reset.",
        TooSmall "too-small" "BAR1 does not reach the end of free VRAM.",
        Unsupported "unsupported" "BAR1 does not enter physical mode, or the firmware has no fill.",
        Unreachable "unreachable" "The markers cannot be read through BAR1, so BAR1 was not used.",
        Ineffective "ineffective" "The writes succeeded, but the memory was not zero afterwards.",
        Failed "failed" "A write failed with an errno.",
    }
}

/// The contents of `wipe_progress` in sysfs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Progress {
    /// The id of the request.
    pub id: u64,
    /// What the wipe is doing.
    pub phase: Phase,
    /// How many bytes the phase has got through.
    pub done: u64,
    /// How many bytes the phase has in all, or 0 if it is not measured in bytes.
    pub total: u64,
}

impl Progress {
    pub(super) fn parse(text: &[u8]) -> Option<Self> {
        let fields = Fields::new(text);
        Some(Self {
            id: fields.number("id")?,
            phase: Phase::parse(fields.text("phase")?)?,
            done: fields.number("done")?,
            total: fields.number("total")?,
        })
    }
}

/// The state of the board's own clearing of VRAM, after the driver has waited for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Clearing {
    /// The register in which the board says that it has cleared its memory.
    pub flag: Signal,
    /// The status of the firmware's scrubber.
    pub scrubber: Signal,
}

/// An attempt to overwrite VRAM.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Attempt {
    /// The method that was tried.
    pub method: Method,
    /// How the attempt has ended.
    pub outcome: AttemptOutcome,
    /// How long the writing took, if the attempt succeeded.
    pub time: Option<Duration>,
    /// The error, if a write failed.
    pub errno: Option<i32>,
}

impl Attempt {
    fn parse(line: &str) -> Option<Self> {
        let mut words = line.split(' ');
        let mut attempt = Self {
            method: Method::parse(words.next()?)?,
            outcome: AttemptOutcome::parse(words.next()?)?,
            time: None,
            errno: None,
        };
        match attempt.outcome {
            AttemptOutcome::Done => {
                attempt.time = Some(Duration::from_micros(words.next()?.parse().ok()?));
            }
            AttemptOutcome::Failed => attempt.errno = Some(words.next()?.parse().ok()?),
            _ => {}
        }
        Some(attempt)
    }
}

/// The contents of `wipe_report` in sysfs: what one request has done and seen.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Report {
    /// The id of the request.
    pub id: u64,
    /// How the request has ended.
    pub outcome: Outcome,
    /// The phase in which it has ended.
    pub phase: Phase,
    /// The error, if the outcome is [`Outcome::Failed`].
    pub errno: Option<i32>,
    /// The size of VRAM in bytes, or 0 if the wipe ended before it learned the size.
    pub vram_size: u64,
    /// The size of the free VRAM in which markers were planted.
    pub covered: u64,
    /// What the firmware said about retired pages.
    pub retired_pages: RetiredPages,
    /// The state of the board's own clearing before the markers were planted.
    pub before: Clearing,
    /// The state of that clearing after the reset.
    pub after: Clearing,
    /// The attempts to overwrite VRAM, in order.
    pub attempts: Vec<Attempt>,
    /// How the reset has ended, if the firmware booted afterwards.
    pub reset: Option<ResetOutcome>,
    /// The reset's name in `reset_method`.
    pub reset_method: Option<String>,
    /// How many markers were looked for after the reset.
    pub markers: u64,
    /// How many of them were still there.
    pub survived: u64,
    /// How many addresses held neither their marker nor zero.
    pub changed: u64,
    /// The addresses between which markers have survived.
    pub ranges: Vec<RangeInclusive<u64>>,
}

impl Report {
    /// Parses the contents of `wipe_report`. It returns `None` if they are malformed.
    pub fn parse(text: &[u8]) -> Option<Self> {
        let fields = Fields::new(text);
        let clearing = |when| {
            Some(Clearing {
                flag: Signal::parse(fields.text(&format!("clear_flag_{when}"))?)?,
                scrubber: Signal::parse(fields.text(&format!("scrubber_{when}"))?)?,
            })
        };
        Some(Self {
            id: fields.number("id")?,
            outcome: Outcome::parse(fields.text("outcome")?)?,
            phase: Phase::parse(fields.text("phase")?)?,
            errno: fields.text("errno").and_then(|text| text.parse().ok()),
            vram_size: fields.number("vram_size")?,
            covered: fields.number("covered")?,
            retired_pages: RetiredPages::parse(fields.text("retired_pages")?)?,
            before: clearing("before")?,
            after: clearing("after")?,
            attempts: (fields.all("overwrite").map(Attempt::parse)).collect::<Option<_>>()?,
            reset: fields.text("reset").and_then(ResetOutcome::parse),
            reset_method: fields.text("reset_method").map(String::from),
            markers: fields.number("markers")?,
            survived: fields.number("survived")?,
            changed: fields.number("changed")?,
            ranges: fields.ranges()?,
        })
    }

    /// Returns the attempt after which every marker had gone, if there was one.
    pub fn overwrite(&self) -> Option<&Attempt> {
        (self.attempts.iter()).find(|attempt| attempt.outcome == AttemptOutcome::Done)
    }
}
