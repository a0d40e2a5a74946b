// SPDX-License-Identifier: GPL-2.0

//! Tests that each fault appears to a driver as its description says.

use super::{boot::GSP, boot_checks::booted, config, host::Host};
use crate::{bytes::Fields, Config, Fault, FaultKind, GspState};

pub const STATIC_INFO: [u8; 1656] = [0; 1656];

pub fn fault(text: &str) -> Fault {
    text.parse().unwrap()
}

pub fn with(chip: &str, text: &str) -> Option<Host> {
    Some(Host::new(Config {
        faults: vec![fault(text)],
        ..config(chip)?
    }))
}

#[test]
fn faults_read_back_as_they_print() {
    for &kind in FaultKind::ALL {
        let plain = Fault {
            argument: Some(7),
            always: true,
            ..kind.into()
        };
        assert_eq!(plain.to_string().parse(), Ok(plain));
    }
    assert_eq!(
        fault("late-reply=0x10@76").to_string(),
        "late-reply=16@0x4c"
    );
    for (text, words) in [
        ("hnag", "unknown fault"),
        ("hang=", "not a 32-bit number"),
        ("vram@76", "cannot be tied"),
    ] {
        assert!(text
            .parse::<Fault>()
            .unwrap_err()
            .to_string()
            .contains(words));
    }
}

#[test]
fn a_failed_step_fails_one_boot() {
    let booter = [
        "fwsec-error",
        "fwsec-no-wpr2",
        "booter-error",
        "riscv-inactive",
        "resume-error",
        "init-error",
        "sequencer-opcode",
        "sequencer-address",
        "sequencer-index",
        "sequencer-short",
        "sequencer-length",
        "sequencer-poll",
        "sequencer-delay",
    ];
    let Some(mut host) = config("ga102").map(Host::new) else {
        return;
    };
    for name in booter {
        host.model.inject(fault(name));
        assert_eq!(host.boot(), None, "{name}");
        assert_eq!(
            host.take_wpr2_down(),
            Some(()),
            "{name}: {:?}",
            host.model.complaints()
        );
        assert_eq!(host.model.report().struck.last(), Some(&fault(name)));
        host.free_all();
    }
    assert!(host.boot().is_some());

    let Some(mut host) = config("gh100").map(Host::new) else {
        return;
    };
    for name in ["fsp-error", "fsp-garbage", "fmc-error"] {
        host.model.inject(fault(name));
        assert_eq!(host.boot(), None, "{name}");
        host.reset_function();
        host.free_all();
    }
    assert!(host.boot().is_some());
}

#[test]
fn broken_messages_are_broken_in_one_way() {
    for (name, flaw) in [
        ("bad-checksum@65", "checksum"),
        ("bad-length@65", "length"),
        ("bad-slots@65", "slots"),
        ("bad-sequence@65", "sequence"),
        ("bad-signature@65", "signature"),
        ("bad-write-pointer@65", "pointer"),
    ] {
        let Some(mut host) = config("ga102").map(booted) else {
            return;
        };
        host.model.inject(fault(name));
        host.send(65, &STATIC_INFO);
        assert_eq!(host.try_receive().unwrap().err(), Some(flaw));
    }
}

#[test]
fn replies_can_be_short_late_and_unnumbered() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    assert_ne!(host.call(65, &STATIC_INFO).unwrap().sequence, 0);
    for name in [
        "short-reply=12@65",
        "late-reply=30@65",
        "rpc-error=5@65",
        "sequence-zero",
    ] {
        host.model.inject(fault(name));
    }
    let reply = host.call(65, &STATIC_INFO).unwrap();
    assert_eq!(
        (reply.payload.len(), reply.result, reply.sequence),
        (12, 5, 0)
    );
    let rpc = *host.model.report().rpcs.last().unwrap();
    assert!((rpc.posted.unwrap() - rpc.doorbell).as_millis() >= 30);
    assert_eq!(host.call(65, &STATIC_INFO).unwrap().payload.len(), 1656);

    // The reply to the unload is built by separate code, so test it too.
    host.model.inject(fault("late-reply=30@47"));
    host.model.inject(fault("rpc-error=5@47"));
    assert_eq!(host.call(47, &[0; 8]).unwrap().result, 5);
    let rpc = *host.model.report().rpcs.last().unwrap();
    assert!((rpc.posted.unwrap() - rpc.doorbell).as_millis() >= 30);
}

#[test]
fn events_outlast_a_full_ring() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.reset_report();
    host.model.inject(fault("event-burst=200"));
    host.model.inject(fault("hostile-xid"));
    assert!(!host.receive(0x1006).unwrap().payload[12..268].contains(&0));
    assert_eq!(host.model.report().events, 201);
    host.model.inject(fault("event-stream"));
    assert!(host.call(65, &STATIC_INFO).is_some());
    assert!((0..200).all(|_| host.try_receive().is_some()));
}

#[test]
fn a_halt_shows_in_the_registers() {
    let Some(mut host) = config("ga102").map(booted) else {
        return;
    };
    host.model.inject(fault("halt=0x77"));
    assert_eq!(
        [0x8, 0x40, 0x1388].map(|register| host.read(GSP + register)),
        [0x50, 0x77, 0x10]
    );
}

#[test]
fn a_hang_lasts_until_a_reset_that_works() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("hang"));
    host.model.inject(fault("reset-ignored"));
    host.send(65, &STATIC_INFO);
    host.reset_function();
    assert!(!host.has_message() && host.read(0x1f_a828) != 0);
    host.model.clear_faults();
    assert_eq!(host.model.report().gsp, GspState::Hung);
    host.reset_function();
    assert!(host.boot().is_some());
}

#[test]
fn an_old_gsp_must_be_reset_before_bus_mastering() {
    let Some(mut host) = with("ga102", "wpr2-up") else {
        return;
    };
    host.client.reset().unwrap();
    assert_ne!(host.read(0x1f_a828), 0);
    host.configure(4, 6);
    host.assert_complaint("while an old GSP still ran");
    host.reset_function();
    assert!(host.boot().is_some());
}

#[test]
fn a_gpu_comes_back_cold() {
    let Some(mut host) = config("ga102").map(booted) else {
        return;
    };
    host.model.inject(fault("off-bus"));
    assert_eq!(host.read(0), !0);
    host.model.clear_faults();
    assert!(host.boot().is_some());
    host.model.inject(fault("power-loss"));
    host.configure(0x64, 3);
    host.configure(0x64, 0);
    assert_eq!(host.read(0x1f_a828), 0);
}

#[test]
fn a_lockdown_hides_the_interrupt_registers() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("lockdown=100000"));
    assert_eq!(host.receive(0x101c).unwrap().payload.byte(0), 1);
    host.model.report();
    assert_eq!([0; 8].map(|_| host.read(GSP + 8)), [0xbadf_4100; 8]);
    host.assert_complaint("during a lockdown");
}

#[test]
fn a_board_can_misdescribe_itself() {
    for (chip, name, register, value) in [
        ("ga102", "vram", 0x11_83a4, 0),
        ("tu102", "vram=64", 0x10_0ce0, 0x16),
        ("ga102", "pre-turing", 0xa00, 0x134a_1000),
        ("ga102", "rom-no-signature", 0x82_41e0, 7),
        ("ga102", "rom-short", 0x30_0000 + 65024 + 91648, !0),
        ("ga100", "vram-lock", 0x1f_a82c, 0x09ff_0000),
        ("ga102", "vgpu", 0x4, 0x2_0000),
        ("gh100", "confidential", 0x11_82cc, 1),
        ("gb202", "confidential=3", 0x590, 3),
        ("ga102", "chip-id-unreadable", 0xa00, 0xbadf_5040),
        ("tu102", "vram-unreadable=0x1100", 0x10_0ce0, 0xbadf_1100),
        ("ga102", "chip-id-timeout", 0x0, 0xbad0_0100),
        ("gh100", "vram-timeout=0x11", 0x11_83a4, 0xbad0_0011),
        ("gh100", "ecc-count-timeout", 0x90_25a0, 0xbad0_0100),
        ("tu102", "ecc-count-timeout", 0x10_0e78, 0xbad0_0100),
        ("gh100", "fsp-boot-error", 0x2_00bc, 9),
        ("gb202", "fsp-boot-error", 0x8f_032c, 0x59),
        ("ga100", "vram-lock-hidden", 0x1f_a7c8, 0xf8),
        ("tu102", "no-riscv", GSP + 0xf4, 0),
        ("gb100", "fuse-error", 0x8f_033c, 1),
        ("gh100", "device-id", 0x9_2000, 0x2342_10de),
        ("gb202", "not-ready", 0xad_00bc, 3),
    ] {
        let Some(mut host) = with(chip, name) else {
            return;
        };
        assert_eq!(host.read(register), value, "{name}");
    }
}
