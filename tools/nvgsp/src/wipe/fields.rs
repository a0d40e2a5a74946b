// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the `key: value` lines of the driver's files about wipes.

use crate::bytes;
use std::ops::RangeInclusive;

pub(super) struct Fields(Vec<(String, String)>);

impl Fields {
    pub(super) fn new(text: &[u8]) -> Self {
        Self(bytes::pairs(text))
    }

    /// Returns the value of each line that has this key.
    pub(super) fn all<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let lines = self.0.iter().filter(move |line| line.0 == key);
        lines.map(|line| line.1.as_str())
    }

    pub(super) fn text<'a>(&'a self, key: &'a str) -> Option<&'a str> {
        self.all(key).next()
    }

    pub(super) fn number(&self, key: &str) -> Option<u64> {
        self.text(key)?.parse().ok()
    }

    /// Returns the runs of surviving markers, or `None` if one of them is malformed.
    pub(super) fn ranges(&self) -> Option<Vec<RangeInclusive<u64>>> {
        let hex = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
        let range = |text: &str| {
            let (first, last) = text.split_once('-')?;
            Some(hex(first)?..=hex(last)?).filter(|range| !range.is_empty())
        };
        self.all("range").map(range).collect()
    }
}
