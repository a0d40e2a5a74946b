// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What the driver's last wipe has found.

use crate::{bytes, Gpu, WipeResult};
use std::{io, ops::RangeInclusive};

/// The contents of `last_wipe` in sysfs.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Wipe {
    /// The conclusion.
    pub result: WipeResult,
    /// How many markers were looked for after the reset.
    pub markers: u64,
    /// How many of them were still there.
    pub survived: u64,
    /// How many places held neither their marker nor zero.
    pub changed: u64,
    /// The addresses in VRAM between which markers have survived.
    pub ranges: Vec<RangeInclusive<u64>>,
    /// Why the result is unknown.
    pub cause: Option<String>,
}

impl Wipe {
    /// One that has come to no result.
    pub fn unknown(cause: impl Into<String>) -> Self {
        Self {
            result: WipeResult::Unknown,
            markers: 0,
            survived: 0,
            changed: 0,
            ranges: Vec::new(),
            cause: Some(cause.into()),
        }
    }

    fn parse(text: &[u8]) -> Option<Self> {
        let pairs = bytes::pairs(text);
        let all = |key| pairs.iter().filter(move |pair| pair.0 == key);
        let one = |key| all(key).next().map(|pair| pair.1.as_str());
        let count = |key| one(key).map_or(Some(0), |text| text.parse().ok());
        let hex = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let range = |(_, text): &(_, String)| {
            let (first, last) = text.split_once('-')?;
            Some(hex(first)?..=hex(last)?)
        };
        let wipe = Self {
            result: WipeResult::parse(one("result")?)?,
            markers: count("markers")?,
            survived: count("survived")?,
            changed: count("changed")?,
            ranges: all("range").map(range).collect::<Option<_>>()?,
            cause: one("cause").map(String::from),
        };
        let is_clean = wipe.markers > 0 && wipe.survived == 0 && wipe.changed == 0;
        (wipe.result != WipeResult::Cleared || is_clean).then_some(wipe)
    }
}

impl Gpu {
    /// What the last wipe since the probe has found.
    pub fn last_wipe(&self) -> io::Result<Wipe> {
        let malformed = || io::Error::new(io::ErrorKind::InvalidData, "last_wipe is malformed");
        Wipe::parse(&self.read_bytes("nvgsp/last_wipe")?).ok_or_else(malformed)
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
        for text in [
            "",
            "result: cleared\n",
            "result: cleared\nmarkers: 9\nsurvived: 1\n",
            "result: cleared\nmarkers: 9\nchanged: 1\n",
            "result: cleared\nmarkers: -9\n",
            "result: not-cleared\nrange: 0x10\n",
        ] {
            assert_eq!(Wipe::parse(text.as_bytes()), None, "{text}");
        }
    }
}
