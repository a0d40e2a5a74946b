// SPDX-License-Identifier: GPL-2.0

//! Tries each way to overwrite VRAM on a small part of it.

use anyhow::{Context, Result};
use nvgsp::wipe::{Attempt, AttemptOutcome, Method, Report, Request};
use nvgsp_host::wipe::{describe_attempt, describe_stop};
use serde_json::{json, Value};

/// A method gets a few pages first. Only if that works does it get enough to show its speed.
const SIZES: [u64; 2] = [16 << 10, 32 << 20];

/// The driver's report on the last sample that one method was given.
pub(super) struct Sample {
    pub(super) method: Method,
    report: Report,
}

impl Sample {
    /// Tries `method`. `send` writes a request to the driver, and returns the text of its report.
    pub(super) fn take(method: Method, send: impl Fn(&Request) -> Result<String>) -> Result<Self> {
        let try_size = |size| {
            let mut request = Request::default();
            (request.overwrite, request.sample) = (vec![method], Some(size));
            let report = Report::parse(send(&request)?.as_bytes());
            let report = report.filter(|report| report.id == request.id);
            report.context("the driver's report on the overwrite is malformed")
        };
        let mut report = try_size(SIZES[0])?;
        if report.overwrite().is_some() {
            report = try_size(SIZES[1])?;
        }
        Ok(Self { method, report })
    }

    fn attempt(&self) -> Option<&Attempt> {
        self.report.attempts.first()
    }

    /// Returns whether the method works, or `None` if the sample does not tell.
    pub(super) fn works(&self) -> Option<bool> {
        match self.attempt().map(|attempt| attempt.outcome) {
            Some(AttemptOutcome::TooSmall) => None,
            Some(outcome) => Some(outcome == AttemptOutcome::Done),
            // A method that stops the firmware or the GPU does not work either.
            None => (self.report.phase.name() == self.method.name()).then_some(false),
        }
    }

    fn mib_per_second(&self) -> Option<f64> {
        let seconds = self.attempt()?.time?.as_secs_f64();
        Some((self.report.covered as f64 / f64::from(1 << 20) / seconds).round())
    }

    /// Returns what happened, as a clause.
    pub(super) fn describe(&self) -> String {
        let stop = || {
            format!(
                "{}: {}",
                self.method,
                describe_stop(&self.report).unwrap_or_default()
            )
        };
        let speed = self
            .mib_per_second()
            .map(|rate| format!(" at {rate} MiB/s"));
        self.attempt().map_or_else(stop, describe_attempt) + &speed.unwrap_or_default()
    }

    pub(super) fn json(&self) -> Value {
        json!({
            "method": self.method.name(),
            "works": self.works(),
            "note": self.describe(),
            "bytes": self.report.covered,
            "mib_per_second": self.mib_per_second(),
        })
    }
}
