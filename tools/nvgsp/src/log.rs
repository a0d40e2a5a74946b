// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The firmware's log buffers.
//!
//! The records cannot be decoded, because they refer to format strings that NVIDIA does not
//! publish.

use crate::bytes::u64_at;

/// The names, in debugfs and in a dump, of the buffers that every GPU has.
pub const NAMES: [&str; 3] = ["loginit", "logintr", "logrm"];
/// The names of all log buffers, including those that are empty or missing with some chips and some
/// versions of the driver.
pub const ALL: &[&str] = &[NAMES[0], NAMES[1], NAMES[2], "logmnoc", "logkrnl"];

/// What the firmware has written to one buffer.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Log {
    /// How many 8-byte words the firmware has written in total, including overwritten ones.
    pub put: u64,
    /// The words that the ring still holds, oldest first.
    pub data: Vec<u8>,
}

impl Log {
    /// Parses a raw log buffer, which is the `put` counter followed by a ring of words. Returns
    /// `None` if the buffer is too short to have a ring.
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
