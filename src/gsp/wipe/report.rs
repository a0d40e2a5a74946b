// SPDX-License-Identifier: GPL-2.0

//! The progress and the report of a wipe. They hold counts, addresses and outcomes, but never a
//! word that was read from VRAM. Documentation/ABI/testing/sysfs-driver-nvgsp describes each line.

use kernel::prelude::*;

use super::{
    clearing::{Clearing, Signal},
    markers::Tally,
    overwrite::Attempt,
    request::Method,
};
use crate::{gpu::reset::Reset, gsp::rm::vram::RetiredPages, sys::text::Cursor};

/// What a wipe is doing.
#[derive(Clone, Copy, Default)]
pub(crate) enum Phase {
    /// The wipe waits for a boot, or asks the firmware which VRAM is free.
    #[default]
    Map,
    Wait,
    Plant,
    Evict,
    /// The wipe reads the markers back after writing them.
    Confirm,
    Overwrite(Method),
    /// The wipe reads the markers' addresses after the overwrite.
    Verify,
    Reset,
    /// The wipe reads the markers' addresses after the reset.
    Read,
}

impl Phase {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Map => "map",
            Self::Wait => "wait",
            Self::Plant => "plant",
            Self::Evict => "evict",
            Self::Confirm => "confirm",
            Self::Overwrite(method) => method.name(),
            Self::Verify => "verify",
            Self::Reset => "reset",
            Self::Read => "read",
        }
    }
}

/// The progress of the running wipe.
#[derive(Clone, Copy, Default)]
pub(crate) struct Progress {
    pub(crate) id: u64,
    pub(crate) phase: Phase,
    pub(crate) done: u64,
    pub(crate) total: u64,
}

impl Progress {
    pub(crate) fn show(&self, out: &mut Cursor<'_>) {
        writeln!(out, "id: {}", self.id);
        writeln!(out, "phase: {}", self.phase.name());
        writeln!(out, "done: {}", self.done);
        writeln!(out, "total: {}", self.total);
    }
}

/// The reason why a wipe stopped before it was complete.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stop {
    /// The firmware had failed before the wipe began.
    NotRunning,
    /// A faulty row or page is still in use.
    RepairPending,
    /// The firmware lists no free VRAM, or some beyond the end of VRAM.
    BadMap,
    /// The free VRAM or the ECC mode is different after the reset.
    MapChanged,
    /// The markers could not be read back.
    NotPlanted,
    /// The VRAM window in BAR0 reads zeros, but a test shows that it does not reach the memory.
    WindowDead,
    NoReset,
    NoBoot,
    /// The task that requested the wipe has received a fatal signal.
    Killed,
    /// The system is going to sleep.
    Suspended,
    /// The firmware has failed during the wipe.
    Crashed,
    /// The GPU has had a bus error, or someone else has reset or unbound it.
    Interrupted,
    Failed(Error),
}

impl From<Error> for Stop {
    fn from(err: Error) -> Self {
        Self::Failed(err)
    }
}

impl Stop {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::NotRunning => "not-running",
            Self::RepairPending => "repair-pending",
            Self::BadMap => "bad-map",
            Self::MapChanged => "map-changed",
            Self::NotPlanted => "not-planted",
            Self::WindowDead => "window-dead",
            Self::NoReset => "no-reset",
            Self::NoBoot => "no-boot",
            Self::Killed => "killed",
            Self::Suspended => "suspended",
            Self::Crashed => "crashed",
            Self::Interrupted => "interrupted",
            Self::Failed(_) => "failed",
        }
    }
}

/// The report of one wipe: the steps that it took, and what it found.
#[derive(Clone, Copy, Default)]
pub(crate) struct Report {
    pub(super) id: u64,
    pub(super) stop: Option<Stop>,
    /// The phase in which the wipe has ended.
    pub(super) phase: Phase,
    pub(super) vram_size: u64,
    /// The size of the free VRAM in which markers were planted.
    pub(super) covered: u64,
    pub(super) retired_pages: RetiredPages,
    /// The state of the board's own clearing before the markers were planted.
    pub(super) before: Clearing,
    /// The state of the board's own clearing after the reset.
    pub(super) after: Clearing,
    pub(super) attempts: [Option<(Method, Attempt)>; Method::ALL.len()],
    pub(super) has_asked_for_reset: bool,
    pub(super) reset: Option<Reset>,
    /// What was found at the markers' addresses after the reset.
    pub(super) tally: Tally,
}

fn signal_name(signal: Signal) -> &'static str {
    match signal {
        Signal::NotAsked => "not-asked",
        Signal::Done => "done",
        Signal::Busy => "busy",
        Signal::Unsupported => "unsupported",
    }
}

impl Report {
    /// Returns the method that has overwritten VRAM, if one has.
    pub(super) fn overwritten(&self) -> Option<Method> {
        let (method, attempt) = self.attempts.iter().flatten().last()?;
        matches!(attempt, Attempt::Done(_)).then_some(*method)
    }

    pub(crate) fn show(&self, out: &mut Cursor<'_>) {
        writeln!(out, "id: {}", self.id);
        writeln!(out, "outcome: {}", self.stop.map_or("complete", Stop::name));
        writeln!(out, "phase: {}", self.phase.name());
        if let Some(Stop::Failed(err)) = self.stop {
            writeln!(out, "errno: {}", -err.to_errno());
        }
        writeln!(out, "vram_size: {}", self.vram_size);
        writeln!(out, "covered: {}", self.covered);
        let retired_pages = match self.retired_pages {
            RetiredPages::NotAsked => "not-asked",
            RetiredPages::Listed => "listed",
            RetiredPages::Refused => "refused",
        };
        writeln!(out, "retired_pages: {retired_pages}");
        for (when, clearing) in [("before", self.before), ("after", self.after)] {
            writeln!(out, "clear_flag_{when}: {}", signal_name(clearing.flag));
            writeln!(out, "scrubber_{when}: {}", signal_name(clearing.scrubber));
        }
        for (method, attempt) in self.attempts.iter().flatten() {
            write!(out, "overwrite: {} ", method.name());
            match attempt {
                Attempt::Done(time) => writeln!(out, "done {}", time.as_micros_ceil()),
                Attempt::TooSmall => writeln!(out, "too-small"),
                Attempt::Unsupported => writeln!(out, "unsupported"),
                Attempt::Unreachable => writeln!(out, "unreachable"),
                Attempt::Ineffective => writeln!(out, "ineffective"),
                Attempt::Failed(err) => writeln!(out, "failed {}", -err.to_errno()),
            }
        }
        if let Some(reset) = self.reset {
            writeln!(out, "reset: {}", reset.outcome.name());
            if let Some(method) = reset.method {
                writeln!(out, "reset_method: {}", method.name());
            }
        }
        self.tally.show(out);
    }
}
