// SPDX-License-Identifier: GPL-2.0

//! Tests the decoding of CrashCat crash reports, and of the wayfinder registers that locate their
//! queue. The expected values were worked out from NVIDIA's `nv-crashcat.h`.

use super::{for_all, refusal};
use crate::{
    exercise::{
        crashcat::{packet, sample, Scratch, LEVEL0, LIBOS2, LIBOS3},
        CRASHCAT,
    },
    gsp::diag::crashcat::{
        report::{Crash, Report},
        text::Fields,
        wayfinder::{Aperture, Queue},
    },
};
use proptest::{collection::vec, prelude::*};

fn wayfinder(level0: u32, group: usize, registers: &[u32]) -> Scratch {
    let scratch = Scratch::default();
    scratch.set(LEVEL0, &[level0]);
    scratch.set(group, registers);
    scratch
}

fn crash(reporter: u64, source: u64, cause: u64, data: u64) -> Crash {
    let bytes = packet(0, &[reporter, 0, 0, source, cause, 0x4000, data]);
    Report::parse(&bytes).unwrap().0.crash
}

#[test]
fn the_wayfinder_leads_to_each_aperture() {
    let cases = [
        (
            0x21_dead,
            0x300,
            [0x5678_9010, 0x1234],
            (Aperture::Host, 0x1234_5678_9000, 0x1000),
        ),
        (
            0x31_dead,
            0x310,
            [0x0001_03d9, 2],
            (Aperture::Vram, 0x2_0001_0000, 0x10_0000),
        ),
        (0x41_dead, 0x320, [0xc4a, 0], (Aperture::Dmem, 0xc00, 0x800)),
        (0x51_dead, 0x330, [0x40b, 0], (Aperture::Emem, 0x400, 0x400)),
    ];
    for (level0, group, [low, high], expected) in cases {
        let scratch = wayfinder(level0, group, &[low, high, 0x48, 8]);
        let queue = Queue::find(&scratch).unwrap().unwrap();
        assert_eq!((queue.aperture, queue.address, queue.size), expected);
        let waiting = queue.waiting(&scratch).unwrap();
        assert_eq!(waiting.len(), 0x40);
        queue.release(&scratch, waiting);
        assert_eq!(scratch.writes.take(), [(group + 12, 0x48)]);
    }
}

#[test]
fn the_mailboxes_are_cleared_before_the_firmware_is_told() {
    let scratch = wayfinder(0x11_dead, 0x40, &[0x40b, 0]);
    let queue = Queue::find(&scratch).unwrap().unwrap();
    assert_eq!(
        scratch.writes.take(),
        [(0x44, 0), (0x40, 0), (LEVEL0, 0x1_dead)]
    );
    assert_eq!(queue.waiting(&scratch).unwrap().len(), 0);

    scratch.set(0x40, &[0x10, 0x3f0]);
    let waiting = queue.waiting(&scratch).unwrap();
    assert_eq!(waiting.runs().collect::<Vec<_>>(), [0x3f0..0x400, 0..0x10]);
    queue.release(&scratch, waiting);
    assert_eq!(scratch.writes.take(), [(0x44, 0x10)]);
}

#[test]
fn a_register_without_the_signature_is_no_wayfinder() {
    for level0 in [0, 0x21_beef, 0xbadf_5040, u32::MAX] {
        assert_eq!(Queue::find(&wayfinder(level0, 0x300, &[0x40b])), Ok(None));
    }
}

#[test]
fn refusals_give_the_values_read() {
    // An unknown version (2), and register groups that do not exist.
    for level0 in [0x22_dead, 0x01_dead, 0x61_dead, 0x71_dead] {
        let text = refusal(Queue::find(&wayfinder(level0, 0x300, &[0x40b])));
        assert!(text.contains(&format!("{level0:#010x}")), "{text}");
    }
    // An unknown aperture (4), a size in units of 8 bytes, and a queue whose end overflows.
    for level1 in [[0x40c, 0], [0x403, 0], [0xffff_fc09, u32::MAX]] {
        let text = refusal(Queue::find(&wayfinder(0x21_dead, 0x300, &level1)));
        assert!(text.ends_with(&format!("{:08x}", level1[0])), "{text}");
    }
    for (put, get) in [(0x400, 0), (0, 0x400), (0x42, 0), (u32::MAX, u32::MAX)] {
        let scratch = wayfinder(0x21_dead, 0x300, &[0x40b, 0, put, get]);
        let text = refusal(Queue::find(&scratch).unwrap().unwrap().waiting(&scratch));
        assert!(
            text.starts_with(&format!("the pointers put {put:#x} and get {get:#x}")),
            "{text}"
        );
    }

    let cases = [
        (vec![0; 64], "0x0000000000000000 is not the header"),
        (packet(1, &[0; 7]), "0x000000010181dead is not the header"),
        (packet(0, &[0; 8]), "0x0000000001c1dead is not the header"),
        (sample(LIBOS3)[..60].into(), "of 64 bytes ends after 60"),
    ];
    for (bytes, expected) in cases {
        let text = refusal(Report::parse(&bytes));
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn a_whole_report_is_formatted() {
    let (first, second) = (sample(LIBOS3), sample(LIBOS2));
    let bytes = [&first[..], &second].concat();
    let (report, rest) = Report::parse(&bytes).unwrap();
    assert_eq!((report.packets, rest), (&first[..], &second[..]));
    assert_eq!(
        report.crash.to_string(),
        "GSP task exception: load access page fault (cause:0xd) @ pc:0x1a2b3c, partition:2#1, task:3"
    );
    assert_eq!(
        Fields(&report).to_string(),
        "contained=no cause=exception reason=load-access-page-fault mode=task task=3 pc=0x1a2b3c \
         data=0xd partition=2 ucode=1 containment=uncontained reporter=libos3 version=0x31000457 \
         tval=0x18 ra=0x1000 sp=0x2000 stack=0x1a2b3c,0x1a0010,0x190020 trace=0x1a2b38,0x1a2b30"
    );
}

#[test]
fn each_reporter_has_its_own_numbers() {
    let cases = [
        (
            crash(LIBOS2, 0xff01_0000, 0x4_0000_0002, 7),
            "kernel panic: fatal hardware error (4) @ pc:0x4000, aux:0x7",
        ),
        (
            crash(LIBOS3, 0xff01_0000, 0x4_0000_0002, 7),
            "monitor panic: insufficient resources (4) @ pc:0x4000, aux:0x7, partition:0#0",
        ),
        (
            crash(LIBOS2, 0x0103_0000, 1, 0),
            "task timeout @ pc:0x4000, task:1",
        ),
        (
            crash(LIBOS2, 0xff02_0000, 0, (1 << 63) | 5),
            "kernel exception: timer interrupt (cause:0x8000000000000005) @ pc:0x4000",
        ),
        (
            crash(0, 0x0103_0004, 0, 2),
            "task exception (cause:0x2) @ pc:0x4000, partition:4#0",
        ),
    ];
    for (crash, expected) in cases {
        assert_eq!(crash.to_string(), format!("GSP {expected}"));
    }
}

#[test]
fn only_libos3_says_whether_a_crash_is_contained() {
    let fatal = |reporter| -> Vec<u64> {
        let is_fatal = |code: &u64| !crash(reporter, 0, code << 4, 0).is_contained();
        (0..16).filter(is_fatal).collect()
    };
    assert_eq!(fatal(LIBOS3), [1, 4, 15]);
    assert_eq!([fatal(LIBOS2), fatal(0)], [[0; 0]; 2]);
}

#[test]
fn a_crash_of_the_kernel_of_libos2_is_uncontained() {
    let contained =
        |reporter| [1, 2, 3].map(|mode| crash(reporter, mode << 16, 2, 0).is_contained());
    assert_eq!(contained(LIBOS2), [false, false, true]);
    assert_eq!(contained(LIBOS3), [true; 3]);
}

#[test]
fn unknown_and_broken_packets_are_skipped() {
    let whole = sample(LIBOS3);
    // A packet of an unknown type, whose size is given in KiB.
    let unknown = [&0x77_0011_dead_u64.to_le_bytes()[..], &[0xad; 1024]].concat();
    let bytes = [&whole[..64], &unknown, &whole[64..]].concat();
    let (report, rest) = Report::parse(&bytes).unwrap();
    assert_eq!((report.stack.count(), rest.len()), (3, 0));

    for len in 64..whole.len() {
        let (report, rest) = Report::parse(&whole[..len]).unwrap();
        assert_eq!(report.crash.pc, 0x1a2b3c);
        assert!(Report::parse(rest).is_err());
    }
}

#[test]
fn any_well_formed_packets_are_accepted() {
    // Favour large values, which make the longest lines of text.
    let word = || prop_oneof![any::<u64>(), 0..16u64, Just(u64::MAX)];
    let reporter = prop::sample::select(&[LIBOS2, LIBOS3, 0][..]);
    let kind = prop::sample::select(&[1, 2, 3, 0x803, 4, 9][..]);
    let payload = prop_oneof![vec(word(), 7), vec(word(), 31), vec(word(), 1..70)];
    let report = (reporter, vec(word(), 6), vec((kind, payload), 0..8));
    for_all(
        1000,
        (vec(report, 1..4), 0..0x2000u32),
        |(reports, slot)| {
            let mut queue = Vec::new();
            for (reporter, fields, details) in reports {
                queue.extend(packet(0, &[&[reporter], &fields[..]].concat()));
                queue.extend(
                    details
                        .iter()
                        .flat_map(|(kind, words)| packet(*kind, words)),
                );
            }
            let (get, size) = (8 * slot, 0x1_0000);
            let registers = [0x21_dead, 0x1b, 0, (get + queue.len() as u32) % size, get];
            let input = [registers.map(u32::to_le_bytes).concat(), queue].concat();
            assert!((CRASHCAT.run)(&input));
        },
    );
}
