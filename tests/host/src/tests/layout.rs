// SPDX-License-Identifier: GPL-2.0

//! Tests the calculation of where the firmware's regions lie in VRAM.

use super::{for_all, refusal};
use crate::gsp::boot::layout::{FspInputs, FspSizes, Heap, Inputs, Layout};
use crate::layout_samples::GA102;
use proptest::{option, prelude::*};
use std::cell::Cell;

const MIB: u64 = 1 << 20;
const GIB: u64 = 1 << 30;

const GH100: FspInputs = FspInputs {
    vram: 80 * GIB,
    heap: Heap::LIBOS3_HOPPER,
    non_wpr_heap_size: 2 * MIB,
    pmu_reserved_size: 0,
    bootloader_size: 0x2_9000,
    image_size: 63_541_248,
    retry: 0,
};

/// Returns the start address of each region, from the top of VRAM down.
fn starts(inputs: &Inputs) -> [u64; 7] {
    let l = Layout::new(inputs).unwrap();
    [
        l.vga_workspace,
        l.frts,
        l.bootloader,
        l.image,
        l.heap,
        l.wpr2,
        l.non_wpr_heap,
    ]
    .map(|region| region.start)
}

#[test]
fn tu117_matches_the_log_of_a_real_gtx_1650() {
    let inputs = Inputs {
        vram: 4 * GIB,
        heap: Heap::LIBOS2,
        bootloader_size: 0x1000,
        image_size: 28_528_288,
        ..GA102
    };
    let logged = [
        0xfff0_0000,
        0xffe0_0000,
        0xffdf_f000,
        0xfe2c_0000,
        0xf790_0000,
        0xf780_0000,
        0xf770_0000,
    ];
    assert_eq!(starts(&inputs), logged);
}

#[test]
fn ga102_with_24_gib() {
    let expected = [
        0x5_fff0_0000,
        0x5_ffe0_0000,
        0x5_ffdf_a000,
        0x5_fc16_0000,
        0x5_f400_0000,
        0x5_f3f0_0000,
        0x5_f3e0_0000,
    ];
    assert_eq!(starts(&GA102), expected);
    assert_eq!(Layout::new(&GA102).unwrap().heap.size, 129 * MIB);
}

#[test]
fn a_workspace_stays_only_if_it_is_in_the_last_mib() {
    let cases = [
        (0x5_fff0_0000, 0x5_fff0_0000, 0x5_fff0_0000),
        (0x5_ffff_0000, 0x5_ffff_0000, 0x5_fffe_0000),
        (0x5_ffef_0000, 0x5_fffe_0000, 0x5_fffe_0000),
    ];
    for (base, start, wpr2_end) in cases {
        let vga_workspace = Some(base);
        let layout = Layout::new(&Inputs {
            vga_workspace,
            ..GA102
        })
        .unwrap();
        assert_eq!(
            (layout.vga_workspace.start, layout.wpr2.end()),
            (start, wpr2_end)
        );
    }
}

#[test]
fn the_heap_shrinks_to_fit_the_scrubbed_area() {
    let vram = 1024 * GIB;
    let limited = Layout::new(&Inputs { vram, ..GA102 }).unwrap();
    assert_eq!(limited.non_wpr_heap.start, vram - 256 * MIB);
    let free = Layout::new(&Inputs {
        vram,
        scrubbed: None,
        ..GA102
    })
    .unwrap();
    assert_eq!((limited.heap.size, free.heap.size), (191 * MIB, 222 * MIB));
}

#[test]
fn refusals_give_the_values() {
    let cases = [
        (
            Inputs { vram: 0, ..GA102 },
            "reports 0 MiB of VRAM, too little",
        ),
        (
            Inputs {
                vram: 128 * MIB,
                ..GA102
            },
            "reports 128 MiB of VRAM, too little",
        ),
        (
            Inputs {
                lock: Some(MIB),
                ..GA102
            },
            "locked by the VBIOS above 1 MiB",
        ),
        (
            Inputs {
                vga_workspace: Some(32 * GIB),
                ..GA102
            },
            "0x800000000 is outside the 24576 MiB",
        ),
        (
            Inputs {
                image_size: 200 * MIB,
                ..GA102
            },
            "leaves 51 MiB",
        ),
    ];
    for (inputs, expected) in cases {
        let text = refusal(Layout::new(&inputs));
        assert!(text.contains(expected), "{text}");
    }
    for mib in [0, 128] {
        let text = refusal(FspSizes::new(&FspInputs {
            vram: mib * MIB,
            ..GH100
        }));
        assert!(text.contains(&format!("reports {mib} MiB")), "{text}");
    }
}

#[test]
fn fsp_chips() {
    let hopper = FspSizes::new(&GH100).unwrap();
    assert_eq!((hopper.heap, hopper.frts_offset), (140 * MIB, 0x20_0000));
    let blackwell = FspInputs {
        pmu_reserved_size: 0x182_0000,
        ..GH100
    };
    assert_eq!(FspSizes::new(&blackwell).unwrap().frts_offset, 0x1c0_0000);
}

#[test]
fn each_retry_lies_wholly_below_the_one_before() {
    let ga100 = |retry| Inputs {
        vram: 40 * GIB,
        frts_size: 0,
        heap: Heap::LIBOS2,
        scrubbed: None,
        image_size: 28_528_288,
        retry,
        ..GA102
    };
    let layouts = [0, 1, 2, 3].map(|retry| Layout::new(&ga100(retry)).unwrap());
    let ends = layouts.map(|layout| (40 * GIB - layout.wpr2.end()) / MIB);
    assert_eq!(ends, [1, 139, 277, 415]);
    for pair in layouts.windows(2) {
        assert!(pair[1].wpr2.end() <= pair[0].non_wpr_heap.start);
        assert_eq!(pair[1].vga_workspace, pair[0].vga_workspace);
    }

    let offset = |retry| FspSizes::new(&FspInputs { retry, ..GH100 }).unwrap();
    let offsets = [0, 1, 2, 3].map(|retry| offset(retry).frts_offset / MIB);
    assert_eq!(offsets, [2, 206, 410, 614]);
}

#[test]
fn a_retry_stays_in_scrubbed_vram_or_is_refused() {
    let tu102 = |retry| Inputs {
        heap: Heap::LIBOS2,
        image_size: 28_528_288,
        retry,
        ..GA102
    };
    let lower = Layout::new(&tu102(1)).unwrap();
    assert_eq!(lower.non_wpr_heap.start, 24 * GIB - 256 * MIB);
    assert_eq!(lower.heap.size, 86 * MIB);
    assert!(refusal(Layout::new(&tu102(2))).contains("cannot go any lower"));

    let small = FspInputs {
        vram: 512 * MIB,
        retry: 2,
        ..GH100
    };
    assert!(refusal(FspSizes::new(&small)).contains("cannot go any lower"));
}

#[test]
fn any_inputs_give_ordered_regions_or_a_refusal() {
    let size = || prop_oneof![6 => 0..64 * MIB, 1 => any::<u64>(), 1 => Just(u64::MAX)];
    let address = || prop_oneof![6 => (0..65_536u64).prop_map(|mib| mib * MIB), 1 => size()];
    let inputs = (
        address(),
        option::of(address()),
        option::of(address()),
        (any::<bool>(), prop_oneof![3 => Just(0), 1 => 1..=3u32]),
        size(),
        size(),
    );
    let accepted = Cell::new(0);
    for_all(
        5000,
        inputs,
        |(vram, vga_workspace, lock, (scrubbed, retry), bootloader_size, image_size)| {
            let fsp = FspInputs {
                vram,
                pmu_reserved_size: bootloader_size,
                image_size,
                retry,
                ..GH100
            };
            if let Ok(sizes) = FspSizes::new(&fsp) {
                assert!(sizes.frts_offset + sizes.heap + image_size < vram);
            }

            let scrubbed = scrubbed.then_some(256 * MIB);
            let inputs = Inputs {
                vram,
                vga_workspace,
                lock,
                scrubbed,
                bootloader_size,
                image_size,
                retry,
                ..GA102
            };
            let Ok(l) = Layout::new(&inputs) else {
                return;
            };
            accepted.set(accepted.get() + 1);
            let regions = [
                l.non_wpr_heap,
                l.heap,
                l.image,
                l.bootloader,
                l.frts,
                l.vga_workspace,
            ];
            assert!(regions
                .windows(2)
                .all(|pair| pair[0].end() <= pair[1].start));
            assert_eq!(l.vga_workspace.end(), vram);
            assert_eq!(
                (l.wpr2.start, l.wpr2.end()),
                (l.non_wpr_heap.end(), l.frts.end())
            );
            assert_eq!((l.heap.start | l.heap.size | l.wpr2.start) % MIB, 0);
            assert_eq!(l.wpr2.end() % 0x2_0000, 0);
            assert!(l.wpr2.end() <= lock.unwrap_or(vram) && l.heap.size >= 88 * MIB);
            if vram % MIB == 0 {
                assert!(vram - l.non_wpr_heap.start <= scrubbed.unwrap_or(vram));
            }
        },
    );
    assert!(accepted.get() > 500);
}
