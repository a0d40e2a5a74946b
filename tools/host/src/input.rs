// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Reads the files that users write, up to a size limit and in any Unicode encoding.

use crate::failure::{Failure, Kind, Result};
use std::io::{self, Read};
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};
use std::{collections::BTreeMap, fmt, fs::File};

/// The size limit for a file on the command line. The largest control and dump are far smaller.
const LIMIT: u64 = 16 << 20;

/// Returns the contents of a file, or of standard input for `-`.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    // Cache what comes from a pipe, because a command on several GPUs reads its input once for
    // each.
    static CONTENTS: Mutex<BTreeMap<PathBuf, Result<Vec<u8>>>> = Mutex::new(BTreeMap::new());

    if path != Path::new("-") && path.is_file() {
        return read_once(path);
    }
    let mut contents = CONTENTS.lock().unwrap_or_else(PoisonError::into_inner);
    contents
        .entry(path.into())
        .or_insert_with(|| read_once(path))
        .clone()
}

fn read_once(path: &Path) -> Result<Vec<u8>> {
    read_at_most(path, LIMIT)
}

/// Returns the contents of a file, or of standard input for `-`. `limit` is a whole number of MiB,
/// in bytes.
pub fn read_at_most(path: &Path, limit: u64) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut fill = |source: &mut dyn Read| source.take(limit + 1).read_to_end(&mut bytes);
    let outcome = match path.to_str() {
        Some("-") => fill(&mut io::stdin()),
        _ => File::open(path).and_then(|mut file| fill(&mut file)),
    };
    match outcome {
        Ok(size) if size as u64 <= limit => Ok(bytes),
        Ok(_) => Err(invalid(path, format!("larger than {} MiB", limit >> 20))),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(Failure::io("read", path, &error))
        }
        Err(error) => Err(invalid(path, error)),
    }
}

/// Returns the contents of a regular file. Opening a named pipe could block for ever.
pub fn read_regular(path: &Path, limit: u64) -> Result<Vec<u8>> {
    match path.metadata() {
        Ok(file) if !file.is_file() => Err(invalid(path, "not a regular file")),
        _ => read_at_most(path, limit),
    }
}

/// Builds a usage error that says `why` the file at `path` is invalid.
pub fn invalid(path: &Path, why: impl fmt::Display) -> Failure {
    Failure::new(Kind::Usage, format!("{}: {why}", path.display()))
}

/// Why a file's bytes are not text.
#[derive(Debug, PartialEq, Eq)]
pub enum NotText {
    Binary,
    /// The file is in a legacy code page. It does not say which one, so it is not decoded.
    CodePage {
        line: usize,
        byte: u8,
    },
}

impl fmt::Display for NotText {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Binary => write!(f, "it has NUL bytes, and is not text in UTF-16"),
            Self::CodePage { line, byte } => write!(
                f,
                "line {line}: byte {byte:#04x} is not UTF-8, so the encoding seems to be a legacy \
                 code page such as Windows-1252 or Latin-1: save the file as UTF-8"
            ),
        }
    }
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Option<String> {
    let units = bytes.chunks(2).map(|pair| pair.try_into().ok().map(unit));
    String::from_utf16(&units.collect::<Option<Vec<u16>>>()?).ok()
}

/// Decodes UTF-8, or the UTF-16 that Windows tools write. UTF-16 without a byte-order mark is
/// recognised by its first character, which is ASCII in every format that gspctl reads.
pub fn text(bytes: &[u8]) -> std::result::Result<String, NotText> {
    let text = match bytes {
        [0xff, 0xfe, ..] | [b'\t'..=b'~', 0, ..] => utf16(bytes, u16::from_le_bytes),
        [0xfe, 0xff, ..] | [0, b'\t'..=b'~', ..] => utf16(bytes, u16::from_be_bytes),
        _ if bytes.contains(&0) => None,
        _ => Some(String::from_utf8(bytes.to_vec()).map_err(|error| {
            let (good, bad) = bytes.split_at(error.utf8_error().valid_up_to());
            NotText::CodePage {
                line: good.split(|&byte| byte == b'\n').count(),
                byte: bad[0],
            }
        })?),
    };
    let text = text
        .filter(|text| !text.contains('\0'))
        .ok_or(NotText::Binary)?;
    Ok(text.trim_start_matches('\u{feff}').to_owned())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_are_decoded() {
        for bytes in [
            &b"0a"[..],
            b"\xef\xbb\xbf0a",
            b"\xff\xfe0\0a\0",
            b"\xfe\xff\x000\0a",
            b"0\0a\0",
            b"\x000\0a",
        ] {
            assert_eq!(text(bytes).unwrap(), "0a");
        }
    }

    #[test]
    fn binary_is_not_text() {
        for bytes in [&b"\x01\0\0\0"[..], b"\x80\0", b"\xff\xfe0", b"0\0\0\0"] {
            assert_eq!(text(bytes), Err(NotText::Binary));
        }
    }

    #[test]
    fn a_code_page_is_named_and_not_guessed() {
        assert_eq!(
            text(b"\x80"),
            Err(NotText::CodePage {
                line: 1,
                byte: 0x80
            })
        );
        let why = text(b"[\n\"caf\xe9\"]").unwrap_err().to_string();
        assert!(why.starts_with("line 2: byte 0xe9 is not UTF-8") && why.contains("Windows-1252"));
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert_eq!(
            read(Path::new("/dev/zero")).unwrap_err().message,
            "/dev/zero: larger than 16 MiB"
        );
    }
}
