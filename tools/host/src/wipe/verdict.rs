// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Judges the driver's report on a wipe, and puts the verdict into words.

use nvgsp::wipe::{Attempt, AttemptOutcome, Method, Outcome, Phase, Report};
use nvgsp::{ResetOutcome, Wipe, WipeResult};
use std::io;

/// Returns what the wipe does in `phase`, as a phrase such as "planting markers".
pub fn activity(phase: Phase) -> &'static str {
    match phase {
        Phase::Map => "asking which VRAM is free",
        Phase::Wait => "waiting for the board to clear its memory",
        Phase::Plant => "planting markers",
        Phase::Evict => "writing the L2 cache back",
        Phase::Confirm => "reading the markers back",
        Phase::Bar1 => "overwriting VRAM through BAR1",
        Phase::Fill => "overwriting VRAM with the firmware's fill",
        Phase::Verify => "checking the overwrite",
        Phase::Reset => "resetting the GPU",
        _ => "looking for the markers",
    }
}

fn error_text(errno: Option<i32>) -> String {
    errno.map_or("no error was given".into(), |errno| {
        io::Error::from_raw_os_error(errno).to_string()
    })
}

/// Returns how an attempt to overwrite VRAM has ended, as a clause.
pub fn describe_attempt(attempt: &Attempt) -> String {
    let subject = match attempt.method {
        Method::Bar1 => "BAR1",
        _ => "the firmware's fill",
    };
    let predicate = match (attempt.outcome, attempt.method) {
        (AttemptOutcome::Done, _) => "works",
        (AttemptOutcome::TooSmall, _) => "is smaller than VRAM",
        (AttemptOutcome::Unsupported, Method::Bar1) => "does not enter physical mode",
        (AttemptOutcome::Unsupported, _) => "is not supported on this board",
        (AttemptOutcome::Unreachable, _) => "does not reach VRAM",
        (AttemptOutcome::Ineffective, _) => "reported success but left data in VRAM",
        _ => return format!("{subject} failed: {}", error_text(attempt.errno)),
    };
    format!("{subject} {predicate}")
}

/// Returns why the wipe has not come to its end, or `None` if it has.
pub fn describe_stop(report: &Report) -> Option<String> {
    let during = activity(report.phase);
    Some(match report.outcome {
        Outcome::Complete => return None,
        Outcome::NotRunning => "the firmware keeps failing".into(),
        Outcome::RepairPending => "a faulty row or page is still in use after a reset".into(),
        Outcome::BadMap => "the firmware's list of free VRAM is empty or out of bounds".into(),
        Outcome::MapChanged => {
            "each boot changes which VRAM may be touched, or the ECC mode".into()
        }
        Outcome::NotPlanted => "the markers did not reach the memory".into(),
        Outcome::WindowDead => "the window onto VRAM does not work".into(),
        Outcome::NoReset => {
            let reason = report.reset.and_then(ResetOutcome::reason);
            format!(
                "the GPU was not reset: {}",
                reason.unwrap_or("the driver gave no reason")
            )
        }
        Outcome::NoBoot => "the GPU has not come back from its reset".into(),
        Outcome::Killed => format!("the wipe was killed while {during}"),
        Outcome::Suspended => format!("the system went to sleep while the wipe was {during}"),
        Outcome::Crashed => format!("the firmware failed while the wipe was {during}"),
        Outcome::Interrupted => format!(
            "a bus error, an unbind or another reset interrupted the wipe while it was {during}"
        ),
        _ => format!(
            "the wipe failed while {during}: {}",
            error_text(report.errno)
        ),
    })
}

/// Returns why VRAM was not overwritten, if each method was tried and none worked.
fn describe_failed_overwrite(report: &Report) -> Option<String> {
    let reasons: Vec<_> = report.attempts.iter().map(describe_attempt).collect();
    (!reasons.is_empty() && report.overwrite().is_none())
        .then(|| format!("VRAM was not overwritten: {}", reasons.join(", and ")))
}

/// Returns why the report does not show that VRAM was cleared, apart from any survivors.
fn doubt(report: &Report, overwrite: bool) -> Option<String> {
    if let Some(cause) = describe_stop(report).or_else(|| describe_failed_overwrite(report)) {
        return Some(cause);
    }
    let is_verified = report.reset == Some(ResetOutcome::Done);
    let cause = match report.overwrite() {
        _ if report.markers == 0 || report.covered == 0 => "no marker was looked for",
        // The markers had gone before the reset, so they cannot show that it took place.
        Some(_) if !is_verified => "VRAM was overwritten, but the reset could not be verified",
        // The data has gone, whatever the board has put into the memory since.
        Some(_) => return None,
        None if overwrite => "VRAM was not overwritten",
        None if report.changed > 0 => "some places hold neither their marker nor zero",
        None => return None,
    };
    Some(cause.into())
}

/// Judges `report`. `overwrite` says whether an overwrite was asked for.
pub(super) fn judge(report: Report, overwrite: bool) -> Wipe {
    let mut wipe = Wipe::unknown("");
    (wipe.result, wipe.cause) = match (report.survived, doubt(&report, overwrite)) {
        (0, None) => (WipeResult::Cleared, None),
        (0, cause) => (WipeResult::Unknown, cause),
        // A survivor outweighs any doubt.
        _ => (WipeResult::NotCleared, describe_failed_overwrite(&report)),
    };
    (wipe.markers, wipe.survived, wipe.changed) = (report.markers, report.survived, report.changed);
    wipe.ranges = report.ranges.clone();
    wipe.report = Some(report);
    wipe
}

/// Returns the result and its grounds, on one line.
pub fn summary(wipe: &Wipe) -> String {
    let Wipe { markers, .. } = wipe;
    let overwrite = wipe.report.as_ref().and_then(Report::overwrite);
    let grounds = match (wipe.result, overwrite.map(|attempt| attempt.method)) {
        (WipeResult::Cleared, None) => format!("all {markers} markers read zero after the reset"),
        (WipeResult::Cleared, Some(method)) => format!(
            "VRAM was overwritten {}, and all {markers} markers read zero before the reset",
            match method {
                Method::Bar1 => "through BAR1",
                _ => "with the firmware's fill",
            }
        ),
        (WipeResult::NotCleared, _) => {
            let ranges = wipe.ranges.iter();
            let ranges = ranges.map(|range| format!("{:#x}-{:#x}", range.start(), range.end()));
            let cause = wipe.cause.as_ref().map(|cause| format!("; {cause}"));
            format!(
                "{} of {markers} markers have survived the reset, in {}{}",
                wipe.survived,
                ranges.collect::<Vec<_>>().join(", "),
                cause.unwrap_or_default()
            )
        }
        _ => wipe.cause.clone().unwrap_or_default(),
    };
    format!("{}: {grounds}", wipe.result)
}

#[cfg(test)]
mod tests {
    use super::*;

    const CLEAN: &str = "id: 1\noutcome: complete\nphase: evict\nvram_size: 4096\ncovered: 2048\n\
        retired_pages: listed\nclear_flag_before: done\nscrubber_before: busy\n\
        clear_flag_after: unsupported\nscrubber_after: busy\nreset: done\nmarkers: 9\n\
        survived: 0\nchanged: 0\n";

    /// Judges a clean report in which `lines` take precedence.
    fn verdict(lines: &str, overwrite: bool) -> String {
        let report = Report::parse(format!("{lines}\n{CLEAN}").as_bytes());
        summary(&judge(report.unwrap(), overwrite))
    }

    #[test]
    fn cleared_needs_every_piece_of_evidence() {
        let filled = "overwrite: bar1 too-small\noverwrite: fill done 7";
        for (lines, overwrite, expected) in [
            ("", false, "cleared: all 9"),
            ("reset: unverified", false, "cleared: all 9"),
            ("markers: 0", false, "unknown: no marker"),
            ("covered: 0", false, "unknown: no marker"),
            ("changed: 1", false, "unknown: some places"),
            ("survived: 1\noutcome: map-changed", false, "not-cleared"),
            ("", true, "unknown: VRAM was not overwritten"),
            ("overwrite: fill ineffective", true, "unknown: VRAM was not"),
            (filled, true, "cleared: VRAM was overwritten with the"),
            (&format!("{filled}\nchanged: 9"), true, "cleared"),
            (&format!("{filled}\nsurvived: 1"), true, "not-cleared"),
            (&format!("{filled}\nreset: unverified"), true, "unknown"),
        ] {
            let found = verdict(lines, overwrite);
            assert!(found.starts_with(expected), "{lines}: {found}");
        }
        for outcome in Outcome::ALL.iter().filter(|&&o| o != Outcome::Complete) {
            let found = verdict(&format!("outcome: {outcome}\n{filled}"), true);
            assert!(found.starts_with("unknown: "), "{outcome}: {found}");
        }
    }
}
