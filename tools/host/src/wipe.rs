// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Wiping a GPU that nvgsp holds: the requests to the driver, and their repetition.

mod verdict;

pub use verdict::{activity, describe_attempt, describe_stop, summary};

use crate::failure::{Failure, Kind, Result};
use nvgsp::wipe::{Method, Outcome, Progress, Report, Request};
use nvgsp::{Gpu, ResetOutcome, State, Wipe, WipeResult};
use std::io::{self, ErrorKind};
use std::ops::RangeInclusive;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::{thread, time::Duration};

/// How many requests a wipe may take. One can bring back a failed firmware or complete a repair,
/// and the next can meet a new map of VRAM.
const ROUNDS: usize = 3;
const PROGRESS_INTERVAL: Duration = Duration::from_millis(250);

/// A function that shows how far a wipe has come.
pub type ShowProgress<'a> = &'a (dyn Fn(&Progress) + Sync);

/// How to wipe a GPU.
#[derive(Clone, Copy, Default)]
pub struct Options<'a> {
    /// Whether to write zeros over all free VRAM before the reset.
    pub overwrite: bool,
    /// The ranges in which markers have survived earlier wipes. They are sampled densely.
    pub suspects: &'a [RangeInclusive<u64>],
    /// This is called a few times a second while the driver is at work.
    pub progress: Option<ShowProgress<'a>>,
}

/// Returns the exit code of a result, unless that is 0.
pub fn kind(wipe: &Wipe) -> Option<Kind> {
    match wipe.result {
        WipeResult::Cleared => None,
        WipeResult::NotCleared => Some(Kind::NotCleared),
        _ => Some(Kind::Unhealthy),
    }
}

/// Returns whether the driver that holds `gpu` can overwrite its VRAM in this run.
pub fn can_overwrite(gpu: &Gpu) -> bool {
    gpu.remote().is_none_or(|vm| vm.can_overwrite())
}

/// Returns ranges in ascending order that include all of `ranges`, and that fit into one request.
///
/// Ranges that overlap are joined, and so are the closest ones for as long as there are too many.
pub fn merge_suspects(ranges: &[RangeInclusive<u64>]) -> Vec<RangeInclusive<u64>> {
    let mut ranges = ranges.to_vec();
    ranges.retain(|range| !range.is_empty());
    ranges.sort_by_key(|range| *range.start());
    loop {
        let gaps = ranges
            .windows(2)
            .map(|pair| pair[1].start().saturating_sub(*pair[0].end()));
        match gaps.enumerate().min_by_key(|&(_, gap)| gap) {
            Some((index, gap)) if gap <= 1 || ranges.len() > Request::MAX_SUSPECTS => {
                let (next, range) = (ranges.remove(index + 1), &mut ranges[index]);
                *range = *range.start()..=*range.end().max(next.end());
            }
            _ => return ranges,
        }
    }
}

/// Sends one request, and reports its progress from another thread.
fn request(gpu: &Gpu, options: &Options<'_>) -> io::Result<Report> {
    let mut request = Request::default();
    request.suspects = merge_suspects(options.suspects);
    if options.overwrite {
        request.overwrite = vec![Method::Bar1, Method::Fill];
    }
    let Some(show) = options.progress else {
        return gpu.request_wipe(&request);
    };
    let id = request.id;
    thread::scope(|scope| {
        // Dropping the sender at the end of this closure stops the thread.
        let (_sender, ended) = mpsc::channel::<()>();
        // If there is no thread to be had, the wipe goes on without showing its progress.
        let _ = thread::Builder::new().spawn_scoped(scope, move || {
            while ended.recv_timeout(PROGRESS_INTERVAL) == Err(RecvTimeoutError::Timeout) {
                let progress = gpu.wipe_progress().ok();
                progress
                    .iter()
                    .filter(|progress| progress.id == id)
                    .for_each(show);
            }
        });
        gpu.request_wipe(&request)
    })
}

/// Returns whether the request's own reset may have removed what stopped the request.
fn is_worth_repeating(report: &Report) -> bool {
    use Outcome::{MapChanged, NotRunning, RepairPending};
    report.survived == 0 && matches!(report.outcome, NotRunning | RepairPending | MapChanged)
}

/// Explains why the driver gave no report.
fn explain(gpu: &Gpu, error: &io::Error) -> Result<Wipe> {
    if let ErrorKind::PermissionDenied | ErrorKind::ReadOnlyFilesystem = error.kind() {
        return Err(Failure::io("write", &gpu.path("nvgsp/wipe_request"), error));
    }
    let helper_failure = gpu.remote().and_then(|vm| vm.failure(gpu.address()));
    Ok(Wipe::unknown(helper_failure.unwrap_or_else(
        || match gpu.state() {
            Ok(_) => format!("the wipe failed: {error}"),
            Err(_) => "nvgsp no longer holds the GPU".into(),
        },
    )))
}

/// Wipes the GPU, and judges the result. Anything that prevents a verdict makes it `unknown`.
///
/// # Errors
///
/// The function fails only if the caller is not allowed to wipe the GPU.
pub fn run(gpu: &Gpu, options: &Options<'_>) -> Result<Wipe> {
    let is_missing = |error: io::Error| error.kind() == ErrorKind::NotFound;
    if gpu.wipe_progress().is_err_and(is_missing) && gpu.state().is_ok() {
        return Ok(Wipe::unknown(
            "the loaded nvgsp is older than gspctl; reload the module",
        ));
    }
    if options.overwrite && !can_overwrite(gpu) {
        return Ok(Wipe::unknown(
            "the helper VM was started without the access to BAR1 that an overwrite needs",
        ));
    }

    let mut rounds = 1..ROUNDS;
    let mut report = loop {
        match request(gpu, options) {
            Ok(report) if is_worth_repeating(&report) && rounds.next().is_some() => {}
            Ok(report) => break report,
            Err(error) => return explain(gpu, &error),
        }
    };
    if gpu.remote().is_some() && report.reset.is_some() {
        // The host chooses how a GPU in the helper VM is reset.
        report.reset_method = gpu.last_reset_method().ok();
    }
    // vfio-pci tells the helper VM that every reset has worked, even if the host has no method.
    let unavailable = ResetOutcome::Unavailable;
    if gpu.remote().is_some() && gpu.last_reset().ok() == Some(unavailable) {
        (report.outcome, report.reset) = (Outcome::NoReset, Some(unavailable));
        (report.markers, report.survived, report.changed) = (0, 0, 0);
        report.ranges.clear();
    }

    let has_crashed = report.outcome == Outcome::Crashed;
    let mut wipe = verdict::judge(report, options.overwrite);
    let is_down = matches!(gpu.state(), Ok(State::Failed | State::Gone));
    if let Some(cause) = wipe.cause.as_mut().filter(|_| has_crashed || is_down) {
        cause.extend(gpu.last_error().map(|error| format!(": {error}")));
    }
    Ok(wipe)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn merging_suspects_loses_no_address() {
        let overlapping = [20..=23, 0..=100, 101..=104, 200..=203, 50..=53];
        assert_eq!(merge_suspects(&overlapping), [0..=104, 200..=203]);

        let many: Vec<_> = (1..100).map(|n| n * n * 16..=n * n * 16 + 3).collect();
        let merged = merge_suspects(&many);
        assert_eq!(merged.len(), Request::MAX_SUSPECTS);
        assert_eq!(merged.last(), many.last());
        for range in &many {
            let holds =
                |m: &RangeInclusive<u64>| m.contains(range.start()) && m.contains(range.end());
            assert!(merged.iter().any(holds), "{range:?}");
        }
    }
}
