// SPDX-License-Identifier: GPL-2.0

//! The scratch registers with which a driver can tell that a reset has happened.
//!
//! NVIDIA's gpu-admin-tools write these registers before a reset and read them afterwards, on every
//! family except Blackwell.

use super::Gpu;
use crate::Family;

/// The scratch register that both kinds of reset clear.
pub(super) const FUNCTION_SCRATCH: u32 = 0x1458;

impl Gpu {
    /// Returns whether this is the scratch register that only a bus reset clears.
    pub(super) fn is_bus_scratch(&self, at: u32) -> bool {
        match self.config.chip.family() {
            Family::Ga100 | Family::Ga10x | Family::Ada => at == 0x8_8e10,
            Family::Hopper => at == 0x9_1288,
            _ => false,
        }
    }

    pub(super) fn write_function_scratch(&mut self, value: u32) {
        if self.is_blackwell() {
            return self.complain(format!(
                "the scratch register {FUNCTION_SCRATCH:#x} was written, which is not known to be free on Blackwell"
            ));
        }
        self.hw.plain.insert(FUNCTION_SCRATCH, value);
    }
}
