// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The names of the firmware's commands (RM controls), and helpers that build requests for them.
//!
//! The driver decides which controls may be sent, and their sizes and scopes: see
//! [`Info::controls`](crate::Info::controls).

use crate::{bytes::u32_at, Control, Scope};

macro_rules! controls {
    ($($name:ident = $id:literal,)*) => {
        $(
            #[doc = concat!("The id of `", stringify!($name), "`.")]
            pub const $name: u32 = $id;
        )*

        /// The id and name of every known control. A name is NVIDIA's, without `NVxxxx_CTRL_CMD_`.
        pub const NAMES: &[(u32, &str)] = &[$(($id, stringify!($name))),*];
    };
}

controls! {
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

/// The `BUS_GET_INFO_V2` item that reports the current and the highest PCIe generation.
pub const BUS_INFO_GENERATION: u32 = 0x2d;

/// Returns the name of control `id`, if it is known.
pub fn name(id: u32) -> Option<&'static str> {
    NAMES
        .iter()
        .find(|entry| entry.0 == id)
        .map(|entry| entry.1)
}

/// Returns the name of control `id`, or the id in hex if the name is not known.
pub fn label(id: u32) -> String {
    name(id).map_or_else(|| format!("{id:#010x}"), str::to_owned)
}

/// Parses a control's name or hex id. The name may be in upper or lower case, with or without
/// NVIDIA's prefix.
pub fn find(text: &str) -> Option<u32> {
    let text = text.trim().to_ascii_uppercase().replace('-', "_");
    let bare = ["NV2080_CTRL_CMD_", "NV0080_CTRL_CMD_"]
        .iter()
        .find_map(|prefix| text.strip_prefix(prefix))
        .unwrap_or(&text);
    let named = NAMES
        .iter()
        .find(|entry| entry.1 == bare)
        .map(|entry| entry.0);
    named.or_else(|| u32::from_str_radix(text.strip_prefix("0X").unwrap_or(&text), 16).ok())
}

/// Returns the lowest scope at which the driver accepts `control` with `params`. That is the scope
/// in the policy table, unless the value of a field needs a higher one.
pub fn least_scope(control: &Control, params: &[u8]) -> Scope {
    let word = |offset| u32_at(params, offset).unwrap_or(0);
    let by_fields = match control.id {
        BUS_GET_INFO_V2 => {
            let list = params.get(4..).unwrap_or_default().chunks_exact(8);
            let mut indices = list
                .take(word(0) as usize)
                .filter_map(|entry| u32_at(entry, 0));
            let clears = indices.any(|index| matches!(index, 0x20..=0x23 | 0x28..=0x2b));
            clears.then_some(Scope::DebugWrite)
        }
        GPU_RESET_ECC_ERROR_STATUS => {
            let aggregate = word(0) & 2 != 0;
            let purge = word(4) & 1 != 0;
            (aggregate || purge).then_some(Scope::DebugWriteFull)
        }
        _ => None,
    };
    by_fields.map_or(control.scope, |scope| scope.max(control.scope))
}

/// Builds the parameters of `control`: `words` first, then zeros up to the control's size.
pub fn request(control: &Control, words: &[u32]) -> Vec<u8> {
    let mut params: Vec<u8> = words.iter().flat_map(|word| word.to_le_bytes()).collect();
    params.resize(control.size, 0);
    params
}

/// Builds a useful request for a read-only control. It is all zeros, except for the fields that
/// select what to read.
pub fn default_request(control: &Control) -> Vec<u8> {
    let words: &[u32] = match control.id {
        // A list is a count followed by (index, value) pairs. This one asks for the bus width and
        // the RAM type.
        FB_GET_INFO_V2 => &[2, 0x0b, 0, 0x0d, 0],
        // The revision and the OEM revision.
        BIOS_GET_INFO_V2 => &[2, 0, 0, 1, 0],
        BUS_GET_INFO_V2 => &[1, BUS_INFO_GENERATION, 0],
        // Counter masks: receiver errors; sync header coding errors; bytes sent and received.
        BUS_GET_PEX_COUNTERS | BUS_GET_PEX_LANE_COUNTERS => &[1],
        BUS_GET_PEX_UTIL_COUNTERS => &[3],
        GPU_GET_INFOROM_OBJECT_VERSION => &[u32::from_le_bytes(*b"OEM\0")],
        // The decoder, which every chip has.
        PERF_GET_VID_ENG_PERFMON_SAMPLE => &[2],
        // Utilisation samples: the type, the buffer's size and its number of entries.
        PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2 => &[2, 72 * 776, 72],
        _ => &[],
    };
    request(control, words)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn control(id: u32, size: usize, scope: Scope) -> Control {
        Control {
            id,
            size,
            scope,
            read_only: false,
            conditional: true,
        }
    }

    #[test]
    fn a_control_is_found_however_it_is_written() {
        for text in [
            "GSP_GET_FEATURES",
            "gsp-get-features",
            "NV2080_CTRL_CMD_GSP_GET_FEATURES",
            "0x20803601",
            "0X20803601",
            "20803601",
        ] {
            assert_eq!(find(text), Some(0x2080_3601), "{text}");
        }
        assert_eq!(
            find("NV0080_CTRL_CMD_GPU_GET_BRAND_CAPS"),
            Some(0x0080_0294)
        );
        for text in ["", "0x", "GSP_GET", "0x120803601"] {
            assert_eq!(find(text), None, "{text}");
        }
    }

    #[test]
    fn names_and_ids_pair_off() {
        for &(id, text) in NAMES {
            assert_eq!((find(text), name(id)), (Some(id), Some(text)));
        }
    }

    #[test]
    fn only_listed_indices_that_clear_raise_the_scope() {
        let bus = control(BUS_GET_INFO_V2, 420, Scope::DebugReadOnly);
        let clearing: Vec<u32> = (0..0x40)
            .filter(|&index| least_scope(&bus, &request(&bus, &[2, 0x2d, 0, index])).taints())
            .collect();
        assert_eq!(clearing, [0x20, 0x21, 0x22, 0x23, 0x28, 0x29, 0x2a, 0x2b]);
        let past_the_count = request(&bus, &[1, 0x2d, 0x20, 0x20]);
        assert_eq!(least_scope(&bus, &past_the_count), Scope::DebugReadOnly);
        assert_eq!(
            least_scope(&bus, &request(&bus, &[u32::MAX])),
            Scope::DebugReadOnly
        );
    }

    #[test]
    fn a_lasting_ecc_reset_needs_the_full_scope() {
        let reset = control(GPU_RESET_ECC_ERROR_STATUS, 8, Scope::DebugWrite);
        let scope = |words: &[u32]| least_scope(&reset, &request(&reset, words));
        assert_eq!(scope(&[1, 0]), Scope::DebugWrite);
        assert_eq!(scope(&[2, 0]), Scope::DebugWriteFull);
        assert_eq!(scope(&[1, 1]), Scope::DebugWriteFull);
    }
}
