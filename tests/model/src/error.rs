// SPDX-License-Identifier: GPL-2.0

//! The two kinds of failure: an error in setting up the model, and a complaint about the driver.

use std::{fmt, fs, path::Path};

/// An error that keeps the model from starting, such as a missing firmware file.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl Into<String>) -> Self {
        Self(message.into())
    }

    pub(crate) fn about(path: &Path, cause: impl fmt::Display) -> Self {
        Self(format!("{}: {cause}", path.display()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

pub(crate) fn read_file(path: &Path) -> Result<Vec<u8>, Error> {
    fs::read(path).map_err(|cause| Error::about(path, cause))
}

/// The result of checking the driver. The error is the text of the complaint.
pub(crate) type CheckResult<T = ()> = Result<T, String>;

/// Returns a complaint from the enclosing function unless the condition holds.
macro_rules! demand {
    ($condition:expr, $($complaint:tt)+) => {
        if !$condition {
            return Err(format!($($complaint)+));
        }
    };
}
pub(crate) use demand;

/// Complains unless a number that the driver supplied has the wanted value.
pub(crate) fn expect<T: PartialEq + fmt::LowerHex>(what: &str, found: T, wanted: T) -> CheckResult {
    demand!(
        found == wanted,
        "{what} is {found:#x}, but must be {wanted:#x}"
    );
    Ok(())
}

/// Complains unless the bytes that the driver supplied equal the original bytes.
pub(crate) fn expect_bytes(what: &str, found: &[u8], wanted: &[u8]) -> CheckResult {
    if found == wanted {
        return Ok(());
    }
    expect(&format!("the size of {what}"), found.len(), wanted.len())?;
    let at = found.iter().zip(wanted).take_while(|(a, b)| a == b).count();
    Err(format!(
        "{what} differs from the original at byte {at:#x}: found {:#04x}, expected {:#04x}",
        found[at], wanted[at]
    ))
}
