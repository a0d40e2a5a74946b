// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The ECC mode and the error counts.

use crate::bytes::{flag_at, u32_at, u64_at};
use crate::controls::{
    ECC_GET_CLIENT_EXPOSED_COUNTERS, ECC_GET_VOLATILE_COUNTS, GPU_QUERY_ECC_CONFIGURATION,
    GPU_QUERY_ECC_STATUS, GPU_SET_ECC_CONFIGURATION,
};
use crate::{Device, Error};

/// `GPU_QUERY_ECC_STATUS` starts with this many units of this size.
const UNITS: usize = 36;
const UNIT_SIZE: usize = 40;

/// The modes that the board has stored.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Configuration {
    /// Whether ECC is on after the next reset.
    pub configured: bool,
    /// Whether it was on when the board left the factory.
    pub default: bool,
}

/// What ECC is doing now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Status {
    /// Whether it is on.
    pub active: bool,
    /// Data with an uncorrected error was used where that cannot be contained. From Ampere on.
    pub fatal_poison: bool,
}

/// Counts of errors. Those of SRAM count each place once.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counts {
    /// Corrected, in VRAM.
    pub dram_corrected: u64,
    /// Uncorrected, in VRAM.
    pub dram_uncorrected: u64,
    /// Corrected, on the chip.
    pub sram_corrected: u64,
    /// Uncorrected, in memory on the chip that has only parity.
    pub sram_uncorrected_parity: u64,
    /// Uncorrected, in memory on the chip that can correct one bit.
    pub sram_uncorrected_secded: u64,
}

impl Counts {
    /// Each count's name and value.
    pub fn named(&self) -> [(&'static str, u64); 5] {
        [
            ("dram_corrected", self.dram_corrected),
            ("dram_uncorrected", self.dram_uncorrected),
            ("sram_corrected", self.sram_corrected),
            ("sram_uncorrected_parity", self.sram_uncorrected_parity),
            ("sram_uncorrected_secded", self.sram_uncorrected_secded),
        ]
    }

    /// The uncorrected errors on the chip.
    pub fn sram_uncorrected(&self) -> u64 {
        self.sram_uncorrected_parity
            .saturating_add(self.sram_uncorrected_secded)
    }

    /// All uncorrected errors.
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

/// Where on the chip the uncorrected SRAM errors were.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SramBuckets {
    /// The L2 cache.
    pub l2: u64,
    /// The multiprocessors.
    pub sm: u64,
    /// The PCIe interface.
    pub pcie: u64,
    /// The processors that run firmware.
    pub microcontroller: u64,
    /// Anywhere else.
    pub other: u64,
}

/// The record that the board keeps for life.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aggregate {
    /// The errors.
    pub counts: Counts,
    /// The uncorrected SRAM errors again, by place.
    pub sram_buckets: SramBuckets,
    /// There were more uncorrected SRAM errors than NVIDIA allows a board.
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

/// A unit may be protected whatever the mode, so ECC is on only if it is on in every unit that has
/// it. NVIDIA's `nv_gpu_ops.c` decides in the same way.
fn parse_active(reply: &[u8]) -> Option<bool> {
    let units = reply.get(..UNITS * UNIT_SIZE)?.chunks(UNIT_SIZE);
    let mut supported = units.filter(|unit| unit[2] != 0).peekable();
    Some(supported.peek().is_some() && supported.all(|unit| unit[0] != 0))
}

impl Device {
    /// Whether ECC is on now.
    pub fn ecc_active(&self) -> Result<bool, Error> {
        self.read(GPU_QUERY_ECC_STATUS, &[], parse_active)
    }

    /// That, and whether it has met a fatal error.
    pub fn ecc_status(&self) -> Result<Status, Error> {
        self.read(GPU_QUERY_ECC_STATUS, &[], |reply| {
            Some(Status {
                active: parse_active(reply)?,
                fatal_poison: flag_at(reply, UNITS * UNIT_SIZE)?,
            })
        })
    }

    /// The stored modes. A change is pending while they differ from [`Self::ecc_active`].
    pub fn ecc_configuration(&self) -> Result<Configuration, Error> {
        self.read(GPU_QUERY_ECC_CONFIGURATION, &[], |reply| {
            Some(Configuration {
                configured: u32_at(reply, 0)? != 0,
                default: u32_at(reply, 4)? != 0,
            })
        })
    }

    /// Stores the mode on the board, for its next reset.
    pub fn configure_ecc(&self, enable: bool) -> Result<(), Error> {
        self.query(GPU_SET_ECC_CONFIGURATION, &[enable.into()])
            .map(drop)
    }

    /// The errors since the firmware's boot.
    pub fn ecc_volatile(&self) -> Result<Counts, Error> {
        self.read(ECC_GET_VOLATILE_COUNTS, &[], Counts::parse_volatile)
    }

    /// The errors in the board's life.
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
