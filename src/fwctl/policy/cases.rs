// SPDX-License-Identifier: GPL-2.0

//! Test cases with a value on each side of every parameter check, for KUnit and the host tests.
//!
//! Offsets and limits are literal numbers, so that a mistake in the bindings makes a test fail.

use super::{
    Facts,
    Scope::{self, Configuration, DebugReadOnly, DebugWrite, DebugWriteFull},
    Violation,
};
use crate::abi::raw::rm_control_id::*;

const VRAM: u64 = 15 << 30;
const NOMINAL_VRAM: u64 = 16 << 30;

/// The properties of the GPU that the cases assume.
pub(crate) const GPU: Facts = Facts {
    vfs_enabled: false,
    vram_size: VRAM,
};

type Outcome = Result<Scope, Violation>;

/// Two values for one parameter field, one on each side of a limit, with their expected results.
pub(crate) struct Case {
    pub(crate) id: u32,
    /// The offsets and values of 32-bit words that are set before the field. All other bytes are 0.
    given: &'static [(usize, u32)],
    offset: usize,
    size: usize,
    inside: (u64, Outcome),
    outside: (u64, Outcome),
}

impl Case {
    pub(crate) fn sides(&self) -> [(u64, Outcome); 2] {
        [self.inside, self.outside]
    }

    /// Writes the preset words into `params`, and sets the field to `value`. A field longer than 8
    /// bytes is a string. It is filled with letters, and `value` goes into its last two bytes.
    pub(crate) fn write(&self, params: &mut [u8], value: u64) {
        for &(offset, word) in self.given {
            params[offset..][..4].copy_from_slice(&word.to_le_bytes());
        }
        let field = &mut params[self.offset..][..self.size];
        match self.size {
            ..=8 => field.copy_from_slice(&value.to_le_bytes()[..self.size]),
            size => {
                field.fill(b'x');
                field[size - 2..].copy_from_slice(&value.to_le_bytes()[..2]);
            }
        }
    }
}

/// Builds the list of cases. Each control is followed by its preset words, and then by one line for
/// each case: `offset + size: value => scope, value => outcome;`
macro_rules! cases {
    ($($id:ident $given:tt {
        $($offset:tt + $size:literal: $inside:expr => $scope:ident, $outside:expr => $other:tt;)+
    })+) => {
        &[$($(Case {
            id: $id,
            given: &$given,
            offset: $offset,
            size: $size,
            inside: ($inside, Ok($scope)),
            outside: ($outside, cases!(@outcome $other)),
        },)+)+]
    };
    (@outcome $scope:ident) => { Ok($scope) };
    (@outcome $violation:literal) => { Err(Violation($violation)) };
}

/// Returns the offset in the parameters of the field at `offset` in the last vGPU type.
const fn last_type(offset: usize) -> usize {
    8 + 63 * 5224 + offset
}

pub(crate) const CASES: &[Case] = cases! {
    BIOS_GET_INFO_V2 [(0, 15)] {
        0 + 4: 15 => Configuration, 16 => "too many entries";
        116 + 4: 1 => Configuration, 2 => "index not allowed";
    }
    FB_GET_INFO_V2 [(0, 2), (4, 0x0d), (12, 0x0b)] {
        0 + 4: 2 => Configuration, 58 => "too many entries";
        0 + 4: 2 => Configuration, 3 => "index not allowed";
        12 + 4: 0x1b => Configuration, 0x16 => "index not allowed";
    }
    BUS_GET_INFO_V2 [(0, 2), (4, 0x2d), (12, 0x1d)] {
        0 + 4: 2 => DebugReadOnly, 53 => "too many entries";
        4 + 4: 0x1f => DebugReadOnly, 0x20 => DebugWrite;
        12 + 4: 0x27 => DebugReadOnly, 0x28 => DebugWrite;
        12 + 4: 0x2b => DebugWrite, 0x2c => "index not allowed";
    }
    GPU_SET_ECC_CONFIGURATION [] {
        0 + 4: 1 => Configuration, 2 => "no such setting";
    }
    GPU_QUERY_ECC_STATUS [] {
        1444 + 4: 1 => DebugReadOnly, 2 => "unknown flags";
        1448 + 4: 0 => DebugReadOnly, 2 => "the route is not zero";
        1456 + 8: 0 => DebugReadOnly, 1 << 63 => "the route is not zero";
    }
    GPU_RESET_ECC_ERROR_STATUS [] {
        0 + 4: 1 => DebugWrite, 2 => DebugWriteFull;
        0 + 4: 3 => DebugWriteFull, 4 => "no such counter";
        4 + 1: 0 => DebugWrite, 1 => DebugWriteFull;
        4 + 1: 1 => DebugWriteFull, 2 => "unknown flags";
    }
    FB_GET_DYNAMIC_OFFLINED_PAGES [] {
        1028 + 4: 511 => DebugReadOnly, 512 => "no such entry";
    }
    BUS_GET_PEX_COUNTERS [] {
        0 + 4: 0x7fff_ffff => DebugReadOnly, 1 << 31 => "no such counter";
    }
    BUS_GET_PEX_UTIL_COUNTERS [] {
        0 + 4: 0x7f => DebugReadOnly, 0x80 => "no such counter";
    }
    BUS_SET_PCIE_SPEED [] {
        0 + 4: 6 => DebugWriteFull, 7 => "no such speed";
    }
    INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO [] {
        0 + 8: 0xffff_ffff => DebugReadOnly, 1 << 32 => "no such link";
        12 + 1: 1 => DebugReadOnly, 2 => "a flag is neither 0 nor 1";
    }
    NVLINK_GET_COUNTERS [] {
        8 + 8: 0xffff_ffff => DebugReadOnly, 1 << 32 => "no such link";
    }
    NVLINK_GET_COUNTERS_V2 [(16, 1)] {
        0 + 8: 0xffff_ffff => DebugReadOnly, 1 << 32 => "no such link";
        8 + 8: (1 << 27) - 1 => DebugReadOnly, (1 << 28) - 1 => "too many entries";
        16 + 8: 1 << 42 => DebugReadOnly, 1 << 43 => "no such counter";
    }
    NVLINK_GET_LINK_FATAL_ERROR_COUNTS [] {
        0 + 4: 31 => DebugReadOnly, 32 => "no such link";
    }
    NVLINK_CLEAR_COUNTERS [] {
        8 + 8: 0xffff_ffff => DebugWrite, 1 << 32 => "no such link";
    }
    NVLINK_SET_HW_ERROR_INJECT [] {
        0 + 8: 0xffff_ffff => DebugWriteFull, 1 << 32 => "no such link";
        1016 + 4: 4 => DebugWriteFull, 5 => "no such kind";
    }
    PERF_GET_LEVEL_INFO_V2 [] {
        0 + 4: 15 => DebugReadOnly, 16 => "no such level";
        4 + 4: 7 => DebugReadOnly, 8 => "unknown flags";
        776 + 4: 32 => DebugReadOnly, 33 => "too many entries";
    }
    PERF_GET_VID_ENG_PERFMON_SAMPLE [] {
        0 + 4: 4 => DebugReadOnly, 5 => "no such engine";
    }
    PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2 [] {
        0 + 1: 2 => DebugReadOnly, 1 => "no such kind";
        4 + 4: 55872 => DebugReadOnly, 55873 => "too many entries";
        8 + 4: 72 => DebugReadOnly, 73 => "too many entries";
        12 + 4: 71 => DebugReadOnly, 72 => "no such entry";
    }
    GSP_GET_RM_HEAP_STATS [] {
        0 + 4: 0 => DebugReadOnly, 1 => "the function is not the physical one";
    }
    INTERNAL_STATIC_KMIGMGR_GET_PROFILES [] {
        0 + 4: 0 => Configuration, 1 => "the count is not zero";
    }
    GPU_GET_PARTITION_CAPACITY [] {
        0 + 4: 0xc000_00ff => Configuration, 0x100 => "unknown flags";
        276 + 1: 1 => Configuration, 2 => "a flag is neither 0 nor 1";
    }
    VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE [(4, 64)] {
        0 + 1: 1 => Configuration, 2 => "a flag is neither 0 nor 1";
        4 + 4: 64 => Configuration, 65 => "too many entries";
        (last_type(4)) + 32: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(36)) + 32: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(196)) + 128: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(444)) + 64: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(508)) + 128: 0 => Configuration, 0x78 => "a string is not terminated";
        (last_type(636)) + 64: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(700)) + 128: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(828)) + 4096: 0x78 => Configuration, 0x7878 => "a string is not terminated";
        (last_type(324)) + 4: 32 => Configuration, 33 => "too many entries";
        (last_type(4956)) + 4: 32 => Configuration, 33 => "too many entries";
        (last_type(5088)) + 4: 32 => Configuration, 33 => "too many entries";
        (last_type(384)) + 8:
            NOMINAL_VRAM => Configuration, NOMINAL_VRAM + 1 => "a size exceeds VRAM";
        (last_type(392)) + 8: VRAM => Configuration, VRAM + 1 => "a size exceeds VRAM";
        (last_type(400)) + 8: VRAM => Configuration, VRAM + 1 => "a size exceeds VRAM";
        (last_type(408)) + 8: VRAM => Configuration, VRAM + 1 => "a size exceeds VRAM";
        (last_type(416)) + 8: VRAM => Configuration, VRAM + 1 => "a size exceeds VRAM";
    }
    // The VM's 12 GiB and the reserved size must fit in VRAM together.
    VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE [(4, 1), (404, 3)] {
        416 + 8: 4 << 30 => Configuration, (4 << 30) + 1 => "a size exceeds VRAM";
    }
    // An entry of the type array is checked only if the count includes it.
    VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE [(last_type(324), 33)] {
        4 + 4: 63 => Configuration, 64 => "too many entries";
    }
    VGPU_MGR_INTERNAL_GET_VGPU_FB_USAGE [] {
        0 + 4: 0 => DebugReadOnly, 1 => "the count is not zero";
    }
};
