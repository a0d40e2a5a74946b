// SPDX-License-Identifier: GPL-2.0

//! The fuses with which NVIDIA revokes old signatures. There is one fuse register for each pair of
//! an engine and a program's ucode ID.

/// A falcon that runs signed programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Engine {
    /// SEC2, the security falcon, which runs Booter.
    Sec2,
    /// The GSP's falcon, which runs FWSEC.
    Gsp,
}

/// The fuse register that selects a program's signature.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fuse {
    engine: Engine,
    /// The program's ucode ID minus one.
    index: u8,
}

impl Fuse {
    /// Returns the fuse for `ucode_id`. Only IDs 1 to 16 have a fuse. Programs with other IDs use
    /// the signature for fuse version 0.
    pub(super) fn new(engine: Engine, ucode_id: u8) -> Option<Self> {
        let index = ucode_id.checked_sub(1).filter(|&index| index < 16)?;
        Some(Self { engine, index })
    }

    /// Returns the register's offset in BAR0 (`NV_FUSE_OPT_FPF_<engine>_UCODE<id>_VERSION`).
    pub(crate) fn register(self) -> usize {
        let first: usize = match self.engine {
            Engine::Sec2 => 0x82_4140,
            Engine::Gsp => 0x82_41c0,
        };
        first | (usize::from(self.index) << 2)
    }
}

/// Converts the raw `value` of a fuse register to a fuse version, which is the index of the highest
/// set bit plus one. Returns 0 if there is no `fuse` or no bit is set.
pub(super) fn version(fuse: Option<Fuse>, value: u32) -> u32 {
    fuse.map_or(0, |_| u32::BITS.saturating_sub(value.leading_zeros()))
}

/// Returns a mask with one bit set for each fuse version below `version`.
pub(super) fn below(version: u32) -> u32 {
    !u32::MAX.checked_shl(version).unwrap_or(0)
}
