// SPDX-License-Identifier: GPL-2.0

//! Reads the hardware's counters of uncorrectable VRAM errors directly, for use when the firmware
//! has failed.

use core::fmt;

use kernel::prelude::*;

use super::{interrupt::Vector, is_denied, Gpu};

/// The distance between the registers of two memory partitions.
const PARTITION_STRIDE: usize = 0x4000;
/// The error counter of the first L2 cache slice. Its high half counts distinct errors
/// (`NV_PLTCG_LTC0_LTS0_L2_CACHE_ECC_UNCORRECTED_ERR_COUNT`).
const L2_COUNT: usize = 0x1404f8;
const L2_PARTITION_STRIDE: usize = 0x2000;
const L2_SLICE_STRIDE: usize = 0x200;
/// The interrupt vector that is raised when an engine reads data that is marked as corrupt
/// (`NV_PFB_FBHUB_POISON_INTR_VECTOR`).
const POISON_VECTOR: u32 = 135;

/// The uncorrectable memory errors that the hardware has counted.
#[derive(Clone, Copy, Default)]
pub(crate) struct Errors {
    dram: u64,
    l2: u64,
    poison: bool,
}

impl Errors {
    /// The Xid number that NVIDIA's driver logs for these errors.
    pub(crate) const XID: u32 = 140;

    /// Reads the error counters. Returns `None` if there are no errors, or if NVIDIA has not
    /// published the counters' registers for this chip.
    pub(crate) fn read(gpu: &Gpu) -> Result<Option<Self>> {
        let Some(chip) = gpu.family().ecc_counts else {
            return Ok(None);
        };
        // A board may lack some of its chip's memory partitions, which then count as 0.
        let count = |register| {
            let value = gpu.read_at(register)?;
            let absent = is_denied(value) || value == u32::MAX;
            Ok::<_, Error>(if absent { 0 } else { u64::from(value) })
        };

        let mut errors = Self::default();
        for partition in 0..chip.partitions {
            let dram = chip.dram + partition * PARTITION_STRIDE;
            let l2 = L2_COUNT + partition * L2_PARTITION_STRIDE;
            for part in 0..chip.parts {
                errors.dram += count(dram + 4 * part)?;
                errors.l2 += count(l2 + L2_SLICE_STRIDE * part)? >> 16;
            }
        }
        if let Some(vector) = Vector::new(gpu, POISON_VECTOR).filter(|_| chip.has_poison) {
            errors.poison = vector.is_pending(gpu)?;
        }
        Ok((errors.dram > 0 || errors.l2 > 0 || errors.poison).then_some(errors))
    }
}

impl fmt::Display for Errors {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { dram, l2, poison } = *self;
        write!(f, "uncorrectable ECC errors: {dram} in VRAM, {l2} in L2")?;
        if poison {
            f.write_str(", and poisoned data was read")?;
        }
        Ok(())
    }
}
