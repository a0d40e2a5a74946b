// SPDX-License-Identifier: GPL-2.0

//! A program written against the released crate. It must keep compiling as it is.

use nvgsp::dump::{self, Dump, Section};
use nvgsp::log::{self, Log};
use nvgsp::{bytes, controls};
use nvgsp::{Address, Control, Device, Error, Gpu, Info, Reply, Scope, Status, System};
use std::fmt::{Debug, Display};
use std::{io, path::PathBuf};

type Called<T> = Result<T, Error>;

// Signatures.
const _: fn(&str) -> Option<Address> = Address::parse;
const _: fn(&[u8], usize) -> Option<[u8; 3]> = bytes::array_at::<3>;
const _: fn(&[u8], usize) -> Option<u32> = bytes::u32_at;
const _: fn(&[u8], usize) -> Option<u64> = bytes::u64_at;
const _: fn(&[u8]) -> &[u8] = bytes::until_nul;
const _: fn(&[u8], usize, usize) -> Option<String> = bytes::string_at;
const _: [fn(&[u8]) -> String; 2] = [bytes::printable, bytes::hex];
const _: fn(&[u8]) -> Vec<String> = bytes::lines;
const _: fn(&[u8]) -> Vec<(String, String)> = bytes::pairs;
const _: fn(u32) -> Option<&'static str> = controls::name;
const _: fn(u32) -> String = controls::label;
const _: fn(&str) -> Option<u32> = controls::find;
const _: fn(&Control, &[u8]) -> Scope = controls::least_scope;
const _: fn(&Control, &[u32]) -> Vec<u8> = controls::request;
const _: fn(&Control) -> Vec<u8> = controls::default_request;
const _: fn(&Gpu) -> Called<Device> = Device::open;
const _: fn(&Device) -> &Info = Device::info;
const _: fn(&mut Device) = Device::allow_taint;
const _: fn(&Device, u32) -> Called<&Control> = Device::control;
const _: fn(&Device, u32, &[u8]) -> Called<Reply> = Device::send;
const _: fn(&Device, u32, &[u8]) -> Called<Reply> = Device::call;
const _: fn(&Device, u32, &[u32]) -> Called<Vec<u8>> = Device::query;
const _: fn(&Device) -> Called<String> = Device::firmware_version;
const _: fn(&[u8]) -> Result<Dump<'_>, dump::Error> = |bytes| Dump::parse(bytes);
const _: for<'a> fn(&Dump<'a>, &str) -> Option<&'a [u8]> = |dump, name| dump.section(name);
const _: fn(&Info) -> Option<String> = Info::uuid_text;
const _: fn(&[u8]) -> Option<Log> = Log::parse;
const _: fn(u32) -> Scope = Scope::from_raw;
const _: fn(Scope) -> bool = Scope::taints;
const _: fn(Status) -> Option<&'static str> = Status::name;
const _: [fn() -> System; 2] = [System::new, System::default];
const _: fn(&'static str) -> System = System::at;
const _: fn(PathBuf) -> System = System::at;
const _: fn(&System, &str) -> PathBuf = System::path;
const _: fn(&System, &str) -> io::Result<String> = System::read;
const _: fn(&System) -> bool = System::driver_loaded;
const _: [fn(&System) -> Vec<Gpu>; 2] = [System::gpus, System::bound_gpus];
const _: fn(&Gpu) -> Address = Gpu::address;
const _: [fn(&Gpu, &str) -> PathBuf; 2] = [Gpu::path, Gpu::debugfs];
const _: fn(&Gpu, &str) -> io::Result<String> = Gpu::read;
const _: fn(&Gpu, &str) -> Option<u32> = Gpu::read_hex;
const _: fn(&Gpu, &str) -> Vec<String> = Gpu::list;
const _: fn(&Gpu) -> Option<String> = Gpu::driver;
const _: fn(&Gpu) -> bool = Gpu::is_bound;
const _: [fn(&Gpu) -> Option<PathBuf>; 3] = [Gpu::device_node, Gpu::hwmon, Gpu::pending_dump];

// Structures that can be built, and so may gain no field.
const _: fn(Scope, Status, Vec<u8>) -> Reply = |scope, status, params| Reply {
    scope,
    status,
    params,
};
const _: fn(String, &[u8]) -> Section<'_> = |name, data| Section { name, data };
const _: fn(u32, Vec<Section<'_>>) -> Dump<'_> = |version, sections| Dump { version, sections };
const _: fn(u64, Vec<u8>) -> Log = |put, data| Log { put, data };
const _: fn(u32) -> Status = Status;
const _: fn(u32, usize, Scope, bool) -> Control = |id, size, scope, flag| Control {
    id,
    size,
    scope,
    read_only: flag,
    conditional: flag,
};

// Fields and variants of the types that may gain more.
const _: fn(Info) -> [String; 3] = |info| [info.name, info.chip, info.firmware];
const _: fn(Info) -> (u32, u32, u64) = |info| (info.chip_id, info.chip_revision, info.vram_size);
const _: fn(Info) -> (Scope, Vec<Control>) = |info| (info.max_scope, info.controls);
const _: fn(Info) -> Option<[u8; 16]> = |info| info.uuid;
const _: dump::Error = dump::Error::NotADump;
const _: [fn(u32) -> dump::Error; 2] = [dump::Error::Version, dump::Error::Truncated];
const _: fn(Address) -> Error = Error::NoDevice;
const _: fn(PathBuf, io::Error) -> Error = Error::Open;
const _: fn(&'static str) -> Error = Error::Protocol;
const _: fn(u32) -> Error = Error::NotAllowed;
const _: fn(u32, usize, usize) -> Error = |control, expected, given| Error::Size {
    control,
    expected,
    given,
};
const _: fn(u32, Scope, Scope) -> Error = |control, needed, max| Error::AboveMaxScope {
    control,
    needed,
    max,
};
const _: fn(u32, Scope) -> Error = Error::WouldTaint;
const _: fn(u32, io::Error) -> Error = Error::Rpc;
const _: fn(u32, Status) -> Error = Error::Firmware;

// Traits.
const _: () = {
    const fn shared<T: Debug + Send + Sync>() {}
    const fn cloned<T: Debug + Send + Sync + Clone>() {}
    const fn compared<T: Debug + Send + Sync + Clone + Eq>() {}
    const fn copied<T: Copy>() {}
    const fn ordered<T: Copy + Ord + Display>() {}
    const fn shown<T: Display>() {}
    const fn error<T: std::error::Error + Send + Sync + 'static>() {}

    shared::<Device>();
    cloned::<(Reply, Info, System, Gpu)>();
    compared::<(
        Address,
        Control,
        Scope,
        Status,
        Log,
        Dump,
        Section,
        dump::Error,
    )>();
    copied::<(Control, Status)>();
    ordered::<Address>();
    ordered::<Scope>();
    shown::<Status>();
    error::<Error>();
    error::<dump::Error>();
};

#[test]
fn constants_keep_their_values() {
    for raw in 0..4 {
        let scope = Scope::from_raw(raw);
        // With no other arm, so that a new variant shows.
        let number = match scope {
            Scope::Configuration => 0,
            Scope::DebugReadOnly => 1,
            Scope::DebugWrite => 2,
            Scope::DebugWriteFull => 3,
        };
        assert_eq!([number, scope as u32], [raw; 2]);
    }
    assert_eq!([Status::OK.0, Status::NOT_SUPPORTED.0], [0, 0x56]);
    assert_eq!([dump::VERSION, controls::BUS_INFO_GENERATION], [1, 0x2d]);
    assert_eq!(log::NAMES, ["loginit", "logintr", "logrm"]);
    assert_eq!(nvgsp::DRIVER, "nvgsp");
}

#[test]
fn controls_keep_their_names() {
    macro_rules! check {
        ($($name:ident = $id:literal,)*) => {$(
            assert_eq!(controls::$name, $id);
            assert!(controls::NAMES.contains(&($id, stringify!($name))));
        )*};
    }
    check! {
        GPU_GET_CHIP_DETAILS = 0x2080_01a4,
        GPU_GET_OEM_BOARD_INFO = 0x2080_013f,
        GPU_GET_OEM_INFO = 0x2080_0169,
        PMGR_GET_MODULE_INFO = 0x2080_2609,
        GPU_GET_BRAND_CAPS = 0x0080_0294,
        FB_GET_INFO_V2 = 0x2080_1303,
        GSP_GET_FEATURES = 0x2080_3601,
        BIOS_GET_INFO_V2 = 0x2080_0810,
        GPU_GET_INFOROM_IMAGE_VERSION = 0x2080_0156,
        GPU_GET_INFOROM_OBJECT_VERSION = 0x2080_014b,
        GPU_QUERY_INFOROM_ECC_SUPPORT = 0x2080_0157,
        GPU_QUERY_ECC_CONFIGURATION = 0x2080_0133,
        GPU_SET_ECC_CONFIGURATION = 0x2080_0134,
        GPU_QUERY_ECC_STATUS = 0x2080_012f,
        ECC_GET_VOLATILE_COUNTS = 0x2080_3401,
        ECC_GET_CLIENT_EXPOSED_COUNTERS = 0x2080_3400,
        GPU_RESET_ECC_ERROR_STATUS = 0x2080_0136,
        FB_GET_OFFLINED_PAGES = 0x2080_1322,
        FB_GET_DYNAMIC_OFFLINED_PAGES = 0x2080_1348,
        FB_GET_REMAPPED_ROWS = 0x2080_1344,
        FB_GET_ROW_REMAPPER_HISTOGRAM = 0x2080_1347,
        GPU_GET_RESET_STATUS = 0x2080_01ab,
        GPU_GET_DRAIN_AND_RESET_STATUS = 0x2080_01ae,
        BUS_GET_INFO_V2 = 0x2080_1823,
        BUS_GET_PEX_COUNTERS = 0x2080_1813,
        BUS_GET_PEX_LANE_COUNTERS = 0x2080_1816,
        BUS_GET_PEX_UTIL_COUNTERS = 0x2080_1819,
        BUS_CLEAR_PEX_COUNTERS = 0x2080_1814,
        BUS_SET_PCIE_SPEED = 0x2080_1805,
        BUS_GET_C2C_INFO = 0x2080_182b,
        NVLINK_GET_PLATFORM_INFO = 0x2080_3083,
        INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO = 0x2080_0a93,
        NVLINK_GET_COUNTERS = 0x2080_3004,
        NVLINK_GET_COUNTERS_V2 = 0x2080_3050,
        NVLINK_GET_LINK_FATAL_ERROR_COUNTS = 0x2080_3009,
        NVLINK_GET_NVLINK_ECC_ERRORS = 0x2080_3014,
        NVLINK_CLEAR_COUNTERS = 0x2080_3005,
        NVLINK_SET_HW_ERROR_INJECT = 0x2080_3081,
        PERF_GET_CURRENT_PSTATE = 0x2080_2068,
        PERF_GET_LEVEL_INFO_V2 = 0x2080_200b,
        INTERNAL_PMGR_PFM_REQ_HNDLR_GET_EDPP_LIMIT_INFO = 0x2080_0afd,
        PERF_GET_VID_ENG_PERFMON_SAMPLE = 0x2080_2087,
        PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2 = 0x2080_2096,
        GSP_GET_RM_HEAP_STATS = 0x2080_3602,
        GSP_GET_LIBOS_HEAP_STATS = 0x2080_3604,
        INTERNAL_GPU_GET_GSP_RM_FREE_HEAP = 0x2080_0aeb,
        INTERNAL_GPU_GET_SMC_MODE = 0x2080_0a4c,
        INTERNAL_STATIC_KMIGMGR_GET_PROFILES = 0x2080_0a63,
        GPU_GET_PARTITION_CAPACITY = 0x2080_0181,
        VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE = 0x2080_4003,
        VGPU_MGR_INTERNAL_GET_PGPU_MIGRATION_SUPPORT = 0x2080_400a,
        VGPU_MGR_INTERNAL_GET_VGPU_FB_USAGE = 0x2080_4006,
        CE_GET_FAULT_METHOD_BUFFER_SIZE = 0x2080_2a08,
    }
}

/// What commit c730e51 added.
mod second_release {
    use super::Called;
    use nvgsp::ecc::{Aggregate, Configuration, Counts, SramBuckets};
    use nvgsp::inventory::Board;
    use nvgsp::memory::{Cause, Page, RemappedRows, RetiredPages, Row, SpareRows};
    use nvgsp::sensors::{Sensor, Throttle};
    use nvgsp::vgpu::{self, Field, Form, Summary, Types};
    use nvgsp::{bytes, log, nvlink, pcie, video};
    use nvgsp::{Address, Device, Error, Gpu, GpuName, RecoveryAction, State, Status, System};
    use nvgsp::{Uuid, Watch, Watched, Xid};
    use std::fmt::{Debug, Display};
    use std::{hash::Hash, io, os::fd::AsFd, time::Duration};

    type Read<T> = fn(&Gpu) -> io::Result<T>;
    type Asked<T> = fn(&Device) -> Called<T>;

    // Signatures.
    const _: fn(Address) -> [u32; 4] = Address::parts;
    const _: fn(&[u8], usize) -> Option<bool> = bytes::flag_at;
    const _: fn(&Error) -> bool = Error::is_unsupported;
    const _: fn(&str) -> Option<Uuid> = Uuid::parse;
    const _: fn(&str) -> Option<GpuName> = GpuName::parse;
    const _: fn(GpuName) -> Option<Address> = GpuName::address;
    const _: fn(&System, Address) -> Option<Gpu> = System::gpu;
    const _: fn(&System, GpuName) -> Option<Gpu> = System::find;
    const _: Read<String> = Gpu::name;
    const _: Read<Uuid> = Gpu::uuid;
    const _: [Read<u64>; 3] = [Gpu::vram_size, Gpu::recoveries, Gpu::xid_count];
    const _: Read<State> = Gpu::state;
    const _: Read<RecoveryAction> = Gpu::recovery_action;
    const _: Read<Throttle> = Gpu::throttle;
    const _: Read<Vec<Xid>> = Gpu::xids;
    const _: fn(&Gpu) -> Option<String> = Gpu::last_error;
    const _: fn(&Gpu, Sensor) -> io::Result<i64> = Gpu::sensor;
    const _: fn(&Gpu, Watched) -> io::Result<Watch> = Gpu::watch;
    const _: [fn(&Gpu) -> pcie::Link; 3] =
        [Gpu::pcie_link, Gpu::pcie_max_link, Gpu::pcie_port_max_link];
    const _: fn(&Watch) -> io::Result<String> = Watch::read;
    const _: fn(&[Watch], Option<Duration>) -> io::Result<Vec<usize>> =
        |watches, timeout| Watch::wait(watches, timeout);
    const _: fn(&[u8]) -> Option<Vec<Xid>> = Xid::parse_section;
    const _: [Asked<bool>; 3] = [
        Device::ecc_active,
        Device::reset_required,
        Device::drain_and_reset_recommended,
    ];
    const _: [Asked<String>; 3] = [
        Device::gpu_part_number,
        Device::vbios_version,
        Device::inforom_version,
    ];
    const _: [Asked<u32>; 2] = [Device::module_id, Device::memory_bus_width];
    const _: Asked<Configuration> = Device::ecc_configuration;
    const _: Asked<Counts> = Device::ecc_volatile;
    const _: Asked<Aggregate> = Device::ecc_aggregate;
    const _: Asked<Board> = Device::board;
    const _: Asked<RemappedRows> = Device::remapped_rows;
    const _: Asked<SpareRows> = Device::spare_rows;
    const _: Asked<RetiredPages> = Device::retired_pages;
    const _: Asked<Vec<nvlink::Link>> = Device::nvlinks;
    const _: Asked<pcie::Generations> = Device::pcie_generations;
    const _: Asked<pcie::Traffic> = Device::pcie_traffic;
    const _: fn(&Device, bool) -> Called<()> = Device::configure_ecc;
    const _: fn(&Device, &[u8; 3]) -> Called<String> = Device::inforom_object_version;
    const _: fn(&Device, &[nvlink::Link], nvlink::Counter) -> Called<Vec<u64>> =
        Device::nvlink_errors;
    const _: fn(&Device, pcie::Counter) -> Called<u32> = Device::pcie_errors;
    const _: fn(&Device, &Types) -> Called<()> = Device::upload_vgpu_types;
    const _: fn(&Device, video::Engine) -> Called<u32> = Device::video_sampling_period;
    const _: [fn(&Counts) -> u64; 2] = [Counts::sram_uncorrected, Counts::uncorrected];
    const _: fn(&RemappedRows, Cause) -> usize = RemappedRows::count;
    const _: fn(&RetiredPages, Cause) -> usize = RetiredPages::count;
    const _: fn(nvlink::LinkState) -> bool = nvlink::LinkState::is_up;
    const _: fn(nvlink::LinkState) -> &'static str = nvlink::LinkState::name;
    const _: fn(&nvlink::Link) -> bool = nvlink::Link::is_in_use;
    const _: fn(&pcie::Link) -> Option<u32> = pcie::Link::generation;
    const _: fn(Throttle) -> Vec<String> = Throttle::names;
    const _: fn(Throttle) -> Throttle = Throttle::slowdowns;
    const _: fn(usize) -> Result<Types, usize> = Types::zeroed;
    const _: fn(&[u8; vgpu::SIZE]) -> Result<Types, usize> = Types::from_params;
    const _: fn(&Types) -> &[u8] = Types::params;
    const _: fn(&Types) -> bool = Types::discards;
    const _: fn(&mut Types) = Types::discard_earlier;
    const _: fn(&mut Types, usize, &Field, &[u8]) -> Option<()> = Types::set;
    const _: fn(&Types) -> Vec<Summary> = Types::summaries;

    // Structures that can be built, and so may gain no field.
    const _: fn([u8; 16]) -> Uuid = Uuid;
    const _: fn(u32) -> Throttle = Throttle;
    const _: fn(u32) -> nvlink::LinkState = nvlink::LinkState;
    const _: fn(Form) -> usize = |form| match form {
        Form::Number(size) | Form::Text(size) | Form::Bytes(size) => size,
    };

    // Fields and variants of the types that may gain more.
    macro_rules! fields {
        ($($owner:ty { $($($field:ident)+: $type:ty),+ })+) => {
            $($($(const _: fn($owner) -> $type = |value| value.$field;)+)+)+
        };
    }
    fields! {
        Configuration { configured default: bool }
        Counts { dram_corrected dram_uncorrected sram_corrected: u64 }
        Counts { sram_uncorrected_parity sram_uncorrected_secded: u64 }
        SramBuckets { l2 sm pcie microcontroller other: u64 }
        Aggregate { counts: Counts, sram_buckets: SramBuckets, sram_threshold_exceeded: bool }
        Board { marketing_name serial part_number board_part_number: Option<String> }
        Board { revision build_date memory_part_number: Option<String> }
        Row { partition sublocation: u8, cause: Cause, pending: bool, time: u32 }
        RemappedRows { rows: Vec<Row>, pending failed: bool }
        SpareRows { max high partial low none: u32 }
        Page { number number_without_ecc: u64, cause: Cause, pending: bool, time: u32 }
        RetiredPages { pages: Vec<Page>, pending: bool }
        nvlink::Link { id line_rate_mbps data_rate_kibps: u32, connected: bool, lanes: u8 }
        nvlink::Link { state: nvlink::LinkState }
        pcie::Link { speed_gts: Option<f64>, width: Option<u8> }
        pcie::Generations { current link_max gpu_max: u32 }
        pcie::Traffic { tx_bytes rx_bytes: u32 }
        Field { name: &'static str, form: Form }
        Summary { id max_instances: u32, name class: String, fb_length: u64 }
        Xid { number: u32, count count_since_boot first_ns last_ns: u64, text: String }
    }
    const _: fn(u32) -> Error = Error::Malformed;
    const _: fn(usize) -> GpuName = GpuName::Index;
    const _: fn(Address) -> GpuName = GpuName::Address;
    const _: fn(Uuid) -> GpuName = GpuName::Uuid;
    const _: [Watched; 3] = [Watched::Xids, Watched::State, Watched::RecoveryAction];
    const _: [Sensor; 14] = {
        use Sensor::*;
        [
            GpuTemperature,
            MemoryTemperature,
            Power,
            AveragePower,
            PowerLimit,
            GraphicsClock,
            MemoryClock,
            VideoClock,
            SmClock,
            GpuLoad,
            MemoryLoad,
            EncoderLoad,
            DecoderLoad,
            PState,
        ]
    };

    // Traits.
    const _: () = {
        const fn compared<T: Debug + Send + Sync + Clone + Eq>() {}
        const fn copied<T: Debug + Send + Sync + Copy + PartialEq>() {}
        const fn empty<T: Default>() {}
        const fn shown<T: Copy + Eq + Display>() {}
        const fn hashed<T: Hash>() {}
        const fn polled<T: Debug + Send + Sync + AsFd>() {}

        type Plain = (Configuration, Counts, SramBuckets, Aggregate, Cause, Row);
        type Links = (
            nvlink::Link,
            nvlink::LinkState,
            pcie::Generations,
            pcie::Traffic,
        );
        type Records = (Board, RemappedRows, RetiredPages, Xid);
        type Choices = (
            nvlink::Counter,
            pcie::Counter,
            Sensor,
            Watched,
            video::Engine,
        );
        type Others = (SpareRows, Page, Throttle);
        compared::<(
            Plain,
            Links,
            Records,
            Choices,
            Others,
            Form,
            Field,
            Summary,
            Types,
        )>();
        copied::<(Plain, Links, Choices, Others, Form, Field, pcie::Link)>();
        empty::<(Plain, Links, Records, Others, pcie::Link)>();
        shown::<State>();
        shown::<RecoveryAction>();
        shown::<Uuid>();
        shown::<GpuName>();
        hashed::<(Address, Uuid)>();
        polled::<Watch>();
    };

    #[test]
    fn constants_keep_their_values() {
        use nvlink::LinkState;

        let statuses = [Status::OBJECT_NOT_FOUND.0, Status::INVALID_STATE.0];
        assert_eq!(statuses, [0x57, 0x40]);
        let states = [LinkState::ACTIVE, LinkState::FAULT, LinkState::SLEEP];
        assert_eq!(states.map(|state| state.0), [3, 4, 5]);
        let engines = [video::Engine::Encoder, video::Engine::Decoder];
        assert_eq!(engines.map(|engine| engine as u32), [1, 2]);
        assert_eq!([vgpu::MAX_TYPES, vgpu::SIZE], [64, 334_344]);
        assert!(vgpu::FIELDS.iter().any(|field| field.name == "name"));
        assert!(log::ALL.contains(&"logmnoc") && log::ALL.contains(&"logkrnl"));
        assert_eq!(nvgsp::FIRMWARE_VERSION, "570.144");
    }

    #[test]
    fn values_keep_their_names() {
        macro_rules! check {
            ($($type:ty { $($value:ident $name:literal)+ })+) => {$($(
                assert_eq!(<$type>::$value.name(), $name);
                assert!(<$type>::ALL.contains(&<$type>::$value));
            )+)+};
        }
        check! {
            State {
                Booting "booting" Running "running" Suspended "suspended"
                Recovering "recovering" Failed "failed" Gone "gone"
            }
            RecoveryAction {
                None "none" Reset "reset" DrainPeers "drain-peers"
                DrainAndReset "drain-and-reset" Reboot "reboot"
            }
            nvlink::Counter {
                Replays "replays" Recoveries "recoveries" CrcFlit "crc_flit" CrcData "crc_data"
                EccData "ecc_data" ReceiveErrors "receive_errors" LinkDowned "link_downed"
                Fatal "fatal"
            }
            pcie::Counter {
                CORRECTABLE "correctable" NONFATAL "nonfatal" FATAL "fatal"
                UNSUPPORTED_REQUESTS "unsupported_requests" LINE_CODE "line_code" CRC "crc"
                NAKS_RECEIVED "naks_received" FAILED_L0S_EXITS "failed_l0s_exits"
                RECEIVER "receiver" REPLAYS "replays" REPLAY_ROLLOVERS "replay_rollovers"
                BAD_DLLP "bad_dllp" BAD_TLP "bad_tlp" NAKS_SENT "naks_sent"
            }
        }
        let causes = [Cause::Correctable, Cause::Uncorrectable, Cause::Other];
        let names = ["correctable", "uncorrectable", "other"];
        assert_eq!(causes.map(Cause::name), names);
    }
}
