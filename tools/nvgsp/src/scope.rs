// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The access scopes of fwctl.

use std::fmt;

/// `enum fwctl_rpc_scope`. A higher scope may do all that a lower one may.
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
    /// The scope with this number. One that is unknown counts as the highest.
    pub fn from_raw(raw: u32) -> Self {
        match raw {
            0 => Self::Configuration,
            1 => Self::DebugReadOnly,
            2 => Self::DebugWrite,
            _ => Self::DebugWriteFull,
        }
    }

    /// Whether a request at this scope taints the kernel, even one that the driver then refuses.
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
