// SPDX-License-Identifier: GPL-2.0

//! The kinds of work that a helper VM can be started for.

/// What a helper VM is started for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    /// Work that makes few accesses to the GPU, all of them in BAR0.
    Manage,
    /// Work that may include an overwrite of VRAM.
    Overwrite,
}

impl Purpose {
    /// Returns how many of its timeouts the helper VM has for its work.
    pub(super) fn timeouts(self) -> u32 {
        match self {
            Self::Manage => 10,
            // Nobody knows how fast the firmware's fill is.
            Self::Overwrite => 240,
        }
    }
}
