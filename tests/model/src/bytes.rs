// SPDX-License-Identifier: GPL-2.0

//! Helpers that read and write little-endian fields in byte slices.

use std::fmt::Write;

use sha2::{Digest, Sha256};

pub(crate) const PAGE: usize = 0x1000;
pub(crate) const MIB: u64 = 1 << 20;

/// Reads little-endian fields by their offset. A field that runs past the end reads as 0.
pub(crate) trait Fields {
    fn field<const N: usize>(&self, at: usize) -> [u8; N];
    fn part(&self, at: usize, len: usize) -> Option<&[u8]>;

    fn byte(&self, at: usize) -> usize {
        self.field::<1>(at)[0].into()
    }

    fn half(&self, at: usize) -> usize {
        u16::from_le_bytes(self.field(at)).into()
    }

    fn word(&self, at: usize) -> u32 {
        u32::from_le_bytes(self.field(at))
    }

    /// Reads a 32-bit field that holds an offset or a size.
    fn size(&self, at: usize) -> usize {
        self.word(at) as usize
    }

    fn quad(&self, at: usize) -> u64 {
        u64::from_le_bytes(self.field(at))
    }
}

impl Fields for [u8] {
    fn field<const N: usize>(&self, at: usize) -> [u8; N] {
        self.part(at, N)
            .and_then(|bytes| bytes.try_into().ok())
            .unwrap_or([0; N])
    }

    fn part(&self, at: usize, len: usize) -> Option<&[u8]> {
        self.get(at..)?.get(..len)
    }
}

pub(crate) fn put(bytes: &mut [u8], at: usize, value: &[u8]) {
    bytes[at..at + value.len()].copy_from_slice(value);
}

pub(crate) fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Returns the SHA-256 of the concatenated parts, in hex.
pub(crate) fn digest(parts: &[&[u8]]) -> String {
    let mut hasher = Sha256::new();
    parts.iter().for_each(|part| hasher.update(part));
    hasher
        .finalize()
        .iter()
        .fold(String::new(), |mut text, byte| {
            let _ = write!(text, "{byte:02x}");
            text
        })
}
