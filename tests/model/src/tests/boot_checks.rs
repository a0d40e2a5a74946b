// SPDX-License-Identifier: GPL-2.0

//! Tests that the model accepts a correct boot and complains about each kind of mistake.

use std::time::Duration;

use super::{
    boot::GSP,
    config,
    host::{Host, Mistake},
};
use crate::{
    bytes::{words, Fields},
    Chip, Config, Family, GspState, Step, Timing,
};

#[test]
fn each_family_boots_unloads_and_boots_again() {
    for family in Family::ALL {
        let Some(config) = config(family.firmware_directory()) else {
            return;
        };
        let mut host = Host::new(config);
        let done = (0..2).try_for_each(|_| host.boot().and_then(|_| host.unload()));
        host.assert_no_complaint();
        let report = host.model.report();
        assert_eq!(
            (done, report.boots, report.unloads, report.wpr2_up),
            (Some(()), 2, 2, false),
            "{family:?}"
        );
        assert!(report.handover.image.is_some() && report.probe_time().is_some());
    }
}

#[test]
fn each_chip_tells_its_id() {
    for chip in Chip::ALL {
        let Some(config) = config(chip.name()) else {
            return;
        };
        let mut host = Host::new(config);
        let id = u32::from(chip.id());
        assert_eq!(
            (host.read(0) >> 20 & 0x1ff, host.read(0xa00) >> 20),
            (id, id)
        );
        assert!(!host.model.report().changed());
    }
}

macro_rules! rejections {
    ($($name:ident: $mistake:ident on [$($chip:literal),+] $words:literal;)+) => {$(
        #[test]
        fn $name() {
            for chip in [$($chip),+] {
                let Some(config) = config(chip) else { return };
                let mut host = Host::new(config);
                host.mistake = Mistake::$mistake;
                let outcome = host.boot().and_then(|_| host.unload());
                host.assert_complaint($words);
                assert_eq!(outcome, None);
            }
        }
    )+};
}

rejections! {
    rejects_a_wrong_fwsec_signature: FwsecSignature on ["ga102", "ad102"] "wrong signature: FWSEC carries signature 0";
    rejects_a_wrong_booter_signature: BooterSignature on ["ga102"] "wrong signature: booter_load carries signature 1";
    rejects_a_wrong_image_signature: ImageSignature on ["ga102", "gh100"] "the GSP image's signature differs";
    rejects_a_wrong_fmc_hash: FmcHash on ["gb202"] "the FMC's hash differs";
    rejects_corrupted_code: BooterCode on ["tu102", "ga102"] "booter_load's code with tag 0x12 differs";
    rejects_a_corrupted_image_page: ImagePage on ["ga102", "gh100"] "page 7756 of the GSP image differs";
    rejects_a_wrong_boot_vector: BootVector on ["tu102", "ga102"] "the boot vector of FWSEC";
    rejects_a_wrong_frts_address: FrtsAddress on ["tu102", "ga102"] "the WPR2 address in FWSEC's FRTS command";
    rejects_a_wrong_wpr2_address: Wpr2Start on ["ga102", "gh100"] "the WPR2 layout's start address";
    rejects_a_short_log_page_list: LogPages on ["ga102"] "entry 15 of LOGINIT's page list";
    rejects_a_bad_checksum: Checksum on ["ga102", "gh100"] "bad checksum";
    rejects_a_wrong_sequence_number: SeqNum on ["ga102"] "the sequence number is 0x1, but must be 0x0";
    rejects_booter_before_frts: NoFrts on ["ga102"] "before FWSEC-FRTS";
    rejects_unload_before_sb: NoSb on ["ga102"] "before FWSEC-SB";
    rejects_a_start_before_readiness: NoReadyWait on ["ga102", "gh100"] "without waiting for the boot firmware";
    rejects_a_load_while_scrubbing: NoScrubWait on ["tu102", "ga102"] "waiting for its memory to be scrubbed";
    rejects_a_reset_without_a_look: NoLookBeforeReset on ["ga102"] "its ready-for-reset bit";
    rejects_a_reset_without_a_read: NoReadInReset on ["tu102"] "may not have propagated";
    rejects_a_load_while_switching: NoSwitchWait on ["ga102"] "waiting for the switch";
    rejects_dma_into_a_full_queue: NoRoomWait on ["ga102"] "waiting for room";
    rejects_a_start_during_dma: NoIdleWait on ["ga102"] "waiting for its DMA to finish";
    rejects_a_reset_during_the_unload: NoSuspendWait on ["ga102"] "waiting for it to stop";
    rejects_a_missing_high_dma_base: NoHighDmaBase on ["ga102"] "high word of the DMA base was not written";
    rejects_a_missing_high_mailbox: NoHighMailbox on ["ga102"] "mailbox 1 was not written";
    rejects_a_missing_high_flush_page: NoHighFlushPage on ["gh100", "gb202"] "high word of the flush page";
    rejects_a_missing_app_version: NoFirstVersion on ["ga102"] "app version was not written";
    rejects_a_missing_app_version_after_the_resume: NoLastVersion on ["ga102"] "app version was not written";
    rejects_an_fsp_answer_that_is_left: FspAnswerLeft on ["gh100"] "never read from its queue";
    rejects_a_missing_flush_page: NoFlushPage on ["ga102", "gb100"] "before the flush page was set";
    rejects_a_skipped_sequencer_command: SkippedCommand on ["ga102"] "command 4 of the sequencer";
    rejects_dma_to_unmapped_memory: UnmappedMeta on ["ga102", "gh100"] "the WPR meta at 0x1000, which is not mapped";
    rejects_dma_without_bus_mastering: NoBusMaster on ["tu102", "ga102", "gh100"] "with bus mastering off";
}

#[test]
fn no_program_is_over_at_the_first_look() {
    let Some(mut host) = config("ga102").map(Host::new) else {
        return;
    };
    host.prepare().unwrap();
    host.mistake = Mistake::NoHaltWait;
    host.run(GSP, &host.fwsec(0x15), 0);
    assert_eq!([0x1f_a828, GSP + 0x100].map(|at| host.read(at)), [0, 0]);
    assert_eq!(host.read(GSP + 0x100), 0x10);
    assert_ne!(host.read(0x1f_a828), 0);
}

#[test]
fn rejects_a_message_for_a_busy_fsp() {
    let Some(mut host) = super::faults::with("gh100", "fsp-busy=60000") else {
        return;
    };
    assert_ne!(host.read(0x8f_2c00), host.read(0x8f_2c04));
    host.boot();
    host.assert_complaint("waiting for its queue to empty");
}

pub fn booted(config: Config) -> Host {
    let mut host = Host::new(config);
    let info = host.boot();
    host.assert_no_complaint();
    assert!(info.is_some());
    host
}

#[test]
fn rejects_an_unknown_register() {
    let Some(config) = config("tu102") else {
        return;
    };
    let mut host = Host::new(config);
    host.write(GSP + 0x3e8, 1);
    host.assert_complaint("write to 0x1103e8, which is not a writable register of a tu102");
}

#[test]
fn rejects_a_second_command_in_flight() {
    let Some(config) = config("gh100") else {
        return;
    };
    let mut host = booted(config);
    host.queue(65, &[0; 1656]);
    host.send(65, &[0; 1656]);
    host.assert_complaint("a second command was sent while the first was unanswered");
}

#[test]
fn rejects_unmapping_the_rings_of_a_running_gsp() {
    let Some(config) = config("gh100") else {
        return;
    };
    let mut host = booted(config);
    host.client.dma_unmap(host.ring.status, 0x1000).unwrap();
    host.assert_complaint("unmapped while it could still write");
}

#[test]
fn long_commands_return_whole_from_every_slot() {
    let Some(config) = config("gh100") else {
        return;
    };
    let mut host = booted(config);
    let info = host.call(65, &[0; 1656]).unwrap().payload;
    host.model.reset_report();
    host.model.inject("events-between".parse().unwrap());
    for round in 0..63 {
        // The firmware does not know this control, and leaves the parameters as they are.
        let body = (0..83_586).map(|index| index ^ round);
        let command = words(
            &[info.word(1600), info.word(1608), 0x2080_ffff, 0, 334_344, 0]
                .into_iter()
                .chain(body)
                .collect::<Vec<_>>(),
        );
        assert!(host.call(76, &command).unwrap().payload[24..] == command[24..]);
    }
    let mut slots: Vec<_> = host
        .model
        .report()
        .rpcs
        .iter()
        .map(|rpc| rpc.slot)
        .collect();
    slots.sort_unstable();
    assert_eq!(slots, (0..63).collect::<Vec<_>>());
}

#[test]
fn a_reset_stops_the_gsp_and_takes_wpr2_down() {
    for chip in ["ga102", "gb202"] {
        let Some(config) = config(chip) else { return };
        let mut host = booted(config);
        host.reset_function();
        let report = host.model.report();
        assert_eq!(
            (report.gsp, report.wpr2_up, report.bus_master, report.resets),
            (GspState::Off, false, false, 1)
        );
        assert!(host.boot().is_some());
    }
}

#[test]
fn each_stage_of_the_interrupt_needs_a_new_edge() {
    for (chip, rearm) in [
        ("ga102", &[(0x8_8704, 0)][..]),
        ("gh100", &[(0xb8_1610, 4), (0xb8_1608, 4)]),
    ] {
        let Some(config) = config(chip) else { return };
        let mut host = booted(config);
        let mut after = |writes: &[(u32, u32)]| {
            writes
                .iter()
                .for_each(|&(register, value)| host.write(register, value));
            host.model.inject("xid".parse().unwrap());
            host.interrupts()
        };
        let (leaf, falcon) = ((0xb8_1010, 1 << 27), (GSP + 4, 0x40));
        assert_eq!(after(&[]), 0, "nothing is enabled");
        assert_eq!(
            after(&[(0xb8_1210, 1 << 27), (0xb8_1608, 4)]),
            1,
            "the leaf latched while disabled"
        );
        assert_eq!(after(&[leaf, falcon]), 0, "the MSI is not re-armed");
        assert_eq!(after(rearm), 1);
        assert_eq!(
            after(&[&[leaf], rearm].concat()),
            0,
            "the falcon's bit is still set"
        );
        assert_eq!(after(&[(GSP + 0x3e8, 1)]), 1, "it is retriggered");
        assert_eq!(after(&[&[leaf, falcon], rearm].concat()), 1);
        host.assert_no_complaint();
    }
}

#[test]
fn the_real_profile_imposes_its_floor() {
    let Some(config) = config("ga102") else {
        return;
    };
    let host = booted(Config {
        timing: Timing::Real,
        ..config
    });
    let report = host.model.report();
    assert_eq!(report.floor, Duration::from_micros(1_870_270));
    assert!(report.probe_time().unwrap() >= report.floor);
    let rpc = report.rpcs.last().unwrap();
    assert!(rpc.posted.unwrap() - rpc.doorbell >= Duration::from_micros(270));
    assert!(report.time_of(Step::FrtsDone) < report.time_of(Step::BooterStarted));
}
