// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Bounds-checked reads of little-endian structures, and of the strings in them.

use std::fmt::Write;

/// Returns the `N` bytes at `offset`, or `None` if `bytes` is too short.
pub fn array_at<const N: usize>(bytes: &[u8], offset: usize) -> Option<[u8; N]> {
    bytes.get(offset..)?.first_chunk().copied()
}

/// Reads the one-byte boolean (`NvBool`) at `offset`.
pub fn flag_at(bytes: &[u8], offset: usize) -> Option<bool> {
    bytes.get(offset).map(|&byte| byte != 0)
}

/// Reads the little-endian `u32` at `offset`.
pub fn u32_at(bytes: &[u8], offset: usize) -> Option<u32> {
    array_at(bytes, offset).map(u32::from_le_bytes)
}

/// Reads the little-endian `u64` at `offset`.
pub fn u64_at(bytes: &[u8], offset: usize) -> Option<u64> {
    array_at(bytes, offset).map(u64::from_le_bytes)
}

/// Returns `bytes` up to the first NUL, or all of `bytes` if there is no NUL.
pub fn until_nul(bytes: &[u8]) -> &[u8] {
    bytes.split(|&b| b == 0).next().unwrap_or_default()
}

/// Reads the string in the field of `size` bytes at `offset`. The field need not end with a NUL.
pub fn string_at(bytes: &[u8], offset: usize, size: usize) -> Option<String> {
    Some(printable(until_nul(bytes.get(offset..)?.get(..size)?)))
}

/// Converts `bytes` to text that is safe to print on a terminal. Every byte that is not printable
/// ASCII becomes `\xNN`.
pub fn printable(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(bytes.len());
    for &byte in bytes {
        if matches!(byte, b' '..=b'~') {
            text.push(byte.into());
        } else {
            let _ = write!(text, "\\x{byte:02x}");
        }
    }
    text
}

/// Returns the non-empty lines of `bytes`, each escaped by [`printable`].
pub fn lines(bytes: &[u8]) -> Vec<String> {
    bytes
        .split(|&b| b == b'\n')
        .filter(|line| !line.is_empty())
        .map(printable)
        .collect()
}

/// Parses `key: value` lines. A line without a colon becomes a key with an empty value.
pub fn pairs(bytes: &[u8]) -> Vec<(String, String)> {
    let split = |line: &String| {
        let (key, value) = line.split_once(':').unwrap_or((line, ""));
        (key.trim().to_owned(), value.trim().to_owned())
    };
    lines(bytes).iter().map(split).collect()
}

/// Formats each byte as two lower-case hex digits.
pub fn hex(bytes: &[u8]) -> String {
    bytes.iter().fold(String::new(), |mut text, byte| {
        let _ = write!(text, "{byte:02x}");
        text
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn reads_stop_at_the_end() {
        assert_eq!(u32_at(&[0, 1, 2, 3, 4], 1), Some(0x0403_0201));
        assert_eq!(u32_at(&[0, 1, 2, 3, 4], 2), None);
        assert_eq!(u64_at(&[0; 8], usize::MAX), None);
        assert_eq!(string_at(b"abcdef", 1, 3).unwrap(), "bcd");
        assert_eq!(string_at(b"ab\0def", 0, 6).unwrap(), "ab");
        assert_eq!(string_at(b"ab", 0, 3), None);
    }

    #[test]
    fn no_byte_reaches_the_terminal_as_a_control() {
        assert_eq!(
            printable(b"a\x1b[2J\r\n\x7f\x9b"),
            r"a\x1b[2J\x0d\x0a\x7f\x9b"
        );
        let all: Vec<u8> = (0..=255).collect();
        assert!(printable(&all).bytes().all(|b| (0x20..0x7f).contains(&b)));
    }

    #[test]
    fn pairs_split_at_the_first_colon() {
        let expected = [("pci", "0000:01:00.0"), ("odd", "")].map(|(k, v)| (k.into(), v.into()));
        assert_eq!(pairs(b"pci: 0000:01:00.0\n\nodd\n"), expected);
    }
}
