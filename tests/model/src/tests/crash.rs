// SPDX-License-Identifier: GPL-2.0

//! Tests of crashes, whose reports are read as NVIDIA's driver reads them.

use super::{
    boot::GSP,
    boot_checks::booted,
    config,
    faults::{fault, with, STATIC_INFO},
    host::Host,
};
use crate::{
    bytes::{words, Fields},
    GspState,
};

/// The driver's end of the crash queue.
struct Reader {
    wayfinder: u64,
    put: u32,
}

impl Reader {
    fn open(host: &mut Host) -> Self {
        let first = host.read(GSP + 0x94);
        assert_eq!(first & 0xf_ffff, 0x1_dead);
        let group = GSP + [0x40, 0x300, 0x310, 0x320, 0x330][(first >> 20) as usize - 1];
        let wayfinder = u64::from(host.read(group + 4)) << 32 | u64::from(host.read(group));
        if group != GSP + 0x40 {
            let put = group + 8;
            return Self { wayfinder, put };
        }
        host.write(GSP + 4, 0x10);
        host.write_mailboxes(GSP, 0);
        host.write(GSP + 0x94, 0x1_dead);
        host.poll(GSP + 8, 0x10, 0x10);
        Self {
            wayfinder,
            put: group,
        }
    }

    fn take(&self, host: &mut Host) -> Vec<u8> {
        let unit = [8, 1 << 10, 1 << 12, 1 << 16][self.wayfinder as usize >> 3 & 3];
        let size = ((self.wayfinder as u32 >> 6 & 15) + 1) * unit;
        let (put, mut get) = (host.read(self.put), host.read(self.put + 4));
        let mut report = Vec::new();
        while get != put {
            let at = (self.wayfinder & !0x3ff) + u64::from(get);
            report.push(match self.wayfinder & 7 {
                0 => host.word(at),
                1 => {
                    host.write(0x10_fd40, (at >> 16) as u32);
                    host.read(0x70_0000 + (at as u32 & 0xffff))
                }
                aperture => {
                    let port = GSP + if aperture == 2 { 0x1c0 } else { 0xaf0 };
                    host.write(port, at as u32);
                    host.read(port + 4)
                }
            });
            get = (get + 4) % size;
        }
        host.write(self.put + 4, get);
        words(&report)
    }
}

/// Returns the type of each packet in a report.
fn packets(mut report: &[u8]) -> Option<Vec<usize>> {
    let mut types = Vec::new();
    while !report.is_empty() {
        (report.word(0) & 0x3f_ffff == 0x1_dead).then_some(types.push(report.byte(4)))?;
        report = report.get(16 + 8 * (report.size(0) >> 22)..)?;
    }
    Some(types)
}

#[test]
fn a_report_is_where_the_wayfinder_says() {
    for (chip, setting, aperture, implementer) in [
        ("gb202", "crash-scratch=2", 0, b"LIBOS3.1"),
        ("gh100", "crash-scratch=1", 3, b"LIBOS3.1"),
        ("gh100", "crash-queue=1", 1, b"LIBOS3.1"),
        ("tu102", "crash-queue=2", 2, b"LIBOS2.0"),
    ] {
        let Some(mut host) = with(chip, setting) else {
            return;
        };
        host.boot().unwrap();
        host.model.inject(fault("crash"));
        assert_eq!(host.read(GSP + 8) & 0x10, 0x10);
        assert!(host.core_active());
        let reader = Reader::open(&mut host);
        let report = reader.take(&mut host);
        assert_eq!(reader.wayfinder & 7, aperture);
        assert_eq!(packets(&report), Some(vec![0, 1, 2, 3, 4]));
        assert_eq!(report.quad(8), u64::from_be_bytes(*implementer));
        let seen = host.model.report();
        assert_eq!((seen.gsp, seen.crash_bytes_unread), (GspState::Halted, 0));
        host.assert_no_complaint();
    }
}

#[test]
fn contained_crashes_go_round_the_queue() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    for _ in 0..5 {
        host.model.inject(fault("crash-contained"));
        let report = Reader::open(&mut host).take(&mut host);
        assert_eq!(
            (packets(&report).unwrap().len(), report.byte(40)),
            (5, 0x30)
        );
        assert!(host.call(65, &STATIC_INFO).is_some());
    }
    assert_eq!(host.model.report().crash_reports, 5);
    host.write(GSP + 0x32c, 0x400);
    host.assert_complaint("outside its reports");
}

#[test]
fn a_report_can_be_missing_or_corrupt() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("crash-silent"));
    assert_eq!(
        (host.read(GSP + 8) & 0x10, host.read(GSP + 0x94)),
        (0x10, 0)
    );
    for flaw in ["crash-corrupt=0", "crash-corrupt=1"] {
        host.reset_function();
        host.boot().unwrap();
        host.model.inject(fault(flaw));
        assert_eq!(packets(&Reader::open(&mut host).take(&mut host)), None);
    }
}

#[test]
fn a_core_that_is_away_comes_back() {
    let Some(mut host) = with("gh100", "core-away-in-boot") else {
        return;
    };
    host.boot().unwrap();
    host.model.inject(fault("core-away=30"));
    assert!(host.call(65, &STATIC_INFO).is_some() && host.core_active());
    host.model.inject(fault("core-away=60000"));
    assert_eq!((host.read(GSP + 0x1388), host.read(GSP + 8) & 0x10), (0, 0));
    assert_eq!(host.model.report().struck.len(), 3);
}

#[test]
fn blackwells_errors_stay_as_long_as_their_cause() {
    let Some(mut host) = config("gb100").map(booted) else {
        return;
    };
    let pending = |host: &mut Host| {
        host.write(GSP + 4, !0);
        host.read(GSP + 8) & host.read(GSP + 0x1528)
    };
    host.model.inject(fault("gsp-ecc"));
    assert_eq!(pending(&mut host), 1 << 14);
    assert_eq!([0x888, 0x878].map(|at| host.read(GSP + at)), [2, 1 << 13]);
    host.write(GSP + 0x878, 1 << 31);
    host.model.inject(fault("gsp-fatal=1"));
    assert_eq!((pending(&mut host), host.read(GSP + 0x1700)), (1 << 24, 1));
}

#[test]
fn events_tell_of_xids_and_recovery() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("xid-flood=70"));
    host.model.inject(fault("xid-of=48"));
    let xids = [0; 72].map(|_| host.receive(0x1006).unwrap().payload.word(0));
    assert_eq!((xids[0], &xids[69..]), (95, &[95, 64, 48][..]));
    for (name, event, marks) in [
        ("needs-drain", [0, 0], 2),
        ("needs-reset", [0, 0], 3),
        ("needs-drain=0", [0, 0], 1),
        ("drain-peers", [1, 1], 1),
        ("needs-reboot=0", [2, 0], 1),
    ] {
        host.model.inject(fault(name));
        assert_eq!(host.receive(0x1022).unwrap().payload, words(&event));
        assert_eq!(host.read(0x1478), marks, "{name}");
    }
    host.write(0x1478, 0);
    host.model.inject(fault("drain-and-reset"));
    assert_eq!(host.read(0x1478), 2);
    host.reset_function();
    assert_eq!(host.read(0x1478), 0);
}

#[test]
fn the_ecc_counts_of_a_crash_last_until_the_reset() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("ecc-crash=3"));
    let report = Reader::open(&mut host).take(&mut host);
    assert!(packets(&report).is_some());
    assert_eq!(host.model.report().gsp, GspState::Halted);
    // A DRAM counter, and the leaf with the poison interrupt.
    let traces = |host: &mut Host| (host.read(0x90_65a4), host.read(0xb8_1010) & 1 << 7);
    assert_eq!(traces(&mut host), (3, 1 << 7));
    host.reset_function();
    assert_eq!(traces(&mut host), (0, 0));
}
