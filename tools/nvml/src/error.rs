// SPDX-License-Identifier: GPL-2.0 OR MIT

//! NVML's return codes.

use std::{ffi::CStr, io};

pub type Result<T> = std::result::Result<T, Error>;

macro_rules! errors {
    ($($name:ident = $code:literal $text:literal,)*) => {
        /// An `nvmlReturn_t` other than success.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Error {
            $($name = $code,)*
        }

        const TEXTS: &[(Error, &CStr)] = &[$((Error::$name, $text),)*];
    };
}

errors! {
    Uninitialized = 1 c"NVML is not initialized",
    InvalidArgument = 2 c"Invalid argument",
    NotSupported = 3 c"Not supported by this GPU, by nvgsp, or while another driver has the GPU",
    NoPermission = 4 c"No permission to query the GPU's firmware",
    NotFound = 6 c"Not found",
    InsufficientSize = 7 c"The buffer is too small",
    DriverNotLoaded = 9 c"The nvgsp driver is not loaded",
    Timeout = 10 c"Timed out",
    GpuIsLost = 15 c"The GPU is gone, or nvgsp has not started it",
    ResetRequired = 16 c"The GPU has failed and needs a reset",
    Memory = 20 c"Out of memory",
    InsufficientResources = 23 c"Too many open files",
    ArgumentVersionMismatch = 25 c"Unknown version of a structure",
    NotReady = 27 c"The GPU is booting, recovering or asleep",
    Unknown = 999 c"Unknown error",
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        match error.raw_os_error() {
            Some(libc::EACCES | libc::EPERM) => Self::NoPermission,
            Some(libc::ENODATA | libc::ENOENT | libc::EOPNOTSUPP) => Self::NotSupported,
            Some(libc::ENODEV | libc::ENXIO) => Self::GpuIsLost,
            Some(libc::EAGAIN) => Self::NotReady,
            Some(libc::ETIMEDOUT) => Self::Timeout,
            Some(libc::ENOMEM) => Self::Memory,
            Some(libc::EMFILE | libc::ENFILE) => Self::InsufficientResources,
            _ => Self::Unknown,
        }
    }
}

impl From<nvgsp::Error> for Error {
    fn from(error: nvgsp::Error) -> Self {
        use nvgsp::Error::*;
        match error {
            NoDevice(_) => Self::NotReady,
            // The device node is missing, as in a container that was not given it.
            Open(_, error) if error.kind() == io::ErrorKind::NotFound => Self::NoPermission,
            Open(_, error) | Rpc(_, error) => error.into(),
            AboveMaxScope { .. } => Self::NoPermission,
            NotAllowed(_) => Self::NotSupported,
            _ if error.is_unsupported() => Self::NotSupported,
            _ => Self::Unknown,
        }
    }
}

/// Converts a result to an `nvmlReturn_t`.
pub fn code<T>(result: &Result<T>) -> u32 {
    result.as_ref().err().map_or(0, |&error| error as u32)
}

/// Returns the text that `nvmlErrorString()` gives for `code`.
pub fn text(code: u32) -> &'static CStr {
    match TEXTS.iter().find(|(error, _)| *error as u32 == code) {
        Some((_, text)) => text,
        None if code == 0 => c"Success",
        None => c"An error that nvgsp's NVML never returns",
    }
}

#[cfg(test)]
pub fn all() -> impl Iterator<Item = Error> {
    TEXTS.iter().map(|&(error, _)| error)
}
