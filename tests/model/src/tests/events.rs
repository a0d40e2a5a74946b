// SPDX-License-Identifier: GPL-2.0

//! Tests of the firmware's events, which are read as NVIDIA's driver reads them.

use std::{thread, time::Duration};

use super::{
    boot_checks::booted,
    config,
    faults::{fault, with, STATIC_INFO},
    host::{quads, Host},
};
use crate::bytes::{words, Fields};

const NOCAT: u32 = 0x1020;
const ACK: u32 = 202;

#[test]
fn nvlink_events_carry_their_arguments() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    for (name, function, payload) in [
        ("nvlink-fatal-event", 0x101f, vec![0, 0]),
        ("nvlink-fatal-event=1", 0x101f, vec![1, 0]),
        ("nvlink-fatal-event=2", 0x101f, vec![0, 1]),
        ("nvlink-degraded=5", 0x1019, words(&[5, 1])),
        ("nvlink-not-degraded=5", 0x1019, words(&[5, 0])),
        ("nvlink-fault-up=17", 0x101b, words(&[17])),
    ] {
        host.model.inject(fault(name));
        assert_eq!(host.receive(function).unwrap().payload, payload, "{name}");
    }
    // The events do not set the reset marks. The driver has to draw that conclusion itself.
    assert_eq!(host.read(0x1478), 0);

    host.model.reset_report();
    host.model.inject(fault("idle-events"));
    assert_eq!(host.receive(0x1008).unwrap().payload.len(), 4048);
    assert!(host.call(65, &STATIC_INFO).is_some());
    assert_eq!(host.model.report().events, 11);
}

#[test]
fn an_ecc_error_is_acknowledged_once_and_at_any_time() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    let acks = |host: &Host| {
        let report = host.model.report();
        (report.ecc_acks, report.ecc_acks_due)
    };
    for (name, kind) in [("rc-triggered=48", 48), ("rc-triggered", 141)] {
        host.model.inject(fault(name));
        assert_eq!(host.receive(0x1004).unwrap().payload.word(16), kind);
    }
    assert_eq!(acks(&host), (0, 1));
    host.send(ACK, &[]);
    assert_eq!((acks(&host), host.has_message()), ((1, 0), false));

    host.model.inject(fault("rc-triggered@65"));
    host.send(65, &STATIC_INFO);
    host.receive(0x1004).unwrap();
    host.send(ACK, &[]);
    host.receive(65).unwrap();
    assert_eq!(acks(&host), (2, 0));
    host.send(ACK, &[]);
    host.assert_complaint("had not reported");
}

#[test]
fn nocat_records_outlast_a_boot_that_fails() {
    let Some(mut host) = with("gh100", "nocat-in-boot=2") else {
        return;
    };
    host.model.inject(fault("hang-in-boot"));
    host.start().unwrap();
    for index in 0..2 {
        let record = host.receive(NOCAT).unwrap().payload;
        assert_eq!((record[16], record.quad(96)), (2, 0x1_0000_e000 + index));
        assert!(record[24..].starts_with(b"MODEL_SOURCE\0"));
        assert!(record[104..].starts_with(b"MODEL_ENGINE\0"));
        assert_eq!((record.word(176), record[195]), (16, 15));
    }
    assert!(!host.has_message());
}

#[test]
fn a_nocat_record_can_be_hostile() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("hostile-nocat"));
    let record = host.receive(NOCAT).unwrap().payload;
    assert!(!record[24..89].contains(&0) && !record[104..169].contains(&0));
    assert_eq!(record.word(176), u32::MAX);
}

#[test]
fn the_sensors_stamps_stand_still_in_a_hang() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    let info = host.call(65, &STATIC_INFO).unwrap().payload;
    let page = host.allocate(1);
    // Attaches the page, and polls the temperatures each millisecond.
    for (id, params) in [
        (0x2080_0afe, quads([page])),
        (0x2080_0aff, quads([0x10, 1])),
    ] {
        let header = [
            info.word(1600),
            info.word(1608),
            id,
            0,
            params.len() as u32,
            0,
        ];
        host.call(76, &[words(&header), params].concat()).unwrap();
    }
    let stamp = |host: &Host| host.load(page + 296, 8).quad(0);
    host.wait(|host| (!matches!(stamp(host), 0 | u64::MAX)).then_some(()));
    host.model.inject(fault("hang"));
    let last = stamp(&host);
    thread::sleep(Duration::from_millis(20));
    host.model.rm(|_| ());
    assert!(last != 0 && stamp(&host) == last);
}

#[test]
fn nvlink_5_xids_give_their_severity_in_their_text() {
    let Some(mut host) = config("gb100").map(booted) else {
        return;
    };
    for (name, number, text) in [
        (
            "nvlink-xid-fatal",
            149,
            "NETIR_LINK_EVT Fatal XC0 i0 Link 00 (0x026001c6 0x",
        ),
        ("nvlink-xid-nonfatal", 145, "RLW_RXPIPE Nonfatal XC0"),
        ("nvlink-xid-fatal=144", 144, "SAW_MVB Fatal XC0"),
    ] {
        host.model.inject(fault(name));
        let event = host.receive(0x1006).unwrap().payload;
        assert_eq!(event.word(0), number);
        assert!(event[12..].starts_with(text.as_bytes()), "{name}");
    }
}
