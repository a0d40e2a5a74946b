// SPDX-License-Identifier: GPL-2.0

//! Derives the simple result that the older sysfs files `wipe` and `last_wipe` return.
//!
//! Programs that use `wipe_request` interpret the report themselves, and nothing else in the driver
//! depends on this file.

use kernel::prelude::*;

use super::{markers::Tally, request::Method, Report, Stop};
use crate::sys::text::Cursor;

/// The contents of `last_wipe`.
#[derive(Clone, Copy)]
pub(crate) struct Summary {
    tally: Tally,
    overwritten: Option<Method>,
    /// Why the wipe cannot show that VRAM was cleared, even if no marker survived.
    cause: Option<&'static str>,
    /// Whether a second wipe may succeed, because this wipe's reset may have removed the cause.
    pub(crate) is_worth_repeating: bool,
}

const UNFINISHED: &str = "the wipe has not come to its end";

fn cause(report: &Report) -> Option<&'static str> {
    Some(match (report.stop, report.overwritten()) {
        (None, None) if report.attempts[0].is_some() => "VRAM could not be overwritten",
        (None, None) if report.tally.is_all_zero() => return None,
        (None, None) => "some places hold neither their marker nor zero",
        (None, Some(_)) => match report.reset {
            Some(reset) if reset.is_verified() => return None,
            _ => "the reset could not be verified",
        },
        (Some(Stop::NotRunning | Stop::Crashed), _) => "the firmware has failed",
        (Some(Stop::RepairPending), _) => "a faulty row or page is still in use",
        (Some(Stop::BadMap), _) => "the firmware's list of free VRAM is empty or out of bounds",
        (Some(Stop::MapChanged), _) => {
            "the boot changed which VRAM may be touched, or the ECC mode"
        }
        (Some(Stop::NotPlanted), _) => "the markers did not reach the memory",
        (Some(Stop::WindowDead), _) => "the window onto VRAM does not work",
        (Some(Stop::NoReset), _) => "the GPU was not reset",
        (Some(Stop::NoBoot), _) => "the GPU has not come back",
        (Some(Stop::Killed | Stop::Suspended | Stop::Interrupted), _) => UNFINISHED,
        (Some(Stop::Failed(_)), _) => "a step of the wipe failed; wipe_report says which",
    })
}

impl Summary {
    /// Returns the summary of a wipe that is under way.
    pub(crate) fn unfinished() -> Self {
        Self {
            tally: Tally::default(),
            overwritten: None,
            cause: Some(UNFINISHED),
            is_worth_repeating: false,
        }
    }

    pub(crate) fn of(report: &Report) -> Self {
        use Stop::{MapChanged, NotRunning, RepairPending};
        let is_passing = matches!(report.stop, Some(NotRunning | RepairPending | MapChanged));
        Self {
            tally: report.tally,
            overwritten: report.overwritten(),
            cause: cause(report),
            is_worth_repeating: is_passing && report.tally.survived == 0,
        }
    }

    /// Returns the result's name, and what a write to `wipe` returns.
    pub(crate) fn result(&self) -> (&'static str, Result) {
        match (self.tally.survived, self.cause) {
            (0, None) => ("cleared", Ok(())),
            (0, Some(_)) => ("unknown", Err(EIO)),
            _ => ("not-cleared", Err(ENOTEMPTY)),
        }
    }

    pub(crate) fn show(&self, out: &mut Cursor<'_>) {
        writeln!(out, "result: {}", self.result().0);
        self.tally.show(out);
        if let Some(method) = self.overwritten {
            writeln!(out, "overwritten: {}", method.name());
        }
        if let (0, Some(cause)) = (self.tally.survived, self.cause) {
            writeln!(out, "cause: {cause}");
        }
    }
}
