// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The firmware's log buffers.
//!
//! Their records point into format strings that NVIDIA does not publish, so they stay binary.

use crate::bytes::u64_at;

/// The names, in debugfs and in a dump, of the buffers that every GPU has.
pub const NAMES: [&str; 3] = ["loginit", "logintr", "logrm"];
/// Those, and the ones whose file is empty or missing with some chips and drivers.
pub const ALL: &[&str] = &[NAMES[0], NAMES[1], NAMES[2], "logmnoc", "logkrnl"];

/// What the firmware has written to one buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    /// How many 8-byte words it has ever written.
    pub put: u64,
    /// The words that the ring still holds, oldest first.
    pub data: Vec<u8>,
}

impl Log {
    /// Unrolls a raw buffer: the put counter, then a ring of words. `None` if it has no ring.
    pub fn parse(buffer: &[u8]) -> Option<Self> {
        let put = u64_at(buffer, 0)?;
        let words = buffer.len() / 8 - 1;
        let next = put.checked_rem(words as u64)? as usize;
        let (newer, older) = buffer[8..][..words * 8].split_at(next * 8);
        let wrapped = put >= words as u64;
        let data = if wrapped {
            [older, newer].concat()
        } else {
            newer.to_vec()
        };
        Some(Self { put, data })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn held(put: u64) -> Vec<u8> {
        let buffer: Vec<u8> = [put, 1, 2, 3]
            .iter()
            .flat_map(|word| word.to_le_bytes())
            .collect();
        Log::parse(&buffer)
            .unwrap()
            .data
            .into_iter()
            .step_by(8)
            .collect()
    }

    #[test]
    fn words_come_oldest_first() {
        assert_eq!(held(0), []);
        assert_eq!(held(2), [1, 2]);
        assert_eq!(held(3), [1, 2, 3]);
        assert_eq!(held(4), [2, 3, 1]);
        assert_eq!(held(u64::MAX), [1, 2, 3]);
    }

    #[test]
    fn a_buffer_without_a_ring_is_refused() {
        assert!((0..16).all(|len| Log::parse(&vec![1; len]).is_none()));
    }
}
