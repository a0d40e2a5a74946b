// SPDX-License-Identifier: GPL-2.0

//! Files that the user names.

use crate::failure::{Failure, Kind, Result};
use std::io::{self, Read};
use std::{fs::File, path::Path};

/// Far above the largest control in hex and the largest dump; it stops `/dev/zero`.
const LIMIT: u64 = 16 << 20;

/// The contents of a file, or of standard input for `-`.
pub fn read(path: &Path) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    let mut fill = |source: &mut dyn Read| source.take(LIMIT + 1).read_to_end(&mut bytes);
    let outcome = match path.to_str() {
        Some("-") => fill(&mut io::stdin()),
        _ => File::open(path).and_then(|mut file| fill(&mut file)),
    };
    match outcome {
        Ok(size) if size as u64 <= LIMIT => Ok(bytes),
        Ok(_) => Err(invalid(path, format!("larger than {} MiB", LIMIT >> 20))),
        Err(error) if error.kind() == io::ErrorKind::PermissionDenied => {
            Err(Failure::io("read", path, &error))
        }
        Err(error) => Err(invalid(path, error)),
    }
}

/// A complaint about the file at `path`.
pub fn invalid(path: &Path, why: impl std::fmt::Display) -> Failure {
    Failure::new(Kind::Usage, format!("{}: {why}", path.display()))
}

/// Decodes UTF-8, or the UTF-16 with a byte-order mark that Windows tools write.
pub fn text(bytes: &[u8]) -> Option<String> {
    let utf16 = |body: &[u8], unit: fn([u8; 2]) -> u16| {
        let units = body.chunks(2).map(|pair| pair.try_into().ok().map(unit));
        String::from_utf16(&units.collect::<Option<Vec<u16>>>()?).ok()
    };
    let text = match bytes {
        [0xff, 0xfe, body @ ..] => utf16(body, u16::from_le_bytes)?,
        [0xfe, 0xff, body @ ..] => utf16(body, u16::from_be_bytes)?,
        _ => String::from_utf8(bytes.to_vec()).ok()?,
    };
    (!text.contains('\0')).then(|| text.trim_start_matches('\u{feff}').to_owned())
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
        ] {
            assert_eq!(text(bytes).unwrap(), "0a");
        }
    }

    #[test]
    fn binary_is_not_text() {
        for bytes in [&b"\x01\0\0\0"[..], b"\x80", b"\xff\xfe0"] {
            assert_eq!(text(bytes), None);
        }
    }

    #[test]
    fn an_endless_file_is_refused() {
        assert_eq!(
            read(Path::new("/dev/zero")).unwrap_err().message,
            "/dev/zero: larger than 16 MiB"
        );
    }
}
