// SPDX-License-Identifier: GPL-2.0

//! Tests that each board fault shows where NVIDIA's headers say, and that a reset cures the right
//! ones.

use std::time::SystemTime;

use super::*;
use crate::rm::{controls::TABLE, equipment::Feature};

impl Host {
    fn cycle(&mut self) {
        self.rm.reset();
        self.boot();
    }

    /// Returns the number of remapped rows, and the flags.
    fn rows(&mut self) -> (u32, u8) {
        let rows = self.ask(0x2080_1344, 6152, &[]);
        (word(&rows, 0), rows[4])
    }

    /// Returns the number of retired pages, and the pending bits.
    fn pages(&mut self) -> (u32, u8) {
        let pages = self.ask(0x2080_1322, 2056, &[]);
        (word(&pages, 2048), pages[2053])
    }

    /// Returns everything that read-only controls and the configuration space say about the board's
    /// health.
    fn health(&mut self) -> Vec<(u32, Vec<u8>)> {
        let link = format!("{:?}", self.rm.express());
        let mut all = vec![(0, link.into_bytes())];
        if self.rm.state.board.has(Feature::Nvlink) {
            self.synchronise();
        }
        for (id, start) in [
            (0x2080_01ab, &[][..]),
            (0x2080_01ae, &[]),
            (0x2080_0133, &[]),
            (0x2080_012f, &[]),
            (0x2080_0a4c, &[]),
            (0x2080_0810, &[1, 1]),
            (0x2080_0156, &[]),
            (0x2080_1823, &[1, 0x24]),
            (0x2080_3400, &[]),
            (0x2080_3401, &[]),
            (0x2080_1322, &[]),
            (0x2080_1344, &[]),
            (0x2080_1813, &[0x7fff_ffff]),
            (0x2080_0a93, &[1]),
            (0x2080_3004, &[u32::MAX, 0, 1]),
            (0x2080_3009, &[]),
        ] {
            let &(_, size, feature, _) = TABLE.iter().find(|row| row.0 == id).unwrap();
            if self.rm.state.board.has(feature) {
                all.push(self.control(id, &words(size, start)));
            }
        }
        all
    }
}

#[test]
fn every_fault_shows_and_clears() {
    // These show on the sensor page or after a boot, and have tests of their own.
    let elsewhere = [
        BoardFault::ThermalSlowdown,
        BoardFault::FailingRows,
        BoardFault::NvlinkDisabled,
        BoardFault::NvlinkInitDisabled,
    ];
    let others = |kind: &&BoardFault| !elsewhere.contains(kind);
    for name in BoardFault::ALL
        .iter()
        .filter(others)
        .map(|kind| kind.name())
    {
        let mut host = Host::new(if name.contains("page") { "t4" } else { "gh100" });
        let healthy = host.health();
        host.inject(name);
        assert!(host.health() != healthy, "{name}");
        host.rm.clear_faults();
        assert!(host.health() == healthy, "{name}");
    }
}

#[test]
fn a_reset_cures_some_and_a_reload_none() {
    for (name, cured) in [
        ("reset-required", true),
        ("reset-required:always", false),
        ("drain-and-reset", true),
        ("link-errors", true),
        ("link-noise", true),
        ("nvlink-down", true),
        ("nvlink-all-down", true),
        ("nvlink-stuck", false),
        ("bus-reset-required", false),
        ("nvlink-errors", true),
        ("nvlink-fatal", false),
        ("row-pending:always", false),
        ("row-remap-failed", false),
        ("sram-threshold", false),
        ("lifetime-corrected", false),
        ("link-narrow", false),
        ("link-capped", false),
        ("ecc-poison", true),
        ("other-vbios", false),
        ("bad-inforom", false),
    ] {
        let mut host = Host::new("gh100");
        let healthy = host.health();
        host.inject(name);
        let sick = host.health();
        host.rm.unload();
        host.boot();
        assert!(host.health() == sick, "{name}");
        host.cycle();
        assert!(
            host.health() == if cured { healthy } else { sick },
            "{name}"
        );
    }
}

#[test]
fn a_healthy_board_gives_no_cause_for_concern() {
    let mut host = Host::new("gh100");
    assert_eq!(host.ask(0x2080_01ab, 1, &[]), [0]);
    assert_eq!(host.ask(0x2080_01ae, 1, &[]), [0]);
    assert_eq!(host.rows(), (1, 0));
    assert_eq!(Host::new("t4").pages(), (1, 0));
    assert_eq!(host.ask(0x2080_3400, 96, &[])[88], 0);
    assert_eq!(host.ask(0x2080_3401, 40, &[])[32], 0);
    let express = host.rm.express();
    assert_eq!(express.now, express.best);

    let no_errors = |counts: &[u8]| assert!(counts.iter().all(|&byte| byte == 0));
    no_errors(&host.ask(0x2080_1813, 76, &[0x03e0_7fff])[4..]);
    for index in (0x1c..0x20).chain(0x24..0x28) {
        no_errors(&host.ask(0x2080_1823, 420, &[1, index])[8..]);
    }
    no_errors(&host.ask(0x2080_3004, 16_912, &[!0xf, 0, 0x3_ffff])[16..]);
    no_errors(&host.ask(0x2080_3050, 28_696, &[0x3_ffff, 0, 0x1f_fff0])[24..]);
    no_errors(&host.ask(0x2080_3009, 80, &[])[16..]);
}

#[test]
fn a_reset_remaps_pending_rows() {
    let mut host = Host::new("ga100");
    let offlined = |host: &mut Host| word(&host.ask(0x2080_1348, 1040, &[]), 1024);
    host.inject("row-pending=2");
    assert_eq!((host.rows(), offlined(&mut host)), ((3, 1), 2));
    let rows = host.ask(0x2080_1344, 6152, &[]);
    assert_eq!([19, 31, 43].map(|at| rows[at]), [0, 1, 1]);
    host.cycle();
    assert_eq!((host.rows(), offlined(&mut host)), ((3, 0), 0));

    host.inject("bank-full");
    assert_eq!(host.rows(), (11, 0));
    assert_eq!(
        host.ask(0x2080_1347, 20, &[]),
        words(20, &[636, 3, 0, 0, 1])
    );
    host.inject("row-remap-failed");
    assert_eq!(host.rows(), (11, 2));
}

#[test]
fn a_reset_retires_pending_pages() {
    let mut host = Host::new("t4");
    let now = SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() as u32;
    host.inject("retired-pages=13");
    host.inject("page-pending");
    assert_eq!(host.pages(), (15, 2));
    host.cycle();
    assert_eq!(host.pages(), (15, 0));
    let pages = host.ask(0x2080_1322, 2056, &[]);
    let recent = [13, 14].map(|index| word(&pages, 32 * index + 28) >= now);
    assert_eq!(recent, [false, true]);
}

#[test]
fn the_records_fill_up() {
    let mut host = Host::new("t4");
    host.inject("retired-pages=0xffffffff");
    assert_eq!(host.pages(), (64, 0));

    let mut host = Host::new("ga100");
    host.inject("row-pending=0xffffffff");
    assert_eq!(host.rows(), (512, 3));
    for (base, expected) in [(0, (64, 1)), (448, (63, 0))] {
        let mut params = vec![0; 1040];
        Params::new(&mut params).set32(1028, base);
        let batch = host.control(0x2080_1348, &params).1;
        assert_eq!((word(&batch, 1024), batch[1032]), expected);
    }
}

#[test]
fn a_pending_ecc_mode_stands_alone() {
    let stored_live_reset = |host: &mut Host| {
        let (stored, live) = (
            host.ask(0x2080_0133, 8, &[]),
            host.ask(0x2080_012f, 1464, &[]),
        );
        [stored[0], live[80], host.ask(0x2080_01ab, 1, &[])[0]]
    };
    let mut host = Host::new("l40s");
    host.inject("ecc-pending");
    assert_eq!(stored_live_reset(&mut host), [0, 1, 0]);
    host.cycle();
    assert_eq!(stored_live_reset(&mut host), [0, 0, 0]);
    // Storing the live mode again takes the change back.
    host.inject("ecc-pending");
    host.ask(0x2080_0134, 4, &[0]);
    assert_eq!(stored_live_reset(&mut host), [0, 0, 0]);
}

#[test]
fn volatile_counts_end_with_the_firmware() {
    let uncorrected = |host: &mut Host| {
        let volatile = host.ask(0x2080_3401, 40, &[])[32];
        (volatile, host.ask(0x2080_3400, 96, &[])[24])
    };
    let mut host = Host::new("gh100");
    host.inject("ecc-uncorrected=2");
    assert_eq!(uncorrected(&mut host), (2, 3));
    host.rm.unload();
    host.boot();
    assert_eq!(uncorrected(&mut host), (0, 3));
    host.inject("ecc-uncorrected");
    host.cycle();
    assert_eq!(uncorrected(&mut host), (0, 4));
    host.ask(0x2080_0136, 8, &[2]);
    assert_eq!(uncorrected(&mut host), (0, 0));
}

#[test]
fn a_link_has_one_speed() {
    let mut host = Host::new("gh100");
    let link = |host: &mut Host| {
        let (now, info) = (
            host.rm.express().now,
            host.ask(0x2080_1823, 420, &[1, 0x2d]),
        );
        assert_eq!((word(&info, 8) >> 16 & 0xf) + 1, now.generation);
        (now.generation, now.lanes)
    };
    assert_eq!(link(&mut host), (5, 16));
    host.ask(0x2080_1805, 4, &[3]);
    assert_eq!(link(&mut host), (3, 16));
    host.inject("link-slow=2");
    host.inject("link-narrow=5");
    assert_eq!(link(&mut host), (2, 4));
}

#[test]
fn one_nvlink_ails_and_the_others_do_not() {
    let mut host = Host::new("ga102");
    // Whether links 0 and 1 are connected, and their states.
    let states = |host: &mut Host| {
        host.synchronise();
        let info = host.ask(0x2080_0a93, 3600, &[0b11]);
        [16, 72].map(|at| (info[at + 1], info[at + 4]))
    };
    host.inject("nvlink-down=1");
    assert_eq!(states(&mut host), [(1, 3), (1, 4)]);
    // Flit CRC errors, which the two controls number differently.
    host.inject("nvlink-errors=1");
    let first = host.ask(0x2080_3004, 16_912, &[1 << 16, 0, 0b11]);
    assert_eq!([152, 416].map(|at| word(&first, at)), [0, 2016]);
    let second = host.ask(0x2080_3050, 28_696, &[0b11, 0, 1 << 20]);
    assert_eq!([32, 480].map(|at| word(&second, at)), [0, 2016]);

    host.cycle();
    host.inject("nvlink-unused");
    assert_eq!(states(&mut host), [(0, 0); 2]);
}

#[test]
fn a_refused_control_does_nothing() {
    let mut host = Host::new("gh100");
    for (fault, id, size, status) in [
        ("no-remap-record", 0x2080_1344, 6152, 0x57),
        ("no-nvlink-record", 0x2080_3009, 80, 0x56),
        ("bad-inforom", 0x2080_0156, 16, 0x25),
        ("control-error", 0x2080_01ab, 1, 0x65),
        ("control-error=0x40@0x20800134", 0x2080_0134, 4, 0x40),
    ] {
        host.inject(fault);
        assert_eq!(host.control(id, &vec![0; size]), (status, vec![0; size]));
    }
    assert_eq!(host.ask(0x2080_0133, 8, &[])[0], 1);
}

#[test]
fn a_worn_board_counts_beyond_32_bits_and_sets_no_flag() {
    let mut host = Host::new("gb100");
    host.inject("lifetime-millions");
    host.inject("corrected-rows=8");
    assert_eq!(host.ask(0x2080_3400, 96, &[]).quad(32), 54_700_000_042);
    assert_eq!(host.rows(), (9, 0));
    let rows = host.ask(0x2080_1344, 6152, &[]);
    assert_eq!([0, 1, 8].map(|row| rows[18 + 12 * row]), [3, 2, 2]);
}

#[test]
fn failing_memory_costs_a_row_at_each_reset() {
    let mut host = Host::new("ga100");
    host.inject("old-rows=11");
    host.inject("failing-rows");
    assert_eq!(host.rows(), (12, 0));
    host.cycle();
    host.cycle();
    assert_eq!(host.rows(), (14, 0));
    let rows = host.ask(0x2080_1344, 6152, &[]);
    let is_old = |row: usize| word(&rows, 12 + 12 * row) == word(&rows, 12);
    assert_eq!([11, 12].map(is_old), [true, false]);
}

#[test]
fn a_changed_board_tells_of_it_in_its_own_fields() {
    let mut host = Host::new("gh100");
    for name in ["ecc-poison", "mig-on", "other-vbios=2", "link-capped=3"] {
        host.inject(name);
    }
    assert_eq!(host.ask(0x2080_012f, 1464, &[])[1440..1442], [1, 0]);
    assert_eq!(host.ask(0x2080_0a4c, 4, &[])[0], 1);
    assert_eq!(word(&host.ask(0x2080_0810, 124, &[1, 1]), 8), 0x72);
    assert_eq!(word(&host.ask(0x2080_1823, 420, &[1, 0x2d]), 8), 0x42_2000);
}

#[test]
fn a_bus_reset_cures_what_a_function_reset_does_not() {
    for name in ["nvlink-stuck", "bus-reset-required"] {
        let mut host = Host::new("ga100");
        let healthy = host.health();
        host.inject(name);
        host.rm.end_faults_cured_by_bus_reset();
        host.cycle();
        assert!(host.health() == healthy, "{name}");
    }
}

#[test]
fn links_that_are_all_down_keep_or_refuse_their_counters() {
    let mut host = Host::new("gb100");
    host.synchronise();
    host.inject("nvlink-fatal");
    host.inject("nvlink-all-down");
    let info = host.ask(0x2080_0a93, 3600, &[0x3_ffff]);
    assert!((0..18).all(|link| info[20 + 56 * link] == 4));
    assert_eq!(host.ask(0x2080_3009, 80, &[])[16], 1);
    host.inject("nvlink-all-down=1");
    assert_eq!(host.control(0x2080_3009, &[0; 80]).0, 0x40);
}
