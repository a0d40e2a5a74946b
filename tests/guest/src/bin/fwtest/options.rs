// SPDX-License-Identifier: GPL-2.0

//! Parses command-line options of the form `name` or `name=value`.

use anyhow::{ensure, Context, Result};

const NAMES: [&str; 23] = [
    "callers", "calls", "control", "count", "file", "gpu", "in", "index", "length", "most",
    "no-rawio", "out", "scope", "seconds", "seed", "set", "share", "show", "size", "socket",
    "status", "tolerate", "until",
];

pub struct Options {
    pub words: Vec<String>,
}

fn split(word: &str) -> (&str, &str) {
    word.split_once('=').unwrap_or((word, ""))
}

/// Parses a decimal number, or a hexadecimal number that starts with `0x`.
pub fn number(text: &str) -> Result<u64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    }
    .with_context(|| format!("{text:?} is not a number"))
}

impl Options {
    pub fn new(words: impl Iterator<Item = String>) -> Result<Self> {
        let words: Vec<_> = words.collect();
        for word in &words {
            ensure!(NAMES.contains(&split(word).0), "unknown option {word:?}");
        }
        Ok(Self { words })
    }

    pub fn from_line(line: &str) -> Result<Self> {
        Self::new(line.split_whitespace().map(String::from))
    }

    pub fn all(&self, name: &'static str) -> impl Iterator<Item = &str> {
        let pairs = self.words.iter().map(|word| split(word));
        pairs.filter_map(move |(other, value)| (other == name).then_some(value))
    }

    /// Returns the last value that was given for the option `name`.
    pub fn get(&self, name: &'static str) -> Option<&str> {
        self.all(name).last()
    }

    pub fn has(&self, name: &'static str) -> bool {
        self.get(name).is_some()
    }

    pub fn required(&self, name: &'static str) -> Result<&str> {
        self.get(name).with_context(|| format!("{name}= is needed"))
    }

    pub fn number(&self, name: &'static str, default: u64) -> Result<u64> {
        self.get(name).map_or(Ok(default), number)
    }
}
