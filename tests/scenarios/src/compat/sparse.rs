// SPDX-License-Identifier: GPL-2.0

//! Stores binary files that are mostly zeros as text. Each line is `OFFSET: HEX`, and rows of zeros
//! are left out. The last line has no data, and its offset is the file's size.

use anyhow::{Context, Result};
use std::fmt::Write;

const ROW: usize = 48;

pub fn encode(bytes: &[u8]) -> Result<String> {
    let mut text = String::new();
    for (index, row) in bytes.chunks(ROW).enumerate() {
        if let Some(last) = row.iter().rposition(|&byte| byte != 0) {
            write!(text, "{:06x}: ", index * ROW)?;
            for byte in &row[..=last] {
                write!(text, "{byte:02x}")?;
            }
            text.push('\n');
        }
    }
    writeln!(text, "{:06x}:", bytes.len())?;
    Ok(text)
}

pub fn decode(text: &str) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    for line in text.lines() {
        let (offset, hex) = line.split_once(':').context("a row has no offset")?;
        bytes.resize(usize::from_str_radix(offset, 16)?, 0);
        for pair in hex.trim().as_bytes().chunks(2) {
            bytes.push(u8::from_str_radix(std::str::from_utf8(pair)?, 16)?);
        }
    }
    Ok(bytes)
}
