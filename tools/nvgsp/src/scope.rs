// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The access scopes of fwctl.

use std::fmt;

/// The access level of a request: `enum fwctl_rpc_scope`. Each scope includes the lower ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Scope {
    /// Settings that leave the device fully supported.
    Configuration = 0,
    /// Reads of counters and internal state.
    DebugReadOnly = 1,
    /// Invasive changes. Taints the kernel.
    DebugWrite = 2,
    /// Anything in the policy table. Taints the kernel and needs `CAP_SYS_RAWIO`.
    DebugWriteFull = 3,
}

impl Scope {
    /// Converts a number to a scope. An unknown number is treated as the highest scope.
    pub fn from_raw(raw: u32) -> Self {
        match raw {
            0 => Self::Configuration,
            1 => Self::DebugReadOnly,
            2 => Self::DebugWrite,
            _ => Self::DebugWriteFull,
        }
    }

    /// Returns whether a request at this scope taints the kernel. It does so even if the driver
    /// then refuses the request.
    pub fn taints(self) -> bool {
        self >= Self::DebugWrite
    }
}

impl fmt::Display for Scope {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = match self {
            Self::Configuration => "configuration",
            Self::DebugReadOnly => "debug-read",
            Self::DebugWrite => "debug-write",
            Self::DebugWriteFull => "debug-write-full",
        };
        write!(f, "{} ({name})", *self as u32)
    }
}
