// SPDX-License-Identifier: GPL-2.0 OR MIT

//! NVML's constants and structures. Tests compare each of them with its definition in nvidia-ml-py.

#[cfg(test)]
mod tests;

/// Defines NVML's constants, and a list of them for the tests. NVML's name for a constant is
/// `NVML_` followed by the name here, unless `as` gives another name.
macro_rules! constants {
    ($($name:ident $(as $theirs:ident)?: $type:ty = $value:expr;)*) => {
        $(pub const $name: $type = $value;)*

        #[cfg(test)]
        const CONSTANTS: &[(&str, u64)] = &[$((
            [$(stringify!($theirs),)? concat!("NVML_", stringify!($name))][0],
            $name as u64,
        )),*];
    };
}

/// Defines NVML's structures, and a list of their layouts for the tests. `as` gives nvidia-ml-py's
/// names for the structure and for its version constant.
macro_rules! structures {
    ($(
        $name:ident as $theirs:ident $(, version $number:literal as $version:ident)? {
            $($field:ident: $type:ty),* $(,)?
        }
    )*) => {
        $(
            #[repr(C)]
            #[derive(Clone, Copy)]
            pub struct $name {
                $(pub $field: $type,)*
            }

            $(impl VersionFirst for $name {
                const VERSION: Version = $number << 24 | size_of::<Self>() as Version;
            })?
        )*

        #[cfg(test)]
        const STRUCTURES: &[tests::Structure] = &[$(tests::Structure {
            name: stringify!($theirs),
            size: size_of::<$name>(),
            version: &[$((stringify!($version), $name::VERSION))?],
            fields: &[$(
                (stringify!($field), std::mem::offset_of!($name, $field), size_of::<$type>())
            ),*],
        }),*];
    };
}

/// The first field of a versioned structure: the version number in the top byte, and the size of
/// the structure in the other three bytes.
pub type Version = u32;

/// A structure that starts with its [`Version`].
pub trait VersionFirst: Copy {
    const VERSION: Version;
}

/// An `nvmlDevice_t` or the handle of an event set. C declares it as a pointer, but this library
/// only compares handles and never dereferences them.
pub type Handle = usize;

constants! {
    INIT_FLAG_NO_GPUS: u32 = 1;
    INIT_FLAG_NO_ATTACH: u32 = 2;
    INIT_FLAG_FORCE_INIT: u32 = 4;

    UUID_TYPE_ASCII: u32 = 1;
    UUID_TYPE_BINARY: u32 = 2;
    GSP_FIRMWARE_VERSION_BUF_SIZE: u32 = 64;
    BUS_TYPE_PCIE: u32 = 2;

    DEVICE_ARCH_TURING: u32 = 6;
    DEVICE_ARCH_AMPERE: u32 = 7;
    DEVICE_ARCH_ADA: u32 = 8;
    DEVICE_ARCH_HOPPER: u32 = 9;
    DEVICE_ARCH_BLACKWELL: u32 = 10;
    DEVICE_ARCH_UNKNOWN: u32 = u32::MAX;

    BRAND_UNKNOWN: u32 = 0;
    BRAND_QUADRO: u32 = 1;
    BRAND_GEFORCE: u32 = 5;
    BRAND_TITAN: u32 = 6;
    BRAND_QUADRO_RTX: u32 = 12;
    BRAND_NVIDIA_RTX: u32 = 13;
    BRAND_NVIDIA: u32 = 14;

    DEVICE_MIG_DISABLE: u32 = 0;
    DEVICE_MIG_ENABLE: u32 = 1;

    INFOROM_OEM: u32 = 0;
    INFOROM_ECC: u32 = 1;
    INFOROM_POWER: u32 = 2;
    INFOROM_DEN: u32 = 3;

    TEMPERATURE_GPU: u32 = 0;
    TEMPERATURE_COUNT: u32 = 2;
    POWER_SCOPE_GPU: u32 = 0;

    CLOCK_GRAPHICS: u32 = 0;
    CLOCK_SM: u32 = 1;
    CLOCK_MEM: u32 = 2;
    CLOCK_VIDEO: u32 = 3;
    CLOCK_ID_CURRENT: u32 = 0;
    CLOCK_ID_COUNT: u32 = 4;

    REASON_IDLE as nvmlClocksEventReasonGpuIdle: u64 = 0x1;
    REASON_APPLICATION_CLOCKS as nvmlClocksEventReasonApplicationsClocksSetting: u64 = 0x2;
    REASON_SW_POWER_CAP as nvmlClocksEventReasonSwPowerCap: u64 = 0x4;
    REASON_HW_SLOWDOWN as nvmlClocksEventReasonHwSlowdown: u64 = 0x8;
    REASON_SYNC_BOOST as nvmlClocksEventReasonSyncBoost: u64 = 0x10;
    REASON_SW_THERMAL as nvmlClocksEventReasonSwThermalSlowdown: u64 = 0x20;
    REASON_HW_THERMAL as nvmlClocksEventReasonHwThermalSlowdown: u64 = 0x40;
    REASON_HW_POWER_BRAKE as nvmlClocksEventReasonHwPowerBrakeSlowdown: u64 = 0x80;
    REASON_DISPLAY_CLOCKS as nvmlClocksEventReasonDisplayClockSetting: u64 = 0x100;

    MEMORY_ERROR_TYPE_CORRECTED: u32 = 0;
    MEMORY_ERROR_TYPE_UNCORRECTED: u32 = 1;
    VOLATILE_ECC: u32 = 0;
    AGGREGATE_ECC: u32 = 1;
    MEMORY_LOCATION_DRAM: u32 = 2;
    MEMORY_LOCATION_SRAM: u32 = 7;
    MEMORY_LOCATION_COUNT: u32 = 8;
    PAGE_RETIREMENT_CAUSE_MULTIPLE_SINGLE_BIT_ECC_ERRORS: u32 = 0;
    PAGE_RETIREMENT_CAUSE_DOUBLE_BIT_ECC_ERROR: u32 = 1;

    NVLINK_MAX_LINKS: u32 = 36;
    NVLINK_STATE_INACTIVE: u32 = 0;
    NVLINK_STATE_ACTIVE: u32 = 1;
    NVLINK_STATE_SLEEP: u32 = 2;
    NVLINK_ERROR_DL_REPLAY: u32 = 0;
    NVLINK_ERROR_DL_RECOVERY: u32 = 1;
    NVLINK_ERROR_DL_CRC_FLIT: u32 = 2;
    NVLINK_ERROR_DL_CRC_DATA: u32 = 3;
    NVLINK_ERROR_DL_ECC_DATA: u32 = 4;

    GPU_RECOVERY_ACTION_NONE: u32 = 0;
    GPU_RECOVERY_ACTION_GPU_RESET: u32 = 1;
    GPU_RECOVERY_ACTION_NODE_REBOOT: u32 = 2;
    GPU_RECOVERY_ACTION_DRAIN_P2P: u32 = 3;
    GPU_RECOVERY_ACTION_DRAIN_AND_RESET: u32 = 4;

    EVENT_XID as nvmlEventTypeXidCriticalError: u64 = 0x8;
    EVENT_RECOVERY_ACTION as nvmlEventTypeGpuRecoveryAction: u64 = 0x8000;
    EVENT_ALL as nvmlEventTypeAll: u64 = 0xff9f;
    SYSTEM_EVENT_UNBIND as nvmlSystemEventTypeGpuDriverUnbind: u64 = 0x1;
    SYSTEM_EVENT_BIND as nvmlSystemEventTypeGpuDriverBind: u64 = 0x2;
    GPU_INSTANCE_ID_ANY: u32 = u32::MAX;
    COMPUTE_INSTANCE_ID_ANY: u32 = u32::MAX;

    PROCESS_MODE_MAX: u32 = 4;

    VALUE_TYPE_UNSIGNED_INT: u32 = 1;
    VALUE_TYPE_UNSIGNED_LONG_LONG: u32 = 3;

    FI_DEV_ECC_CURRENT: u32 = 1;
    FI_DEV_ECC_PENDING: u32 = 2;
    FI_DEV_ECC_SBE_VOL_TOTAL: u32 = 3;
    FI_DEV_ECC_DBE_VOL_TOTAL: u32 = 4;
    FI_DEV_ECC_SBE_AGG_TOTAL: u32 = 5;
    FI_DEV_ECC_DBE_AGG_TOTAL: u32 = 6;
    FI_DEV_ECC_SBE_VOL_DEV: u32 = 11;
    FI_DEV_ECC_DBE_VOL_DEV: u32 = 12;
    FI_DEV_ECC_SBE_AGG_DEV: u32 = 22;
    FI_DEV_ECC_DBE_AGG_DEV: u32 = 23;
    FI_DEV_RETIRED_SBE: u32 = 29;
    FI_DEV_RETIRED_DBE: u32 = 30;
    FI_DEV_RETIRED_PENDING: u32 = 31;
    FI_DEV_NVLINK_CRC_FLIT_ERROR_COUNT_TOTAL: u32 = 38;
    FI_DEV_NVLINK_CRC_DATA_ERROR_COUNT_TOTAL: u32 = 45;
    FI_DEV_NVLINK_REPLAY_ERROR_COUNT_TOTAL: u32 = 52;
    FI_DEV_NVLINK_RECOVERY_ERROR_COUNT_TOTAL: u32 = 59;
    FI_DEV_MEMORY_TEMP: u32 = 82;
    FI_DEV_NVLINK_LINK_COUNT: u32 = 91;
    FI_DEV_PCIE_REPLAY_COUNTER: u32 = 94;
    FI_DEV_PCIE_REPLAY_ROLLOVER_COUNTER: u32 = 95;
    FI_DEV_REMAPPED_COR: u32 = 142;
    FI_DEV_REMAPPED_UNC: u32 = 143;
    FI_DEV_REMAPPED_PENDING: u32 = 144;
    FI_DEV_REMAPPED_FAILURE: u32 = 145;
    FI_DEV_NVLINK_ERROR_DL_REPLAY: u32 = 161;
    FI_DEV_NVLINK_ERROR_DL_RECOVERY: u32 = 162;
    FI_DEV_NVLINK_ERROR_DL_CRC: u32 = 163;
    FI_DEV_NVLINK_GET_STATE: u32 = 165;
    FI_DEV_PCIE_COUNT_CORRECTABLE_ERRORS: u32 = 173;
    FI_DEV_PCIE_COUNT_NAKS_RECEIVED: u32 = 174;
    FI_DEV_PCIE_COUNT_RECEIVER_ERROR: u32 = 175;
    FI_DEV_PCIE_COUNT_BAD_TLP: u32 = 176;
    FI_DEV_PCIE_COUNT_NAKS_SENT: u32 = 177;
    FI_DEV_PCIE_COUNT_BAD_DLLP: u32 = 178;
    FI_DEV_PCIE_COUNT_NON_FATAL_ERROR: u32 = 179;
    FI_DEV_PCIE_COUNT_FATAL_ERROR: u32 = 180;
    FI_DEV_PCIE_COUNT_UNSUPPORTED_REQ: u32 = 181;
    FI_DEV_PCIE_COUNT_LCRC_ERROR: u32 = 182;
    FI_DEV_POWER_AVERAGE: u32 = 185;
    FI_DEV_POWER_INSTANT: u32 = 186;
    FI_DEV_POWER_CURRENT_LIMIT: u32 = 190;
    FI_DEV_RESET_STATUS: u32 = 226;
    FI_DEV_DRAIN_AND_RESET_STATUS: u32 = 227;
    FI_DEV_GET_GPU_RECOVERY_ACTION: u32 = 230;
}

structures! {
    Uuid as c_nvmlUUID_t, version 1 as nvmlUUID_v1 {
        version: Version,
        r#type: u32,
        value: [u8; 41],
    }
    PciInfo as nvmlPciInfo_t {
        bus_id_legacy: [u8; 16],
        domain: u32,
        bus: u32,
        device: u32,
        pci_device_id: u32,
        pci_sub_system_id: u32,
        bus_id: [u8; 32],
    }
    OldPciInfo as nvmlPciInfo_v2_t {
        bus_id: [u8; 16],
        domain: u32,
        bus: u32,
        device: u32,
        pci_device_id: u32,
        pci_sub_system_id: u32,
        reserved0: u32,
        reserved1: u32,
        reserved2: u32,
        reserved3: u32,
    }
    PciInfoExt as nvmlPciInfoExt_v1_t, version 1 as nvmlPciInfoExt_v1 {
        version: Version,
        domain: u32,
        bus: u32,
        device: u32,
        pci_device_id: u32,
        pci_sub_system_id: u32,
        base_class: u32,
        sub_class: u32,
        bus_id: [u8; 32],
    }
    Memory as c_nvmlMemory_t {
        total: u64,
        free: u64,
        used: u64,
    }
    MemoryV2 as c_nvmlMemory_v2_t, version 2 as nvmlMemory_v2 {
        version: Version,
        total: u64,
        reserved: u64,
        free: u64,
        used: u64,
    }
    Utilization as c_nvmlUtilization_t {
        gpu: u32,
        memory: u32,
    }
    Temperature as c_nvmlTemperature_v1_t, version 1 as nvmlTemperature_v1 {
        version: Version,
        sensor_type: u32,
        temperature: i32,
    }
    SramErrors as c_nvmlEccSramErrorStatus_v1_t, version 1 as nvmlEccSramErrorStatus_v1 {
        version: Version,
        aggregate_unc_parity: u64,
        aggregate_unc_sec_ded: u64,
        aggregate_cor: u64,
        volatile_unc_parity: u64,
        volatile_unc_sec_ded: u64,
        volatile_cor: u64,
        aggregate_unc_bucket_l2: u64,
        aggregate_unc_bucket_sm: u64,
        aggregate_unc_bucket_pcie: u64,
        aggregate_unc_bucket_mcu: u64,
        aggregate_unc_bucket_other: u64,
        b_threshold_exceeded: u32,
    }
    RemapperHistogram as c_nvmlRowRemapperHistogramValues {
        max: u32,
        high: u32,
        partial: u32,
        low: u32,
        none: u32,
    }
    FieldValue as c_nvmlFieldValue_t {
        field_id: u32,
        scope_id: u32,
        timestamp: i64,
        latency_usec: i64,
        value_type: u32,
        nvml_return: u32,
        value: Value,
    }
    EventData as c_nvmlEventData_t {
        device: Handle,
        event_type: u64,
        event_data: u64,
        gpu_instance_id: u32,
        compute_instance_id: u32,
    }
    SystemEvent as c_nvmlSystemEventData_v1_t {
        event_type: u64,
        gpu_id: u32,
    }
    SystemSetCreation as c_nvmlSystemEventSetCreateRequest_v1_t,
    version 1 as nvmlSystemEventSetCreateRequest_v1 {
        version: Version,
        set: Handle,
    }
    SystemSetRelease as c_nvmlSystemEventSetFreeRequest_v1_t,
    version 1 as nvmlSystemEventSetFreeRequest_v1 {
        version: Version,
        set: Handle,
    }
    SystemRegistration as c_nvmlSystemRegisterEventRequest_v1_t,
    version 1 as nvmlSystemRegisterEventRequest_v1 {
        version: Version,
        event_types: u64,
        set: Handle,
    }
    SystemWait as c_nvmlSystemEventSetWaitRequest_v1_t,
    version 1 as nvmlSystemEventSetWaitRequest_v1 {
        version: Version,
        timeout_ms: u32,
        set: Handle,
        data: *mut SystemEvent,
        data_size: u32,
        num_event: u32,
    }
    ProcessList as c_nvmlProcessDetailList_t, version 1 as nvmlProcessDetailList_v1 {
        version: Version,
        mode: u32,
        num_proc_array_entries: u32,
        proc_array: usize,
    }
    ProcessLoads as c_nvmlProcessesUtilizationInfo_v1_t, version 1 as ProcessesUtilizationInfo_v1 {
        version: Version,
        process_samples_count: u32,
        last_seen_time_stamp: u64,
        proc_util_array: usize,
    }
}

/// The two members of `nvmlValue_t` that this library uses.
#[repr(C)]
#[derive(Clone, Copy)]
pub union Value {
    pub unsigned_int: u32,
    pub unsigned_long_long: u64,
}
