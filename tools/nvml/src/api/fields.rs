// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `nvmlDeviceGetFieldValues()`: many values in one call, each with a result of its own.

use super::{memory::ecc_errors, narrow, nvlink, sensors::scaled};
use crate::abi::*;
use crate::error::{self, Error, Result};
use crate::ffi::{export, Array};
use crate::gpu::Gpu;
use nvgsp::nvlink::{Counter as LinkCounter, LinkState};
use nvgsp::{memory::Cause, pcie::Counter, sensors::Sensor, Device, RecoveryAction};
use std::time::{Instant, UNIX_EPOCH};

fn recovery_action(gpu: &Gpu) -> Result<u32> {
    match gpu.read_attribute(nvgsp::Gpu::recovery_action)? {
        RecoveryAction::None => Ok(GPU_RECOVERY_ACTION_NONE),
        RecoveryAction::Reset => Ok(GPU_RECOVERY_ACTION_GPU_RESET),
        RecoveryAction::Reboot => Ok(GPU_RECOVERY_ACTION_NODE_REBOOT),
        RecoveryAction::DrainPeers => Ok(GPU_RECOVERY_ACTION_DRAIN_P2P),
        RecoveryAction::DrainAndReset => Ok(GPU_RECOVERY_ACTION_DRAIN_AND_RESET),
        _ => Err(Error::Unknown),
    }
}

/// Reads a field whose type is `unsigned int`. Returns `None` for any other field.
fn word(gpu: &Gpu, id: u32, scope: u32) -> Option<Result<u32>> {
    let power = |sensor| match scope {
        POWER_SCOPE_GPU => scaled(gpu, sensor),
        _ => Err(Error::NotSupported),
    };
    let flag = |flag: Result<bool>| flag.map(u32::from);
    let pages = || gpu.query(Device::retired_pages);
    let rows = || gpu.query(Device::remapped_rows);
    let pcie = |counter| gpu.query(|device| device.pcie_errors(counter));
    Some(match id {
        FI_DEV_MEMORY_TEMP => scaled(gpu, Sensor::MemoryTemperature),
        FI_DEV_POWER_AVERAGE => power(Sensor::AveragePower),
        FI_DEV_POWER_INSTANT => power(Sensor::Power),
        FI_DEV_POWER_CURRENT_LIMIT => power(Sensor::PowerLimit),

        FI_DEV_GET_GPU_RECOVERY_ACTION => recovery_action(gpu),
        FI_DEV_RESET_STATUS => flag(gpu.query(Device::reset_required)),
        FI_DEV_DRAIN_AND_RESET_STATUS => flag(gpu.query(Device::drain_and_reset_recommended)),

        FI_DEV_ECC_CURRENT => flag(gpu.query(Device::ecc_active)),
        FI_DEV_ECC_PENDING => flag(
            gpu.query(Device::ecc_configuration)
                .map(|ecc| ecc.configured),
        ),
        FI_DEV_RETIRED_SBE => pages().and_then(|pages| narrow(pages.count(Cause::Correctable))),
        FI_DEV_RETIRED_DBE => pages().and_then(|pages| narrow(pages.count(Cause::Uncorrectable))),
        FI_DEV_RETIRED_PENDING => flag(pages().map(|pages| pages.pending)),
        FI_DEV_REMAPPED_COR => rows().and_then(|rows| narrow(rows.count(Cause::Correctable))),
        FI_DEV_REMAPPED_UNC => rows().and_then(|rows| narrow(rows.count(Cause::Uncorrectable))),
        FI_DEV_REMAPPED_PENDING => flag(rows().map(|rows| rows.pending)),
        FI_DEV_REMAPPED_FAILURE => flag(rows().map(|rows| rows.failed)),

        FI_DEV_PCIE_REPLAY_COUNTER => pcie(Counter::REPLAYS),
        FI_DEV_PCIE_REPLAY_ROLLOVER_COUNTER => pcie(Counter::REPLAY_ROLLOVERS),
        FI_DEV_PCIE_COUNT_CORRECTABLE_ERRORS => pcie(Counter::CORRECTABLE),
        FI_DEV_PCIE_COUNT_NAKS_RECEIVED => pcie(Counter::NAKS_RECEIVED),
        FI_DEV_PCIE_COUNT_RECEIVER_ERROR => pcie(Counter::RECEIVER),
        FI_DEV_PCIE_COUNT_BAD_TLP => pcie(Counter::BAD_TLP),
        FI_DEV_PCIE_COUNT_NAKS_SENT => pcie(Counter::NAKS_SENT),
        FI_DEV_PCIE_COUNT_BAD_DLLP => pcie(Counter::BAD_DLLP),
        FI_DEV_PCIE_COUNT_NON_FATAL_ERROR => pcie(Counter::NONFATAL),
        FI_DEV_PCIE_COUNT_FATAL_ERROR => pcie(Counter::FATAL),
        FI_DEV_PCIE_COUNT_UNSUPPORTED_REQ => pcie(Counter::UNSUPPORTED_REQUESTS),
        FI_DEV_PCIE_COUNT_LCRC_ERROR => pcie(Counter::CRC),

        FI_DEV_NVLINK_LINK_COUNT => gpu
            .query(Device::nvlinks)
            .and_then(|links| narrow(links.len())),
        FI_DEV_NVLINK_GET_STATE => nvlink::link(gpu, scope).map(|link| match link.state {
            LinkState::ACTIVE => NVLINK_STATE_ACTIVE,
            LinkState::SLEEP => NVLINK_STATE_SLEEP,
            _ => NVLINK_STATE_INACTIVE,
        }),
        _ => return None,
    })
}

/// Reads a field whose type is `unsigned long long`.
fn long(gpu: &Gpu, id: u32, scope: u32) -> Result<u64> {
    let corrected = |span, at| ecc_errors(gpu, MEMORY_ERROR_TYPE_CORRECTED, span, at);
    let uncorrected = |span, at| ecc_errors(gpu, MEMORY_ERROR_TYPE_UNCORRECTED, span, at);
    let dram = Some(MEMORY_LOCATION_DRAM);
    let all_links = |counter| nvlink::errors(gpu, None, counter);
    let link = |counter| nvlink::errors(gpu, Some(scope), counter);
    match id {
        FI_DEV_ECC_SBE_VOL_TOTAL => corrected(VOLATILE_ECC, None),
        FI_DEV_ECC_SBE_AGG_TOTAL => corrected(AGGREGATE_ECC, None),
        FI_DEV_ECC_SBE_VOL_DEV => corrected(VOLATILE_ECC, dram),
        FI_DEV_ECC_SBE_AGG_DEV => corrected(AGGREGATE_ECC, dram),
        FI_DEV_ECC_DBE_VOL_TOTAL => uncorrected(VOLATILE_ECC, None),
        FI_DEV_ECC_DBE_AGG_TOTAL => uncorrected(AGGREGATE_ECC, None),
        FI_DEV_ECC_DBE_VOL_DEV => uncorrected(VOLATILE_ECC, dram),
        FI_DEV_ECC_DBE_AGG_DEV => uncorrected(AGGREGATE_ECC, dram),

        FI_DEV_NVLINK_CRC_FLIT_ERROR_COUNT_TOTAL => all_links(LinkCounter::CrcFlit),
        FI_DEV_NVLINK_CRC_DATA_ERROR_COUNT_TOTAL => all_links(LinkCounter::CrcData),
        FI_DEV_NVLINK_REPLAY_ERROR_COUNT_TOTAL => all_links(LinkCounter::Replays),
        FI_DEV_NVLINK_RECOVERY_ERROR_COUNT_TOTAL => all_links(LinkCounter::Recoveries),
        FI_DEV_NVLINK_ERROR_DL_REPLAY => link(LinkCounter::Replays),
        FI_DEV_NVLINK_ERROR_DL_RECOVERY => link(LinkCounter::Recoveries),
        FI_DEV_NVLINK_ERROR_DL_CRC => link(LinkCounter::CrcFlit),
        _ => Err(Error::NotSupported),
    }
}

fn answer(gpu: &Gpu, field_id: u32, scope_id: u32) -> FieldValue {
    let start = Instant::now();
    let mut value = Value {
        unsigned_long_long: 0,
    };
    let (value_type, result) = match word(gpu, field_id, scope_id) {
        Some(word) => (
            VALUE_TYPE_UNSIGNED_INT,
            word.map(|word| value.unsigned_int = word),
        ),
        None => {
            let result = long(gpu, field_id, scope_id).map(|long| value.unsigned_long_long = long);
            (VALUE_TYPE_UNSIGNED_LONG_LONG, result)
        }
    };
    FieldValue {
        field_id,
        scope_id,
        timestamp: UNIX_EPOCH.elapsed().unwrap_or_default().as_micros() as i64,
        latency_usec: start.elapsed().as_micros() as i64,
        value_type,
        nvml_return: error::code(&result),
        value,
    }
}

export! {
    fn nvmlDeviceGetFieldValues(gpu: Gpu, count: i32, fields: Array<FieldValue>) {
        let count = usize::try_from(count).ok().filter(|&count| count > 0);
        // SAFETY: `count` is the length of the array.
        let fields = unsafe { fields.first(count.ok_or(Error::InvalidArgument)?) }?;
        fields.iter().try_for_each(|field| {
            let asked = field.get();
            field.set(answer(&gpu, asked.field_id, asked.scope_id))
        })
    }
}
