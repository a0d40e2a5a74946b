// SPDX-License-Identifier: GPL-2.0

//! Tests of the steps that NVIDIA's driver takes but nouveau and nova-core omit.

use std::time::Duration;

use super::{
    boot::SEC2,
    boot_checks::booted,
    config,
    faults::{fault, with},
    host::{Host, Mistake},
};
use crate::{
    bytes::{put, words, MIB},
    Cpu, Platform,
};

/// The test driver reports an x86-64 machine, and no page size.
#[test]
fn the_system_info_must_describe_the_host() {
    for (cpu, page_size, complaint) in [
        (Cpu::X86_64, 0x1000, None),
        (Cpu::Arm64, 0x1000, Some("system info's architecture")),
        (Cpu::X86_64, 0x4000, Some("system info's page size")),
    ] {
        let Some(mut config) = config("gh100") else {
            return;
        };
        config.platform = Some(Platform { cpu, page_size });
        let mut host = Host::new(config);
        host.boot();
        match complaint {
            Some(text) => host.assert_complaint(text),
            None => host.assert_no_complaint(),
        }
    }
}

#[test]
fn a_margin_gets_past_a_bad_page() {
    for (chip, counter) in [
        ("tu102", 0x90_448c),
        ("ga100", 0x90_448c),
        ("gh100", 0x90_65a4),
    ] {
        let Some(mut host) = with(chip, "bad-page") else {
            return;
        };
        assert_eq!((host.boot(), host.read(counter)), (None, 1), "{chip}");
        host.reset_function();
        host.set_margin(136 * MIB);
        let booted = host.boot();
        host.assert_no_complaint();
        let report = host.model.report();
        assert!(booted.is_some());
        assert_eq!(
            (report.bad_page_hits, report.extras.wpr_margin),
            (1, 136 * MIB)
        );
    }
}

#[test]
fn a_margin_needs_its_flag_and_on_ada_the_scrubber() {
    let Some(mut host) = config("gh100").map(Host::new) else {
        return;
    };
    host.set_margin(200 * MIB);
    host.mistake = Mistake::NoMarginFlag;
    host.boot();
    host.assert_complaint("flags in the WPR meta");

    let Some(mut host) = config("ad102").map(Host::new) else {
        return;
    };
    host.set_margin(200 * MIB);
    host.boot();
    host.assert_complaint("without the scrubber");
    host.reset_function();
    host.prepare().unwrap();
    let firmware = host.firmware.clone();
    let scrubber = firmware
        .booters
        .as_ref()
        .unwrap()
        .scrubber
        .as_ref()
        .unwrap();
    host.run(SEC2, &host.signed(scrubber, Mistake::None), 0)
        .unwrap();
    assert_eq!(host.read(0x11_80fc) >> 29, 3);
    assert!(host.boot().is_some());
}

#[test]
fn the_time_of_day_can_be_set() {
    let day = Duration::from_secs(1_800_000_000);
    let time = day.as_nanos() as u64;
    for (chip, high, low, forbidden) in [
        ("ga102", 0x9410, 0x9400, "timer-locked"),
        ("gh100", 0x11_8df8, 0x11_8df4, "fsp-old"),
    ] {
        let Some(mut host) = config(chip).map(Host::new) else {
            return;
        };
        host.write(high, (time >> 32) as u32);
        host.write(low, time as u32 | 1);
        host.boot().unwrap();
        assert!((day..day + Duration::from_secs(600)).contains(&host.model.report().extras.time));
        host.model.inject(fault(forbidden));
        host.write(low, 1);
        host.assert_complaint("written");
    }
}

#[test]
fn a_guarded_flash_must_be_asked_for() {
    let Some(mut host) = with("ad102", "flash-guarded") else {
        return;
    };
    assert_eq!((host.read(0x1400), host.read(0x30_0000)), (8, !0));
    host.assert_complaint("before the board had granted");
    host.write(0x1400, 0x18);
    host.poll(0x1400, 0x20, 0x20);
    assert_eq!(host.read(0x30_0000) & 0xffff, 0xaa55);
}

#[test]
fn blackwells_fsp_boosts_the_clocks() {
    let Some(mut host) = config("gb202").map(Host::new) else {
        return;
    };
    host.poll(0xad_00bc, 0xff, 0xff);
    let ask = |host: &mut Host, kind: u32, subject| {
        host.ask_fsp(&words(&[0xc000_0000, kind << 24 | 0x10_de7e, subject]))
    };
    assert_eq!(ask(&mut host, 0x16, 0x20), Some(0));
    assert_eq!(ask(&mut host, 0x20, 1), Some(0));
    host.boot().unwrap();
    let extras = host.model.report().extras;
    assert!(extras.clock_boost && extras.crash_queue);
    assert_eq!(extras.logs, ["LOGINIT", "LOGINTR", "LOGRM", "LOGMNOC"]);
    host.model.inject(fault("fsp-no-boost"));
    assert_eq!(ask(&mut host, 0x16, 0x20), Some(0xa0));
}

#[test]
fn the_guest_info_must_name_this_firmware() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    let mut info = words(&[0x29, 0xc, 256, 256, 256, 0]);
    info.resize(792, 0);
    put(&mut info, 24, b"570.144");
    assert_eq!(host.call(1, &info).unwrap().result, 0);
    assert!(host.model.report().extras.guest_info);
    info[4] = 0xb;
    host.send(1, &info);
    host.assert_complaint("minor RPC version");
}
