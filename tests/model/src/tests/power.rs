// SPDX-License-Identifier: GPL-2.0

//! Tests of resets, sleep and the PCIe link.

use std::time::{Duration, Instant};

use vfio_bindings::bindings::vfio::VFIO_PCI_CONFIG_REGION_INDEX as CONFIG;
use vfio_user::Client;

use super::{
    boot::GSP,
    boot_checks::booted,
    config,
    faults::{fault, with},
    host::{quads, Host},
};
use crate::{
    handover::check_bars,
    pci::{ConfigSpace, Quirks},
    Config, GspState,
};

#[test]
fn the_firewall_hides_bar0_after_each_start() {
    for (chip, status, bit) in [("gb100", 0xaf8, 1 << 20), ("gb202", 0x2b8, 1 << 24)] {
        let Some(mut host) = with(chip, "bar-firewall=60000") else {
            return;
        };
        assert_eq!((host.read(0), host.config_word(0) & 0xffff), (!0, 0x10de));
        assert_ne!(host.config_word(status) & bit, 0);

        host.model.inject(fault("bar-firewall=50"));
        let start = Instant::now();
        host.reset_function();
        host.poll(0, 0xff, 0xa1);
        assert!(start.elapsed() >= Duration::from_millis(50));
        assert_eq!(host.config_word(status) & bit, 0);
        assert!(host.boot().is_some());
    }
}

#[test]
fn the_extended_capabilities_lead_to_the_firewall() {
    let Some(mut host) = config("gb100").map(Host::new) else {
        return;
    };
    let (mut at, mut found) = (0x100, Vec::new());
    while at != 0 {
        let header = host.config_word(at);
        found.push((header & 0xffff, host.config_word(at + 4)));
        at = (header >> 20).into();
    }
    assert!(found.contains(&(1, 0)) && found.contains(&(0x23, 0x01c0_10de)));
}

#[test]
fn the_boot_firmware_can_be_slow_to_finish_and_to_halt() {
    let Some(mut host) = with("gh100", "slow-boot=60000") else {
        return;
    };
    assert_eq!([0; 4].map(|_| host.read(0x2_00bc)), [3; 4]);
    let Some(mut host) = with("ga102", "late-halt=60000") else {
        return;
    };
    host.poll(0x11_8234, 0xff, 0xff);
    assert_eq!(host.read(GSP + 0x100), 0);
    host.reset_falcon(GSP, false);
    host.assert_complaint("while the boot firmware ran");
}

#[test]
fn nothing_may_be_restored_into_a_dead_function() {
    let Some(mut host) = with("gh100", "reset-dead") else {
        return;
    };
    host.reset_function();
    assert_eq!((host.config_word(0), host.read(0)), (!0, !0));
    host.configure(4, 0);
    host.assert_no_complaint();
    host.configure(0x80, 0x2910);
    host.assert_complaint("before the function had returned");
    assert_eq!(host.model.report().dead_config_writes, 2);
    host.model.clear_faults();
    assert!(host.boot().is_some());
}

#[test]
fn only_a_healthy_firmware_counts_as_cut_off() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.reset_function();
    assert_eq!(host.model.report().resets_without_unload, 1);
    host.boot().and_then(|_| host.unload()).unwrap();
    host.reset_function();
    host.boot().unwrap();
    host.model.inject(fault("hang"));
    host.reset_function();
    let report = host.model.report();
    assert_eq!((report.resets, report.resets_without_unload), (3, 1));
}

#[test]
fn a_frozen_link_lasts_until_the_bus_is_reset() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("link-frozen=60000"));
    assert_eq!(host.read(0), !0);
    host.assert_no_complaint();
    host.model.inject(fault("link-frozen"));
    host.reset_function();
    assert_eq!(host.read(0), !0);
    host.assert_complaint("while the link was frozen");
    host.client.reset().unwrap();
    std::thread::sleep(Duration::from_millis(100));
    assert!(host.boot().is_some());
    assert_eq!(host.model.report().frozen_accesses, 2);
}

#[test]
fn a_gpu_without_power_starts_when_it_wakes() {
    let Some(mut host) = config("gb202").map(booted) else {
        return;
    };
    host.model.inject(fault("power-loss"));
    host.configure(0x64, 3);
    let report = host.model.report();
    assert_eq!(
        (report.asleep, report.sleeps, report.gsp),
        (true, 1, GspState::Off)
    );
    host.read(0);
    host.assert_complaint("in D3hot");
    host.model.inject(fault("bar-firewall=60000"));
    host.configure(0x64, 0);
    assert_eq!(host.read(0), !0);
}

#[test]
fn a_bar_can_be_too_large() {
    let Some(host) = with("ga102", "bar-unassigned") else {
        return;
    };
    assert_eq!(host.client.region(1).unwrap().size, 1 << 46);
}

#[test]
fn a_geforce_has_an_audio_function() {
    let Some(mut host) = config("ga102").map(Host::new) else {
        return;
    };
    assert_eq!(host.config_word(0xc) >> 16, 0x80);
    let mut audio = Client::new(host.model.audio_socket().unwrap()).unwrap();
    let mut header = [0; 12];
    audio.region_read(CONFIG, 0, &mut header).unwrap();
    assert_eq!(
        (&header[..2], &header[9..]),
        (&[0xde, 0x10][..], &[0, 3, 4][..])
    );
}

#[test]
fn scratch_registers_tell_which_reset_has_happened() {
    for (chip, bus_scratch) in [("ga102", 0x8_8e10), ("gh100", 0x9_1288)] {
        let Some(mut host) = with(chip, "reset-ignored") else {
            return;
        };
        let marks = |host: &mut Host| [0x1458, bus_scratch].map(|at| host.read(at));
        host.write(0x1458, 1);
        host.write(bus_scratch, 2);
        host.reset_function();
        host.client.reset().unwrap();
        assert_eq!(marks(&mut host), [1, 2]);
        host.model.clear_faults();
        host.reset_function();
        assert_eq!(marks(&mut host), [0, 2]);
        host.client.reset().unwrap();
        assert_eq!(marks(&mut host), [0, 0]);
        let report = host.model.report();
        assert_eq!(
            (report.resets, report.real_resets, report.bus_resets),
            (4, 2, 2)
        );
        host.assert_no_complaint();
    }
    let Some(mut host) = config("gb202").map(Host::new) else {
        return;
    };
    host.write(0x1458, 1);
    host.assert_complaint("on Blackwell");
}

#[test]
fn only_a_power_cycle_ends_a_security_fault() {
    for (chip, at, cause) in [
        ("gh100", 0x2b4, 6),
        ("gb100", 0xb04, 18),
        ("gb202", 0x2b4, 18),
    ] {
        let Some(mut host) = config(chip).map(Host::new) else {
            return;
        };
        host.model.inject(fault("sec-fault"));
        host.reset_function();
        host.client.reset().unwrap();
        assert_eq!([0, GSP + 8].map(|at| host.read(at)), [0xbadf_0200; 2]);
        assert_eq!(host.config_word(at), 1 << cause, "{chip}");
        host.model.clear_faults();
        assert_eq!((host.read(0) & 0xff, host.config_word(at)), (0xa1, 0));
    }
}

#[test]
fn bar1_can_cover_all_of_vram() {
    for (chip, index, gib) in [("ga100", 1, 64), ("gh100", 2, 128)] {
        let Some(config) = config(chip) else { return };
        let host = Host::new(Config {
            full_bar1: true,
            ..config
        });
        assert_eq!(host.client.region(index).unwrap().size, gib << 30);
    }
}

#[test]
fn msix_uses_the_entry_of_its_subtree_and_is_rearmed_at_the_top() {
    let Some(mut host) = config("ga100").map(Host::new) else {
        return;
    };
    host.configure(4, 6);
    host.write(0xb8_1210, 1 << 27);
    host.write(0xb8_1608, 4);
    host.use_msix(0);
    host.write(0xb8_1640, 155);
    assert_eq!(host.interrupts(), 0);
    host.use_msix(2);
    assert_eq!(host.interrupts(), 1);
    host.write(0x8_8704, 0);
    assert_eq!(host.interrupts(), 0);
    host.write(0xb8_1610, 4);
    host.write(0xb8_1608, 4);
    assert_eq!(host.interrupts(), 1);
}

#[test]
fn the_other_bars_may_be_left_out_only_behind_a_wide_bar0() {
    let verdict = |chip: &str, second: u64| {
        let mut space =
            ConfigSpace::gpu(&Config::new(chip.parse().unwrap(), ""), Quirks::default());
        space.write(0x18, &0x1000_0000u32.to_le_bytes());
        check_bars(&quads([0, second, 0]), &space).is_ok()
    };
    let cases = [
        ("gh100", 0x1000_0000),
        ("gh100", 0),
        ("gh100", 0x2000_0000),
        ("ga100", 0),
    ];
    assert_eq!(
        cases.map(|(chip, second)| verdict(chip, second)),
        [true, true, false, false]
    );
}

#[test]
fn a_bus_reset_works_where_a_function_reset_is_ignored() {
    let Some(mut host) = with("ga102", "flr-ignored") else {
        return;
    };
    let effective = |host: &Host| {
        let report = host.model.report();
        (report.real_function_resets, report.real_bus_resets)
    };
    host.write(0x1458, 1);
    host.reset_function();
    assert_eq!((host.read(0x1458), effective(&host)), (1, (0, 0)));
    host.client.reset().unwrap();
    assert_eq!((host.read(0x1458), effective(&host)), (0, (0, 1)));
    host.model.clear_faults();
    host.reset_function();
    assert_eq!(effective(&host), (1, 1));
}

#[test]
fn only_a_bus_reset_clears_bus_reset_required() {
    let Some(mut host) = with("gb100", "bus-reset-required") else {
        return;
    };
    host.write(0x1478, 0);
    host.reset_function();
    assert_eq!(host.read(0x1478), 1);
    host.client.reset().unwrap();
    assert_eq!(host.read(0x1478), 0);
}

#[test]
fn firmware_must_not_be_started_on_a_b300() {
    let Some(mut host) = config("b300").map(Host::new) else {
        return;
    };
    assert_eq!(host.config_word(0), 0x3182_10de);
    assert_eq!(host.read(0xa00) >> 20, 0x1a3);
    assert!(host.boot().is_none());
    host.assert_complaint("firmware 570.144 does not support");
}

#[test]
fn full_bar1_covers_all_of_vram() {
    let Some(host) = with("ga100", "full-bar1") else {
        return;
    };
    assert_eq!(host.client.region(1).unwrap().size, 64 << 30);
}

#[test]
fn a_t4_has_only_a_bus_reset_msix_and_a_small_bar1() {
    let Some(mut host) = with("t4", "full-bar1") else {
        return;
    };
    assert_eq!(host.config_word(0x7c) >> 28 & 1, 0);
    let capability_ids = [0x68, 0xc8].map(|at| host.config_word(at) & 0xff);
    assert_eq!(capability_ids, [0, 0x11]);
    assert_eq!(host.client.region(1).unwrap().size, 256 << 20);
    host.write(0x1458, 1);
    host.reset_function();
    assert_eq!(host.read(0x1458), 1);
    host.client.reset().unwrap();
    assert_eq!(host.read(0x1458), 0);
}
