// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Wiping a GPU's VRAM.
//!
//! [`Gpu::request_wipe`] has the driver carry out one [`Request`], and returns its [`Report`]. The
//! driver only reports what it saw. [`Gpu::last_wipe`] gives a verdict on the last request instead.

mod fields;
mod report;

pub use report::{
    Attempt, AttemptOutcome, Clearing, Method, Outcome, Phase, Progress, Report, RetiredPages,
    Signal,
};

use crate::{Gpu, WipeResult};
use fields::Fields;
use std::hash::{BuildHasher, RandomState};
use std::{fmt, io, ops::RangeInclusive};

/// What the driver is to do in one wipe. It displays as the line for `wipe_request` in sysfs.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Request {
    /// The number that identifies the request's progress and report. It must not be 0.
    pub id: u64,
    /// The methods to try, in order, until one has overwritten VRAM.
    pub overwrite: Vec<Method>,
    /// The ranges to sample densely, of which there may be [`Self::MAX_SUSPECTS`].
    pub suspects: Vec<RangeInclusive<u64>>,
    /// If set, the driver only tries the methods on this many bytes, and does not reset the GPU.
    pub sample: Option<u64>,
}

impl Request {
    /// The most suspect ranges that the driver accepts.
    pub const MAX_SUSPECTS: usize = 32;
}

impl Default for Request {
    /// Returns a request with a random id, which overwrites nothing.
    fn default() -> Self {
        Self {
            id: RandomState::new().hash_one(()).max(1),
            overwrite: Vec::new(),
            suspects: Vec::new(),
            sample: None,
        }
    }
}

impl fmt::Display for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "id={}", self.id)?;
        for method in &self.overwrite {
            write!(f, " overwrite={method}")?;
        }
        for range in &self.suspects {
            write!(f, " suspect={:#x}-{:#x}", range.start(), range.end())?;
        }
        self.sample.map_or(Ok(()), |len| write!(f, " sample={len}"))
    }
}

/// The verdict on a wipe, as in `last_wipe` in sysfs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wipe {
    /// The conclusion.
    pub result: WipeResult,
    /// How many markers were looked for after the reset.
    pub markers: u64,
    /// How many of them were still there.
    pub survived: u64,
    /// How many addresses held neither their marker nor zero.
    pub changed: u64,
    /// The addresses in VRAM between which markers have survived.
    pub ranges: Vec<RangeInclusive<u64>>,
    /// Why the result is unknown.
    pub cause: Option<String>,
    /// The report on which the verdict rests. [`Gpu::last_wipe`] leaves it out.
    pub report: Option<Report>,
}

impl Wipe {
    /// Returns a wipe that has come to no result.
    pub fn unknown(cause: impl Into<String>) -> Self {
        Self {
            result: WipeResult::Unknown,
            markers: 0,
            survived: 0,
            changed: 0,
            ranges: Vec::new(),
            cause: Some(cause.into()),
            report: None,
        }
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let fields = Fields::new(text);
        let count = |key| fields.text(key).map_or(Some(0), |_| fields.number(key));
        let wipe = Self {
            result: WipeResult::parse(fields.text("result")?)?,
            markers: count("markers")?,
            survived: count("survived")?,
            changed: count("changed")?,
            ranges: fields.ranges()?,
            cause: fields.text("cause").map(String::from),
            report: None,
        };
        // After an overwrite, the board is free to put a pattern of its own into the memory.
        let is_explained = wipe.changed == 0 || fields.text("overwritten").is_some();
        let is_clean = wipe.markers > 0 && wipe.survived == 0 && is_explained;
        (wipe.result != WipeResult::Cleared || is_clean).then_some(wipe)
    }
}

impl Gpu {
    fn wipe_file<T>(&self, name: &str, parse: fn(&[u8]) -> Option<T>) -> io::Result<T> {
        let malformed =
            || io::Error::new(io::ErrorKind::InvalidData, format!("{name} is malformed"));
        parse(&self.read_bytes(&format!("nvgsp/{name}"))?).ok_or_else(malformed)
    }

    /// Has the driver carry out `request`, and returns the report. This destroys the contents of
    /// VRAM, and may take minutes. Killing the process cancels the wipe.
    ///
    /// # Errors
    ///
    /// The function fails if the driver refuses the request or is unbound meanwhile, or if a later
    /// request has already replaced the report.
    pub fn request_wipe(&self, request: &Request) -> io::Result<Report> {
        self.write("nvgsp/wipe_request", &request.to_string())?;
        let report = self.wipe_file("wipe_report", Report::parse)?;
        match report.id == request.id {
            true => Ok(report),
            false => Err(io::Error::other("another wipe has replaced the report")),
        }
    }

    /// Returns how far the running wipe has come. It fails with `ENODATA` if there is none.
    pub fn wipe_progress(&self) -> io::Result<Progress> {
        self.wipe_file("wipe_progress", Progress::parse)
    }

    /// Returns the driver's verdict on the last wipe since the probe.
    pub fn last_wipe(&self) -> io::Result<Wipe> {
        self.wipe_file("last_wipe", Wipe::parse)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn cleared_needs_its_evidence() {
        let text = b"result: not-cleared\nmarkers: 9\nsurvived: 2\nrange: 0x10-0x1f\n";
        assert_eq!(Wipe::parse(text).unwrap().ranges, [0x10..=0x1f]);
        assert!(Wipe::parse(b"result: cleared\nmarkers: 9\n").is_some());
        let text = b"result: cleared\nmarkers: 9\nchanged: 9\noverwritten: fill\n";
        assert!(Wipe::parse(text).is_some());
        for text in [
            "",
            "result: cleared\n",
            "result: cleared\nmarkers: 9\nsurvived: 1\n",
            "result: cleared\nmarkers: 9\nchanged: 1\n",
            "result: cleared\nmarkers: -9\n",
            "result: not-cleared\nrange: 0x10\n",
            "result: not-cleared\nrange: 0x10-0xf\n",
        ] {
            assert_eq!(Wipe::parse(text.as_bytes()), None, "{text}");
        }
    }

    #[test]
    fn each_request_has_an_id_of_its_own() {
        assert_ne!(Request::default().id, Request::default().id);
    }
}
