// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ECC mode and the error counts.

use crate::bytes::{flag_at, u32_at, u64_at};
use crate::controls::{
    ECC_GET_CLIENT_EXPOSED_COUNTERS, ECC_GET_VOLATILE_COUNTS, GPU_QUERY_ECC_CONFIGURATION,
    GPU_QUERY_ECC_STATUS, GPU_SET_ECC_CONFIGURATION,
};
use crate::{Device, Error};

/// The reply to `GPU_QUERY_ECC_STATUS` starts with one record for each of this many memory units.
const UNITS: usize = 36;
const UNIT_SIZE: usize = 40;

/// The ECC modes that are stored on the GPU.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Configuration {
    /// Whether ECC will be on after the next reset.
    pub configured: bool,
    /// Whether ECC was on when the GPU left the factory.
    pub default: bool,
}

/// The current state of ECC.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Whether ECC is on.
    pub active: bool,
    /// Whether the GPU has used data with an uncorrected error and could not contain the damage.
    /// Only Ampere and later GPUs report this.
    pub fatal_poison: bool,
}

/// ECC error counts. The SRAM counts include each faulty location only once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Corrected errors in VRAM.
    pub dram_corrected: u64,
    /// Uncorrected errors in VRAM.
    pub dram_uncorrected: u64,
    /// Corrected errors in on-chip memory.
    pub sram_corrected: u64,
    /// Uncorrected errors in on-chip memory that is protected only by parity.
    pub sram_uncorrected_parity: u64,
    /// Uncorrected errors in on-chip memory that can correct single-bit errors (SEC-DED).
    pub sram_uncorrected_secded: u64,
}

impl Counts {
    /// Returns the name and value of each count.
    pub fn named(&self) -> [(&'static str, u64); 5] {
        [
            ("dram_corrected", self.dram_corrected),
            ("dram_uncorrected", self.dram_uncorrected),
            ("sram_corrected", self.sram_corrected),
            ("sram_uncorrected_parity", self.sram_uncorrected_parity),
            ("sram_uncorrected_secded", self.sram_uncorrected_secded),
        ]
    }

    /// Returns the number of uncorrected errors in on-chip memory.
    pub fn sram_uncorrected(&self) -> u64 {
        self.sram_uncorrected_parity
            .saturating_add(self.sram_uncorrected_secded)
    }

    /// Returns the number of uncorrected errors in VRAM and on-chip memory together.
    pub fn uncorrected(&self) -> u64 {
        self.dram_uncorrected
            .saturating_add(self.sram_uncorrected())
    }

    fn parse_volatile(reply: &[u8]) -> Option<Self> {
        Some(Self {
            sram_corrected: u64_at(reply, 0)?,
            sram_uncorrected_parity: u64_at(reply, 8)?,
            sram_uncorrected_secded: u64_at(reply, 16)?,
            dram_corrected: u64_at(reply, 24)?,
            dram_uncorrected: u64_at(reply, 32)?,
        })
    }
}

/// Counts of uncorrected SRAM errors, by the part of the chip in which they occurred.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SramBuckets {
    /// Errors in the L2 cache.
    pub l2: u64,
    /// Errors in the streaming multiprocessors.
    pub sm: u64,
    /// Errors in the PCIe interface.
    pub pcie: u64,
    /// Errors in the processors that run firmware.
    pub microcontroller: u64,
    /// Errors anywhere else.
    pub other: u64,
}

/// The ECC errors of the GPU's whole lifetime, which the GPU stores permanently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aggregate {
    /// The lifetime error counts.
    pub counts: Counts,
    /// The uncorrected SRAM errors of `counts`, broken down by location.
    pub sram_buckets: SramBuckets,
    /// Whether the GPU has had more uncorrected SRAM errors than NVIDIA's limit allows.
    pub sram_threshold_exceeded: bool,
}

impl Aggregate {
    fn parse(reply: &[u8]) -> Option<Self> {
        Some(Self {
            counts: Counts {
                sram_uncorrected_parity: u64_at(reply, 0)?,
                sram_uncorrected_secded: u64_at(reply, 8)?,
                sram_corrected: u64_at(reply, 16)?,
                dram_uncorrected: u64_at(reply, 24)?,
                dram_corrected: u64_at(reply, 32)?,
            },
            sram_buckets: SramBuckets {
                l2: u64_at(reply, 48)?,
                sm: u64_at(reply, 56)?,
                pcie: u64_at(reply, 64)?,
                microcontroller: u64_at(reply, 72)?,
                other: u64_at(reply, 80)?,
            },
            sram_threshold_exceeded: flag_at(reply, 88)?,
        })
    }
}

/// Returns whether ECC is on in every memory unit that supports it. One unit is not enough, because
/// some units are protected in either mode. NVIDIA's `nv_gpu_ops.c` decides in the same way.
fn parse_active(reply: &[u8]) -> Option<bool> {
    let units = reply.get(..UNITS * UNIT_SIZE)?.chunks(UNIT_SIZE);
    let mut supported = units.filter(|unit| unit[2] != 0).peekable();
    Some(supported.peek().is_some() && supported.all(|unit| unit[0] != 0))
}

impl Device {
    /// Returns whether ECC is on now.
    pub fn ecc_active(&self) -> Result<bool, Error> {
        self.read(GPU_QUERY_ECC_STATUS, &[], parse_active)
    }

    /// Returns whether ECC is on now, and whether a fatal ECC error has occurred.
    pub fn ecc_status(&self) -> Result<Status, Error> {
        self.read(GPU_QUERY_ECC_STATUS, &[], |reply| {
            Some(Status {
                active: parse_active(reply)?,
                fatal_poison: flag_at(reply, UNITS * UNIT_SIZE)?,
            })
        })
    }

    /// Returns the stored ECC modes. If the configured mode differs from [`Self::ecc_active`], a
    /// change is waiting for the next reset.
    pub fn ecc_configuration(&self) -> Result<Configuration, Error> {
        self.read(GPU_QUERY_ECC_CONFIGURATION, &[], |reply| {
            Some(Configuration {
                configured: u32_at(reply, 0)? != 0,
                default: u32_at(reply, 4)? != 0,
            })
        })
    }

    /// Stores an ECC mode on the GPU. The mode takes effect at the next reset.
    pub fn configure_ecc(&self, enable: bool) -> Result<(), Error> {
        self.query(GPU_SET_ECC_CONFIGURATION, &[enable.into()])
            .map(drop)
    }

    /// Returns the ECC errors since the firmware booted.
    pub fn ecc_volatile(&self) -> Result<Counts, Error> {
        self.read(ECC_GET_VOLATILE_COUNTS, &[], Counts::parse_volatile)
    }

    /// Returns the ECC errors of the GPU's whole lifetime.
    pub fn ecc_aggregate(&self) -> Result<Aggregate, Error> {
        self.read(ECC_GET_CLIENT_EXPOSED_COUNTERS, &[], Aggregate::parse)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_two_replies_order_their_counts_differently() {
        let reply: Vec<u8> = (1..=12u64).flat_map(u64::to_le_bytes).collect();
        let row = |c: Counts| {
            [
                c.dram_corrected,
                c.dram_uncorrected,
                c.sram_corrected,
                c.sram_uncorrected(),
            ]
        };
        assert_eq!(row(Counts::parse_volatile(&reply).unwrap()), [4, 5, 1, 5]);
        let aggregate = Aggregate::parse(&reply).unwrap();
        assert_eq!(row(aggregate.counts), [5, 4, 3, 3]);
        assert_eq!(
            (aggregate.sram_buckets.l2, aggregate.sram_buckets.other),
            (7, 11)
        );
        assert!(aggregate.sram_threshold_exceeded);
        assert_eq!(Aggregate::parse(&reply[..88]), None);
    }

    #[test]
    fn a_unit_that_is_always_protected_does_not_make_the_mode() {
        let mut reply = [0; 1464];
        assert_eq!(parse_active(&reply), Some(false));
        reply[..3].copy_from_slice(&[1, 1, 1]);
        reply[UNIT_SIZE + 2] = 1;
        assert_eq!(parse_active(&reply), Some(false));
        reply[UNIT_SIZE] = 1;
        assert_eq!(parse_active(&reply), Some(true));
    }
}
