// SPDX-License-Identifier: GPL-2.0

//! The controls that user space may send. `Documentation/uapi.rst` says why each has its scope.
//!
//! No control in this table may take a pointer, a DMA address, a register address or an RM handle,
//! or change state that the driver manages.

use super::{
    conditions, CheckResult, Control, Facts,
    Feature::{self, Mig, Nvlink, PlatformPower, Vgpu, VgpuTypes},
    Scope::{Configuration, DebugReadOnly, DebugWrite, DebugWriteFull},
    Target::{self, Device, InternalSubdevice, Subdevice},
};
use crate::abi::raw::rm_control_id;

/// Defines a read-only control that goes to the open file's subdevice and accepts any parameters.
macro_rules! control {
    ($name:ident, $size:literal, $scope:ident) => {
        Control {
            id: rm_control_id::$name,
            name: stringify!($name),
            size: $size,
            scope: $scope,
            target: Subdevice,
            read_only: true,
            feature: None,
            condition: None,
            scrubber: None,
        }
    };
}

impl Control {
    const fn writes(mut self) -> Self {
        self.read_only = false;
        self
    }

    const fn on(mut self, target: Target) -> Self {
        self.target = target;
        self
    }

    const fn needs(mut self, feature: Feature) -> Self {
        self.feature = Some(feature);
        self
    }

    const fn when(mut self, condition: fn(&[u8], Facts) -> CheckResult) -> Self {
        self.condition = Some(condition);
        self
    }

    const fn scrubbed_by(mut self, scrubber: fn(&mut [u8])) -> Self {
        self.scrubber = Some(scrubber);
        self
    }
}

/// Every control that user space may send.
pub(crate) const CONTROLS: &[Control] = &[
    // Identity
    control!(GPU_GET_CHIP_DETAILS, 16, Configuration),
    control!(GPU_GET_OEM_BOARD_INFO, 136, Configuration),
    control!(GPU_GET_OEM_INFO, 504, Configuration),
    control!(PMGR_GET_MODULE_INFO, 8, Configuration),
    control!(GPU_GET_BRAND_CAPS, 4, Configuration).on(Device),
    control!(FB_GET_INFO_V2, 460, Configuration).when(conditions::fb_list),
    // Versions
    control!(GSP_GET_FEATURES, 72, Configuration),
    control!(BIOS_GET_INFO_V2, 124, Configuration).when(conditions::bios_list),
    control!(GPU_GET_INFOROM_IMAGE_VERSION, 16, Configuration),
    control!(GPU_GET_INFOROM_OBJECT_VERSION, 5, Configuration),
    // ECC
    control!(GPU_QUERY_INFOROM_ECC_SUPPORT, 0, Configuration),
    control!(GPU_QUERY_ECC_CONFIGURATION, 8, Configuration),
    control!(GPU_SET_ECC_CONFIGURATION, 4, Configuration)
        .writes()
        .when(conditions::ecc_setting),
    control!(GPU_QUERY_ECC_STATUS, 1464, DebugReadOnly).when(conditions::ecc_status),
    control!(ECC_GET_VOLATILE_COUNTS, 40, DebugReadOnly),
    control!(ECC_GET_CLIENT_EXPOSED_COUNTERS, 96, DebugReadOnly),
    control!(GPU_RESET_ECC_ERROR_STATUS, 8, DebugWrite)
        .writes()
        .when(conditions::ecc_reset),
    // Memory repair and health
    control!(FB_GET_OFFLINED_PAGES, 2056, DebugReadOnly),
    control!(FB_GET_DYNAMIC_OFFLINED_PAGES, 1040, DebugReadOnly).when(conditions::offlined_pages),
    control!(FB_GET_REMAPPED_ROWS, 6152, DebugReadOnly),
    control!(FB_GET_ROW_REMAPPER_HISTOGRAM, 20, DebugReadOnly),
    control!(GPU_GET_RESET_STATUS, 1, DebugReadOnly),
    control!(GPU_GET_DRAIN_AND_RESET_STATUS, 1, DebugReadOnly),
    // PCIe
    control!(BUS_GET_INFO_V2, 420, DebugReadOnly).when(conditions::bus_list),
    control!(BUS_GET_PEX_COUNTERS, 76, DebugReadOnly).when(conditions::pcie_errors),
    control!(BUS_GET_PEX_LANE_COUNTERS, 18, DebugReadOnly),
    control!(BUS_GET_PEX_UTIL_COUNTERS, 32, DebugReadOnly).when(conditions::pcie_traffic),
    control!(BUS_CLEAR_PEX_COUNTERS, 4, DebugWrite).writes(),
    control!(BUS_SET_PCIE_SPEED, 4, DebugWriteFull)
        .writes()
        .when(conditions::pcie_speed),
    // NVLink
    control!(BUS_GET_C2C_INFO, 28, Configuration),
    control!(NVLINK_GET_PLATFORM_INFO, 37, Configuration),
    control!(INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO, 3600, DebugReadOnly)
        .on(InternalSubdevice)
        .needs(Nvlink)
        .when(conditions::nvlink_state),
    control!(NVLINK_GET_COUNTERS, 16912, DebugReadOnly).when(conditions::nvlink_counters),
    control!(NVLINK_GET_COUNTERS_V2, 28696, DebugReadOnly).when(conditions::nvlink_counters_v2),
    control!(NVLINK_GET_LINK_FATAL_ERROR_COUNTS, 80, DebugReadOnly)
        .when(conditions::nvlink_fatal_errors),
    control!(NVLINK_GET_NVLINK_ECC_ERRORS, 3588, DebugReadOnly),
    control!(NVLINK_CLEAR_COUNTERS, 16, DebugWrite)
        .writes()
        .when(conditions::nvlink_clear),
    control!(NVLINK_SET_HW_ERROR_INJECT, 1032, DebugWriteFull)
        .writes()
        .when(conditions::nvlink_inject),
    // Clocks, power and load
    control!(PERF_GET_CURRENT_PSTATE, 4, DebugReadOnly),
    control!(PERF_GET_LEVEL_INFO_V2, 780, DebugReadOnly).when(conditions::perf_level),
    control!(
        INTERNAL_PMGR_PFM_REQ_HNDLR_GET_EDPP_LIMIT_INFO,
        24,
        DebugReadOnly
    )
    .on(InternalSubdevice)
    .needs(PlatformPower),
    control!(PERF_GET_VID_ENG_PERFMON_SAMPLE, 12, DebugReadOnly).when(conditions::video_load),
    control!(
        PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2,
        55888,
        DebugReadOnly
    )
    .when(conditions::load_history)
    .scrubbed_by(conditions::scrub_load_history),
    // The firmware's heaps
    control!(GSP_GET_RM_HEAP_STATS, 88, DebugReadOnly).when(conditions::heap_stats),
    control!(GSP_GET_LIBOS_HEAP_STATS, 1040, DebugReadOnly),
    control!(INTERNAL_GPU_GET_GSP_RM_FREE_HEAP, 8, DebugReadOnly).on(InternalSubdevice),
    // MIG
    control!(INTERNAL_GPU_GET_SMC_MODE, 4, Configuration).on(InternalSubdevice),
    control!(INTERNAL_STATIC_KMIGMGR_GET_PROFILES, 4328, Configuration)
        .on(InternalSubdevice)
        .needs(Mig)
        .when(conditions::mig_profiles),
    control!(GPU_GET_PARTITION_CAPACITY, 280, Configuration).when(conditions::mig_capacity),
    // vGPU
    control!(VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE, 334344, Configuration)
        .writes()
        .on(InternalSubdevice)
        .needs(VgpuTypes)
        .when(conditions::vgpu_types),
    control!(
        VGPU_MGR_INTERNAL_GET_PGPU_MIGRATION_SUPPORT,
        1,
        Configuration
    )
    .on(InternalSubdevice)
    .needs(Vgpu),
    control!(VGPU_MGR_INTERNAL_GET_VGPU_FB_USAGE, 520, DebugReadOnly)
        .on(InternalSubdevice)
        .needs(Vgpu)
        .when(conditions::vgpu_usage),
    // Copy engine
    control!(CE_GET_FAULT_METHOD_BUFFER_SIZE, 4, Configuration).on(InternalSubdevice),
];
