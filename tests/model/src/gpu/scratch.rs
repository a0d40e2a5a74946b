// SPDX-License-Identifier: GPL-2.0

//! The scratch registers by which a host can tell that a reset has happened.
//!
//! NVIDIA's gpu-admin-tools use them so, and leave them alone on Blackwell.

use super::Gpu;
use crate::Family;

/// Any reset clears it.
pub(super) const FUNCTION_SCRATCH: u32 = 0x1458;

impl Gpu {
    /// Whether this is the register that only a reset of the bus clears.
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
