// SPDX-License-Identifier: GPL-2.0

//! Tests the NVML functions through nvidia-ml-py, from one process that keeps running while the
//! GPUs fail, suspend, disappear and return.

use super::client::Client;
use super::{install, plug, uuid, warm_up};
use crate::fwtest;
use anyhow::Result;
use serde_json::json;
use vm::{Gpu, Guest};

/// Queries that need no privilege, with their expected values. `h` is the H100's handle.
pub const PUBLIC: &str = r#"
    GetName(h) => "NVIDIA H100 PCIe"
    GetIndex(h) => 0
    GetMemoryInfo(h) => [85899345920, 85899345920, 0]
    GetTemperature(h, NVML_TEMPERATURE_GPU) => 46
    GetPowerUsage(h) => 71250
    GetEnforcedPowerLimit(h) => 350000
    GetUtilizationRates(h) => [37, 12]
"#;

const MORE_PUBLIC: &str = r#"
    GetName(t) => "Tesla T4"
    GetMemoryInfo(t, nvmlMemory_v2) => [33554472, 17179869184, 0, 17179869184, 0]
    GetPciInfo(t) => ["0000:02:00.0", 0, 2, 0, 515379422, 343740638, "00000000:02:00.0"]
    filled(GetPciInfoExt, h, nvmlPciInfoExt_v1_t, nvmlPciInfoExt_v1) => [0, 1, 0, 590418142, 343740638, 3, 2, "00000000:01:00.0"]
    raw("nvmlDeviceGetPciInfo_v2", t, byref(old := nvmlPciInfo_v2_t())), old.busId, old.bus => ["SUCCESS", "0000:02:00.0", 2]
    GetBusType(h) == NVML_BUS_TYPE_PCIE => true
    GetCurrPcieLinkGeneration(t), GetCurrPcieLinkWidth(t) => [3, 16]
    GetGpuMaxPcieLinkGeneration(t), GetMaxPcieLinkGeneration(t), GetMaxPcieLinkWidth(t) => [3, 3, 16]
    GetTemperatureV(h, NVML_TEMPERATURE_GPU) => 46
    fields(h, "MEMORY_TEMP POWER_AVERAGE POWER_INSTANT POWER_CURRENT_LIMIT") => [52, 71250, 73500, 350000]
    fields(h, "POWER_AVERAGE", NVML_POWER_SCOPE_MODULE) => ["NOT_SUPPORTED"]
    fields(t, "MEMORY_TEMP TOTAL_ENERGY_CONSUMPTION GET_GPU_RECOVERY_ACTION") => ["NOT_SUPPORTED", "NOT_SUPPORTED", 0]
    [GetClockInfo(h, c) for c in (NVML_CLOCK_GRAPHICS, NVML_CLOCK_SM, NVML_CLOCK_MEM, NVML_CLOCK_VIDEO)] => [1695, 1680, 9751, 1515]
    GetClock(h, NVML_CLOCK_MEM, NVML_CLOCK_ID_CURRENT) => 9751
    GetClock(h, NVML_CLOCK_MEM, NVML_CLOCK_ID_CUSTOMER_BOOST_MAX) => "NOT_SUPPORTED"
    GetEncoderUtilization(h)[0], GetDecoderUtilization(h)[0], GetPerformanceState(h) => [5, 9, 2]
    GetCurrentClocksEventReasons(h) == nvmlClocksEventReasonSwPowerCap => true
    GetSupportedClocksEventReasons(h) == nvmlClocksEventReasonAll => true
    GetComputeRunningProcesses(h), GetGraphicsRunningProcesses(h), GetMPSComputeRunningProcesses(h) => [[], [], []]
    GetRunningProcessDetailList(h, nvmlProcessDetailList_v1, 0) => []
    GetProcessUtilization(h, 0) => "NOT_FOUND"
    GetProcessesUtilizationInfo(h, 0) => "NOT_FOUND"
    nvmlSystemGetDriverVersion() => "570.144"
    GetBrand(h) == GetBrand(t) == NVML_BRAND_NVIDIA => true
    GetCudaComputeCapability(h), GetCudaComputeCapability(t) => [[9, 0], [7, 5]]
    GetMigMode(t) => "NOT_SUPPORTED"
    nvmlSystemGetCudaDriverVersion() => "NOT_SUPPORTED"
    GetMinorNumber(h) => "NOT_SUPPORTED"
    GetFanSpeed(h) => "NOT_SUPPORTED"
"#;

const PRIVILEGED: &str = r#"
    GetSerial(t) => "1320224000001"
    GetHandleBySerial("1320224000001") => 1
    GetHandleBySerial("1") => "NOT_FOUND"
    GetBoardPartNumber(h) => "900-21001-0000-000"
    GetVbiosVersion(h) => "94.02.26.48.70"
    GetInforomImageVersion(h), GetInforomVersion(h, NVML_INFOROM_ECC) => ["G001.0000.03.03", "6.16"]
    GetGspFirmwareVersion(h) => "570.144"
    (GetArchitecture(h), GetArchitecture(t)) == (NVML_DEVICE_ARCH_HOPPER, NVML_DEVICE_ARCH_TURING) => true
    GetMigMode(h) => [0, 0]
    GetModuleId(h), GetMemoryBusWidth(h) => [0, 5120]
    GetEncoderUtilization(h), GetDecoderUtilization(h) => [[5, 167000], [9, 167000]]
    GetEccMode(h), GetDefaultEccMode(h) => [[1, 1], [1]]
    [GetTotalEccErrors(h, kind, span) for span in (0, 1) for kind in (0, 1)] => [5, 0, 53, 1]
    [GetMemoryErrorCounter(h, 0, 1, at) for at in (NVML_MEMORY_LOCATION_DRAM, NVML_MEMORY_LOCATION_SRAM)] => [42, 11]
    GetMemoryErrorCounter(h, 0, 1, NVML_MEMORY_LOCATION_L2_CACHE) => "NOT_SUPPORTED"
    GetRemappedRows(h), GetRowRemapperHistogram(h) => [[0, 1, 0, 0], [639, 1, 0, 0, 0]]
    GetRemappedRows(t) => "NOT_SUPPORTED"
    GetRetiredPages(t, 0), GetRetiredPagesPendingStatus(t) => [[], 0]
    GetRetiredPages_v2(t, 1) => [{"address": 74560, "timestamp": 1700000000}]
    GetRetiredPages(h, 1) => "NOT_SUPPORTED"
    GetNvLinkState(h, 17), fields(h, "NVLINK_LINK_COUNT") => [1, [18]]
    GetNvLinkState(h, 18) => "NOT_SUPPORTED"
    GetNvLinkState(t, 0) => "NOT_SUPPORTED"
    nvmlDeviceSetEccMode(h, 0) => "NOT_SUPPORTED"
"#;

const H100_FAULTS: [&str; 9] = [
    "ecc-pending",
    "ecc-uncorrected=4",
    "sram-threshold",
    "row-pending=2",
    "row-remap-failed",
    "reset-required",
    "link-errors",
    "nvlink-down=3",
    "nvlink-errors=1",
];

/// The expected values once the H100 has [`H100_FAULTS`], and the T4 has a page waiting to be
/// retired.
const WITH_FAULTS: &str = r#"
    GetEccMode(h), fields(h, "ECC_CURRENT ECC_PENDING") => [[1, 0], [1, 0]]
    fields(h, "ECC_SBE_VOL_TOTAL ECC_SBE_VOL_DEV ECC_SBE_AGG_TOTAL ECC_SBE_AGG_DEV") => [5, 3, 53, 42]
    fields(h, "ECC_DBE_VOL_TOTAL ECC_DBE_VOL_DEV ECC_DBE_AGG_TOTAL ECC_DBE_AGG_DEV") => [4, 4, 10, 5]
    filled(GetSramEccErrorStatus, h, c_nvmlEccSramErrorStatus_v1_t, nvmlEccSramErrorStatus_v1) => [5, 0, 11, 0, 0, 2, 5, 0, 0, 0, 0, 1]
    GetRemappedRows(h) => [0, 3, 1, 1]
    fields(h, "REMAPPED_COR REMAPPED_UNC REMAPPED_PENDING REMAPPED_FAILURE") => [0, 3, 1, 1]
    fields(h, "RESET_STATUS DRAIN_AND_RESET_STATUS") => [1, 0]
    GetPcieReplayCounter(h), fields(h, "PCIE_REPLAY_COUNTER PCIE_REPLAY_ROLLOVER_COUNTER") => [2, [2, 3]]
    fields(h, "PCIE_COUNT_RECEIVER_ERROR PCIE_COUNT_BAD_DLLP PCIE_COUNT_BAD_TLP PCIE_COUNT_NAKS_SENT") => [1, 4, 5, 10]
    fields(h, "PCIE_COUNT_LCRC_ERROR PCIE_COUNT_NAKS_RECEIVED PCIE_COUNT_CORRECTABLE_ERRORS") => [3, 2, 7]
    fields(h, "PCIE_COUNT_NON_FATAL_ERROR PCIE_COUNT_FATAL_ERROR PCIE_COUNT_UNSUPPORTED_REQ") => [6, 0, 5]
    GetNvLinkState(h, 3), fields(h, "NVLINK_GET_STATE", 3), fields(h, "NVLINK_GET_STATE", 4) => [0, [0], [1]]
    [GetNvLinkErrorCounter(h, 1, c) for c in range(NVML_NVLINK_ERROR_COUNT)] => [2025, 2026, 2016, 8074, 8038]
    GetNvLinkErrorCounter(h, 0, NVML_NVLINK_ERROR_DL_REPLAY) => 0
    fields(h, "NVLINK_ERROR_DL_REPLAY NVLINK_ERROR_DL_RECOVERY NVLINK_ERROR_DL_CRC", 1) => [2025, 2026, 2016]
    fields(h, "NVLINK_REPLAY_ERROR_COUNT_TOTAL NVLINK_RECOVERY_ERROR_COUNT_TOTAL") => [2025, 2026]
    fields(h, "NVLINK_CRC_FLIT_ERROR_COUNT_TOTAL NVLINK_CRC_DATA_ERROR_COUNT_TOTAL") => [2016, 8074]
    GetRetiredPages(t, 1), GetRetiredPagesPendingStatus(t) => [[74560, 74576], 1]
    fields(t, "RETIRED_SBE RETIRED_DBE RETIRED_PENDING") => [0, 2, 1]
    raw("nvmlDeviceGetRetiredPages", t, 1, byref(n := c_uint(1)), a := (c_ulonglong * 2)()), n.value, a[:] => ["INSUFFICIENT_SIZE", 2, [0, 0]]
    raw("nvmlDeviceGetRetiredPages", t, 1, byref(n), None) => "INVALID_ARGUMENT"
"#;

const INVALID_CALLS: &str = r#"
    GetHandleByIndex(2) => "INVALID_ARGUMENT"
    GetHandleByPciBusId("0000:03:00.0") => "NOT_FOUND"
    GetHandleByPciBusId("../02:00.0") => "INVALID_ARGUMENT"
    GetHandleByUUID("GPU-00000000-0000-0000-0000-000000000001") => "NOT_FOUND"
    GetHandleByUUID("GPU-1") => "INVALID_ARGUMENT"
    raw("nvmlDeviceGetHandleByUUID", None, byref(c_void_p())) => "INVALID_ARGUMENT"
    GetName(None) => "INVALID_ARGUMENT"
    GetName(c_void_p(4096)) => "INVALID_ARGUMENT"
    raw("nvmlDeviceGetName", t, None, 64) => "INVALID_ARGUMENT"
    raw("nvmlDeviceGetName", t, b := create_string_buffer(b"." * 10), 8), b.value => ["INSUFFICIENT_SIZE", ".........."]
    raw("nvmlDeviceGetName", t, b, 9), b.raw => ["SUCCESS", "Tesla T4\u0000.\u0000"]
    raw("nvmlDeviceGetPowerUsage", h, None) => "INVALID_ARGUMENT"
    GetMemoryInfo(h, 2) => "ARGUMENT_VERSION_MISMATCH"
    filled(GetPciInfoExt, h, nvmlPciInfoExt_v1_t, 0) => "ARGUMENT_VERSION_MISMATCH"
    GetClockInfo(h, NVML_CLOCK_COUNT) => "INVALID_ARGUMENT"
    GetTemperature(h, NVML_TEMPERATURE_COUNT) => "INVALID_ARGUMENT"
    GetTotalEccErrors(h, 2, 0) => "INVALID_ARGUMENT"
    GetNvLinkState(h, NVML_NVLINK_MAX_LINKS) => "INVALID_ARGUMENT"
    raw("nvmlDeviceGetFieldValues", h, -1, byref(c_nvmlFieldValue_t())) => "INVALID_ARGUMENT"
    nvmlInitWithFlags(1 << 31) => "INVALID_ARGUMENT"
    nvmlErrorString(NVML_ERROR_TIMEOUT) => "Timed out"
"#;

/// Initialises NVML, and stores the handles of the H100 in `h` and of the T4 in `t`.
pub const START: &str = "
    nvmlInit()
    GetCount() => 2
    (h := GetHandleByIndex(0)) => 0
    (t := GetHandleByIndex(1)) => 1
";

pub fn run(guest: &Guest) -> Result<()> {
    install(guest)?;
    let client = Client::start(guest)?;
    let [h100, t4] = plug(guest)?;
    client.expect(r#"nvmlInit() => "DRIVER_NOT_LOADED""#)?;
    guest.insmod("")?;
    client.expect(START)?;

    as_nobody(guest, &client, [&h100, &t4])?;
    client.expect(PRIVILEGED)?;
    client.expect(INVALID_CALLS)?;
    client.expect("in_threads(lambda: GetTotalEccErrors(h, 0, 1)) => [53]")?;
    for fault in H100_FAULTS {
        h100.model.inject(fault.parse()?);
    }
    t4.model.inject("page-pending".parse()?);
    client.expect(WITH_FAULTS)?;

    events(&client, &h100)?;
    client.expect("open_files() => []")?;
    fwtest::await_no_handles(&h100)?;
    failure(guest, &client, &h100)?;
    sleep(guest, &client, &h100)?;
    absence(guest, &client, &h100)?;
    let new = replacement(guest, &client, &t4)?;
    recovery_actions(&client, &new)?;
    client.expect(
        r#"nvmlEventSetFree(s)
           nvmlEventSetFree(s) => "INVALID_ARGUMENT"
           nvmlShutdown()
           GetName(h) => "UNINITIALIZED"
           nvmlShutdown()
           nvmlInit()
           GetCount(), GetIndex(h), GetIndex(new) => [2, 0, 1]"#,
    )?;
    warm_up(guest, &guest.plug("tu104")?)?;
    client.expect(
        r#"GetCount() => 3
           filled(GetSramEccErrorStatus, GetHandleByIndex(2), c_nvmlEccSramErrorStatus_v1_t, nvmlEccSramErrorStatus_v1) => "NOT_SUPPORTED""#,
    )
}

fn as_nobody(guest: &Guest, client: &Client<'_>, gpus: [&Gpu; 2]) -> Result<()> {
    client.expect("os.seteuid(65534)")?;
    for (index, gpu) in gpus.into_iter().enumerate() {
        let (uuid, bus) = (uuid(gpu), index + 1);
        let bytes = format!("bytes.fromhex({:?})", uuid[4..].replace('-', ""));
        client.expect(format!(
            r#"GetUUID(GetHandleByIndex({index})) => "{uuid}"
               GetHandleByUUID("{uuid}") => {index}
               GetHandleByUUIDV("{uuid}", NVML_UUID_TYPE_ASCII) => {index}
               GetHandleByUUIDV({bytes}, NVML_UUID_TYPE_BINARY) => {index}
               GetHandleByPciBusId("00000000:0{bus}:00.0") => {index}
               GetHandleByPciBusId("0:{bus}:0") => {index}"#
        ))?;
        warm_up(guest, gpu)?;
    }
    client.expect([PUBLIC, MORE_PUBLIC].concat())?;
    client.expect(
        r#"GetEccMode(h) => "NO_PERMISSION"
           GetSerial(h) => "NO_PERMISSION"
           GetMigMode(h) => "NO_PERMISSION"
           GetEncoderUtilization(h) => [5, 0]
           fields(h, "REMAPPED_UNC POWER_INSTANT") => ["NO_PERMISSION", 73500]
           (s := nvmlEventSetCreate()) is None => false
           RegisterEvents(h, GetSupportedEventTypes(h), s)
           RegisterEvents(t, nvmlEventTypeXidCriticalError, s)
           os.seteuid(0)"#,
    )
}

const XID_79: &str = "nvmlEventSetWait(s, 60000) => [0, 8, 79, 4294967295, 4294967295]";
const NO_EVENT: &str = r#"nvmlEventSetWait(s, 0) => "TIMEOUT""#;

fn events(client: &Client<'_>, gpu: &Gpu) -> Result<()> {
    client.expect(
        r#"RegisterEvents(h, nvmlEventTypeAll, s) => "NOT_SUPPORTED"
           RegisterEvents(h, 1 << 40, s) => "INVALID_ARGUMENT"
           nvmlEventSetWait(s, 20) => "TIMEOUT""#,
    )?;
    client.send(&["nvmlEventSetWait(s, 60000).eventData"])?;
    gpu.model.inject("xid=3".parse()?);
    assert_eq!(client.receive()?, [json!(79)]);
    client.expect([XID_79, XID_79, NO_EVENT].join("\n"))?;
    // A new event set must not receive events from before it was created.
    client.expect(
        r#"RegisterEvents(h, nvmlEventTypeXidCriticalError, late := nvmlEventSetCreate())
           nvmlEventSetWait(late, 0) => "TIMEOUT""#,
    )
}

fn failure(guest: &Guest, client: &Client<'_>, gpu: &Gpu) -> Result<()> {
    guest.sh(format!("echo 0 >{}/nvgsp/auto_recover", gpu.sysfs))?;
    gpu.model.inject("halt".parse()?);
    guest.wait_until(format!("grep failed {}/nvgsp/state", gpu.sysfs))?;
    client.expect(
        r#"GetName(h) => "NVIDIA H100 PCIe"
           GetPowerUsage(h) => "RESET_REQUIRED"
           GetEccMode(h) => "RESET_REQUIRED"
           GetEccMode(t) => [1, 1]"#,
    )?;
    gpu.model.inject("mig-on".parse()?);
    guest.sh(format!("echo 1 >{}/nvgsp/recover", gpu.sysfs))?;
    warm_up(guest, gpu)?;
    // The reset has applied the pending changes: ECC is now off, and the rows are remapped.
    client.expect(format!(
        r#"{PUBLIC}
           GetEccMode(h), GetRemappedRows(h) => [[0, 0], [0, 3, 0, 1]]
           GetMigMode(h) => [1, 1]
           GetTotalEccErrors(h, 0, 0) => "NOT_SUPPORTED""#
    ))
}

/// Checks that the GPU can suspend while a client polls it as nvtop and gpustat do, and that
/// queries do not wake it.
fn sleep(guest: &Guest, client: &Client<'_>, gpu: &Gpu) -> Result<()> {
    let power = format!("{}/power", gpu.sysfs);
    let refresh =
        "GetPowerUsage(h), GetEncoderUtilization(h), GetCurrPcieLinkWidth(h), GetMigMode(h)";
    client.send(&[&format!("until_error(lambda: ({refresh}))")])?;
    guest.sh(format!(
        "echo 1000 >{power}/autosuspend_delay_ms && echo auto >{power}/control"
    ))?;
    assert_eq!(client.receive()?, [json!("NOT_READY")]);
    guest.wait_until(format!("grep suspended {power}/runtime_status"))?;
    let boots = gpu.model.report().boots;
    client.expect(
        r#"GetName(h), GetMemoryInfo(h).used, GetPciInfo(h).bus => ["NVIDIA H100 PCIe", 0, 1]
           GetUtilizationRates(h) => [0, 0]
           GetEccMode(h) => "NOT_READY"
           GetCurrPcieLinkWidth(h) => "NOT_READY""#,
    )?;
    assert_eq!(gpu.model.report().boots, boots);
    guest.sh(format!("echo on >{power}/control")).map(drop)
}

/// Checks that a GPU which is assigned to nvgsp but has no driver is reported as lost. When it
/// returns, its handle, its index and its event registrations must be unchanged.
fn absence(guest: &Guest, client: &Client<'_>, gpu: &Gpu) -> Result<()> {
    let driver = "/sys/bus/pci/drivers/nvgsp";
    client.expect("drain(s)")?;
    client.send(&["nvmlEventSetWait(s, 60000)"])?;
    guest.sh(format!("echo {} >{driver}/unbind", gpu.address))?;
    assert_eq!(client.receive()?, [json!("GPU_IS_LOST")]);
    client.expect(format!(
        r#"{NO_EVENT}
           GetName(h) => "GPU_IS_LOST"
           GetEccMode(h) => "GPU_IS_LOST"
           GetHandleByIndex(0) => "GPU_IS_LOST"
           GetCount(), GetIndex(t) => [2, 1]"#
    ))?;
    guest.sh(format!("echo {} >{driver}/bind", gpu.address))?;
    warm_up(guest, gpu)?;
    client.expect(format!("{PUBLIC} GetCount() => 2"))?;
    gpu.model.inject("xid".parse()?);
    client.expect([XID_79, NO_EVENT].join("\n"))
}

/// Checks that a different GPU in the same slot does not inherit the old GPU's handle.
fn replacement(guest: &Guest, client: &Client<'_>, old: &Gpu) -> Result<Gpu> {
    guest.unplug(old)?;
    let mut config = guest.config("gh100")?;
    config.serial = 7;
    let new = guest.plug_with(config)?;
    assert_eq!(new.address, old.address);
    warm_up(guest, &new)?;
    client.expect(format!(
        r#"GetName(t) => "GPU_IS_LOST"
           GetHandleByUUID("{}") => "GPU_IS_LOST"
           GetCount() => 3
           (new := GetHandleByPciBusId("{}")) => 2
           GetSerial(new), GetModuleId(new) => ["1320224000007", 7]"#,
        uuid(old),
        new.address
    ))?;
    Ok(new)
}

/// Checks the event and the field for each recovery action, from the least to the most severe.
fn recovery_actions(client: &Client<'_>, gpu: &Gpu) -> Result<()> {
    client.expect(
        "RegisterEvents(new, nvmlEventTypeGpuRecoveryAction, late := nvmlEventSetCreate())",
    )?;
    for (fault, action) in [
        ("drain-peers", "DRAIN_P2P"),
        ("needs-drain", "DRAIN_AND_RESET"),
        ("needs-reset", "GPU_RESET"),
        ("needs-reboot", "NODE_REBOOT"),
    ] {
        gpu.model.inject(fault.parse()?);
        client.expect(format!(
            r#"nvmlEventSetWait(late, 60000).eventType == nvmlEventTypeGpuRecoveryAction => true
               fields(new, "GET_GPU_RECOVERY_ACTION") == [NVML_GPU_RECOVERY_ACTION_{action}] => true"#
        ))?;
    }
    Ok(())
}
