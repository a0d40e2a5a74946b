// SPDX-License-Identifier: GPL-2.0

//! The firmware's counts of uncorrected ECC errors.

use kernel::prelude::*;
use zerocopy::FromZeros;

use super::Rm;
use crate::abi::raw::{self, rm_control_id as id};

/// Returns the uncorrected errors since the firmware booted. A fatal poison error counts as one.
pub(crate) fn uncorrected_since_boot(rm: &mut Rm<'_>) -> Result<u64> {
    let mut status = KBox::<raw::rm_ecc_status>::zeroed(GFP_KERNEL)?;
    rm.own_control(id::GPU_QUERY_ECC_STATUS, &mut *status)?;
    let units = status.units.iter().filter(|unit| unit.supported != 0);
    let count = units.fold(0u64, |sum, unit| sum.saturating_add(unit.uncorrected));
    Ok(count.max((status.fatal_poison != 0).into()))
}

/// Returns the uncorrected errors that the board has recorded in its life.
pub(crate) fn uncorrected_in_lifetime(rm: &mut Rm<'_>) -> Result<u64> {
    let mut counts = raw::rm_ecc_lifetime::new_zeroed();
    rm.own_control(id::ECC_GET_CLIENT_EXPOSED_COUNTERS, &mut counts)?;
    let sram = counts.sram_parity.saturating_add(counts.sram_secded);
    Ok(sram.saturating_add(counts.dram_uncorrected))
}
