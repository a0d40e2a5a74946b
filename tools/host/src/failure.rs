// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The tools' error type. Each error has an exit code, a message and, where possible, a hint on
//! what to do next.

use nvgsp::{Error, Status};
use std::{fmt, io, path::Path};

pub type Result<T> = std::result::Result<T, Failure>;

/// The class of a failure. Its value is the exit code.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Kind {
    Failed = 1,
    Usage = 2,
    NotFound = 3,
    Permission = 4,
    Unsupported = 5,
    Firmware = 6,
    Unhealthy = 7,
    NeedsFlag = 8,
    Reset = 9,
    Replace = 10,
    NotCleared = 11,
    InUse = 12,
    OutOfService = 13,
}

impl Kind {
    pub const ALL: [Self; 13] = [
        Self::Failed,
        Self::Usage,
        Self::NotFound,
        Self::Permission,
        Self::Unsupported,
        Self::Firmware,
        Self::Unhealthy,
        Self::NeedsFlag,
        Self::Reset,
        Self::Replace,
        Self::NotCleared,
        Self::InUse,
        Self::OutOfService,
    ];

    /// Returns the kind's name in JSON, and its description for the manual.
    pub fn describe(self) -> (&'static str, &'static str) {
        match self {
            Self::Failed => ("failed", "Any other failure, or doctor found a problem"),
            Self::Usage => ("usage", "A bad command line, file or parameter"),
            Self::NotFound => (
                "not_found",
                "No such GPU or dump, or the GPU is not bound to nvgsp",
            ),
            Self::Permission => (
                "permission",
                "Permissions, max_scope or a BPF program forbid the request",
            ),
            Self::Unsupported => (
                "unsupported",
                "The GPU or the driver does not support the request",
            ),
            Self::Firmware => ("firmware", "The firmware answered with an error"),
            Self::Unhealthy => (
                "unhealthy",
                "The GPU is not running or did not answer, or check or wipe says unknown",
            ),
            Self::NeedsFlag => (
                "needs_flag",
                "Nothing was done, because the request needs --allow-taint or --force",
            ),
            Self::Reset => ("reset", "check found that a GPU needs a reset"),
            Self::Replace => ("replace", "check found that a GPU should be replaced"),
            Self::NotCleared => ("not_cleared", "wipe found that a reset leaves data in VRAM"),
            Self::InUse => ("in_use", "A VM has the GPU, or another gspctl holds a lock"),
            Self::OutOfService => (
                "out_of_service",
                "An operator has disabled the GPU, or the GPU failed the operator's test",
            ),
        }
    }
}

pub const AS_ROOT: &str = "run gspctl as root";
pub const SEE_HEALTH: &str =
    "`gspctl health` shows the GPU's state, and `gspctl recover` resets it";

#[derive(Clone, Debug)]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
    pub hint: Option<String>,
    /// The firmware's result code, if the firmware caused the failure.
    pub status: Option<Status>,
}

impl Failure {
    pub fn new(kind: Kind, message: impl Into<String>) -> Self {
        Self {
            kind,
            message: message.into(),
            hint: None,
            status: None,
        }
    }

    pub fn hint(mut self, hint: impl Into<String>) -> Self {
        self.hint = Some(hint.into());
        self
    }

    /// Appends the error of `undoing`, if rolling back the failed step has failed too.
    pub fn and_undoing(&mut self, undoing: Result<()>) {
        if let Err(also) = undoing {
            self.message += &format!("; {}", also.message);
        }
    }

    /// Builds the failure "cannot `verb` `path`" from an I/O error.
    pub fn io(verb: &str, path: &Path, error: &io::Error) -> Self {
        let message = format!("cannot {verb} {}: {error}", path.display());
        match error.kind() {
            io::ErrorKind::PermissionDenied => Self::new(Kind::Permission, message).hint(AS_ROOT),
            _ => Self::new(Kind::Failed, message),
        }
    }
}

impl fmt::Display for Failure {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)?;
        self.hint.iter().try_for_each(|hint| write!(f, "; {hint}"))
    }
}

impl std::error::Error for Failure {}

/// Returns the kind of failure and a hint for an errno from the fwctl device.
fn explain(error: &io::Error) -> (Kind, &'static str) {
    match error.raw_os_error().unwrap_or(0) {
        libc::EPERM => (
            Kind::Permission,
            "scope 3 needs CAP_SYS_RAWIO: run gspctl as root",
        ),
        libc::EACCES => (
            Kind::Permission,
            "a BPF program denied the request: ask the administrator",
        ),
        libc::EINVAL => (
            Kind::Usage,
            "the driver refused the value of a field; the manual's uAPI page lists each control's \
             conditions",
        ),
        libc::EBUSY => (Kind::Failed, "disable the GPU's virtual functions first"),
        libc::EAGAIN => (
            Kind::Unhealthy,
            "the GPU is recovering: try again in a few seconds",
        ),
        libc::ETIMEDOUT | libc::EIO => (Kind::Unhealthy, SEE_HEALTH),
        libc::ENODEV => (
            Kind::Unhealthy,
            "the GPU was unbound or has left the bus: see `gspctl list`",
        ),
        libc::EMFILE => (
            Kind::Failed,
            "too many files are open on this GPU: close some",
        ),
        libc::ENOENT => (
            Kind::NotFound,
            "the device node is missing: mount devtmpfs on /dev",
        ),
        _ => (Kind::Failed, "the kernel's log (dmesg) may say more"),
    }
}

impl From<Error> for Failure {
    fn from(error: Error) -> Self {
        let (kind, hint) = match &error {
            Error::Open(_, cause) if cause.kind() == io::ErrorKind::PermissionDenied => {
                (Kind::Permission, AS_ROOT)
            }
            Error::Open(_, cause) | Error::Rpc(_, cause) => explain(cause),
            Error::NoDevice(_) => (Kind::Unhealthy, SEE_HEALTH),
            Error::NotAllowed(_) => (
                Kind::Unsupported,
                "`gspctl controls` lists the controls that the driver allows",
            ),
            Error::Size {
                expected, given, ..
            } if (1..*expected).contains(given) => (
                Kind::Usage,
                "give the whole structure, or add --pad to fill the rest with zeros",
            ),
            Error::Size { .. } => (
                Kind::Usage,
                "give exactly that structure: binary with --file, hex with --hex or --hex-file",
            ),
            Error::AboveMaxScope { .. } => (
                Kind::Permission,
                "raise the GPU's nvgsp/max_scope in sysfs, or load nvgsp with a higher max_scope",
            ),
            Error::WouldTaint(..) => (Kind::NeedsFlag, "add --allow-taint to send it"),
            Error::Firmware(_, Status::NOT_SUPPORTED) => (
                Kind::Unsupported,
                "this GPU does not support it: `gspctl controls` shows what it does support",
            ),
            Error::Firmware(..) => (
                Kind::Firmware,
                "check the parameters against NVIDIA's headers for this firmware version",
            ),
            Error::Malformed(_) => (
                Kind::Firmware,
                "`gspctl report` gathers what a bug report needs",
            ),
            _ => (Kind::Failed, "use the gspctl that came with this driver"),
        };
        let status = match error {
            Error::Firmware(_, status) => Some(status),
            _ => None,
        };
        Self {
            status,
            ..Self::new(kind, error.to_string()).hint(hint)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn errnos_have_their_exit_codes() {
        let code =
            |errno| Failure::from(Error::Rpc(1, io::Error::from_raw_os_error(errno))).kind as u8;
        assert_eq!(
            [libc::ENOMEM, libc::EINVAL, libc::EPERM, libc::EACCES].map(code),
            [1, 2, 4, 4]
        );
        assert_eq!(
            [libc::ETIMEDOUT, libc::EIO, libc::EAGAIN, libc::ENODEV].map(code),
            [7; 4]
        );
    }

    #[test]
    fn a_missing_feature_is_not_a_firmware_error() {
        let code = |status| Failure::from(Error::Firmware(1, Status(status))).kind as u8;
        assert_eq!([0x56, 0x1f].map(code), [5, 6]);
    }
}
