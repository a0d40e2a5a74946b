// SPDX-License-Identifier: GPL-2.0

//! The fuses that revoke old signatures: one register for each engine and ucode id.

/// A falcon that runs signed programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Engine {
    /// Runs Booter.
    Sec2,
    /// Runs FWSEC.
    Gsp,
}

/// The fuse register that selects a program's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fuse {
    engine: Engine,
    /// The ucode id less one.
    index: u8,
}

impl Fuse {
    /// The fuse of `ucode_id`. Only ids 1 to 16 have one; the others count as version 0.
    pub(super) fn new(engine: Engine, ucode_id: u8) -> Option<Self> {
        let index = ucode_id.checked_sub(1).filter(|&index| index < 16)?;
        Some(Self { engine, index })
    }

    /// The register's offset in BAR0 (`NV_FUSE_OPT_FPF_<engine>_UCODE<id>_VERSION`).
    pub(crate) fn register(self) -> usize {
        let first: usize = match self.engine {
            Engine::Sec2 => 0x82_4140,
            Engine::Gsp => 0x82_41c0,
        };
        first | (usize::from(self.index) << 2)
    }
}

/// The version that the raw `value` of `fuse` stands for: one more than its highest blown bit.
pub(super) fn version(fuse: Option<Fuse>, value: u32) -> u32 {
    fuse.map_or(0, |_| u32::BITS.saturating_sub(value.leading_zeros()))
}

/// The mask of the versions below `version`.
pub(super) fn below(version: u32) -> u32 {
    !u32::MAX.checked_shl(version).unwrap_or(0)
}
