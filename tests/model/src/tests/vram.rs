// SPDX-License-Identifier: GPL-2.0

//! Tests of VRAM that write marker words, reset the GPU and look for the markers.

use std::ops::Range;

use super::{boot_checks::booted, config, faults::fault, host::Host};
use crate::{
    bytes::{words, Fields, MIB},
    Config, Family, Loader,
};

pub const WORD: u32 = 0x1234_5678;
const GIB: u64 = 1 << 30;
/// An address that is free on every board, and that lies in the part which the firmware scrubs.
pub const LOW: u64 = 512 * MIB;
const EVICT: u32 = 0x2080_0a6c;

/// A test driver whose GPU has booted, with the static info of the last boot.
pub struct Wiper {
    pub host: Host,
    info: Vec<u8>,
}

impl Wiper {
    pub fn new(chip: &str) -> Option<Self> {
        config(chip).map(Self::with)
    }

    pub fn with(config: Config) -> Self {
        let mut host = Host::new(config);
        let info = host.boot().unwrap();
        Self { host, info }
    }

    pub fn inject(&self, text: &str) {
        self.host.model.inject(fault(text));
    }

    pub fn aim(&mut self, address: u64) -> u32 {
        let register = match self.host.loader() {
            Loader::Fsp => 0x10_fd40,
            _ => 0x1700,
        };
        self.host.write(register, (address >> 16) as u32);
        0x70_0000 + (address as u32 & 0xffff)
    }

    pub fn peek(&mut self, address: u64) -> u32 {
        let at = self.aim(address);
        self.host.read(at)
    }

    pub fn poke(&mut self, address: u64) {
        let at = self.aim(address);
        self.host.write(at, WORD);
    }

    fn send_control(&mut self, id: u32, params: &[u8]) {
        let (client, subdevice) = (self.info.word(1600), self.info.word(1608));
        let header = words(&[client, subdevice, id, 0, params.len() as u32, 0]);
        self.host.send(76, &[&header, params].concat());
    }

    /// Sends a control that must cause a complaint, and returns its status.
    pub fn wrong_control(&mut self, id: u32, params: &[u8], complaint: &str) -> u32 {
        self.send_control(id, params);
        self.host.assert_complaint(complaint);
        self.host.receive(76).unwrap().payload.word(12)
    }

    /// Sends a control to the internal subdevice, and returns its status and parameters.
    pub fn control(&mut self, id: u32, params: &[u8]) -> (u32, Vec<u8>) {
        self.send_control(id, params);
        let mut reply = self.host.receive(76).unwrap();
        (reply.payload.word(12), reply.payload.split_off(24))
    }

    pub fn evict(&mut self) -> u32 {
        self.control(EVICT, &words(&[0x31])).0
    }

    pub fn plant(&mut self, places: &[u64]) {
        places.iter().for_each(|&place| self.poke(place));
        assert_eq!(self.evict(), 0);
    }

    pub fn scrubber(&mut self) -> (u32, Vec<u8>) {
        self.control(0x2080_015f, &[0; 24])
    }

    pub fn flag(&mut self) -> u32 {
        self.host.read(match self.host.config.chip.family() {
            Family::Gb10x | Family::Gb20x => 0x8a_004c,
            _ => 0x10_0b20,
        })
    }

    /// Resets the GPU, and waits for the boot firmware.
    pub fn reset(&mut self) {
        match self.host.config.chip.is_t4() {
            true => self.host.client.reset().unwrap(),
            false => self.host.reset_function(),
        }
        let ready = self.host.config.chip.traits().fsp_ready;
        (self.host.poll(ready.unwrap_or(0x11_8234), 0xff, 0xff)).unwrap();
    }

    pub fn boot(&mut self) {
        self.host.free_all();
        self.info = self.host.boot().unwrap();
    }

    pub fn cycle(&mut self) {
        self.reset();
        self.boot();
    }

    /// Returns each region, and whether it is free.
    pub fn regions(&self) -> Vec<(Range<u64>, bool)> {
        let entries = self.info[352..].chunks(48).take(self.info.size(344));
        let usable = |entry: &[u8]| entry.quad(16) == 0 && entry[30] == 0;
        (entries.map(|entry| (entry.quad(0)..entry.quad(8) + 1, usable(entry)))).collect()
    }

    pub fn usable(&self) -> Vec<Range<u64>> {
        let regions = self.regions().into_iter();
        (regions.filter_map(|(range, usable)| usable.then_some(range))).collect()
    }

    /// Returns the address of the highest free word.
    pub fn top(&self) -> u64 {
        self.usable().last().unwrap().end - 4
    }
}

impl Drop for Wiper {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.host.assert_no_complaint();
        }
    }
}

#[test]
fn each_family_clears_its_vram() {
    use Family::*;
    for family in Family::ALL {
        let Some(mut gpu) = Wiper::new(family.firmware_directory()) else {
            return;
        };
        let top = gpu.top();
        gpu.plant(&[LOW, top]);
        assert_eq!([LOW, LOW + 4, top].map(|at| gpu.peek(at)), [WORD, 0, WORD]);
        gpu.reset();
        let left = match family {
            Tu10x | Tu11x | Ga10x | Ada => WORD,
            _ => 0,
        };
        let seen = (gpu.flag(), gpu.peek(LOW), gpu.peek(top));
        assert_eq!(seen, (1, left, 0), "{family:?}");
        gpu.boot();
        let (status, scrub) = gpu.scrubber();
        assert_eq!((status, scrub.word(0), gpu.peek(LOW)), (0, 1, 0));
        let report = gpu.host.model.report();
        assert_eq!((report.vram_words_written, report.vram_words_read), (2, 6));
    }
}

#[test]
fn only_turings_flag_is_early() {
    for (chip, early) in [("tu116", 1), ("ga102", 0), ("gb202", 0)] {
        let Some(mut gpu) = Wiper::new(chip) else {
            return;
        };
        let top = gpu.top();
        gpu.plant(&[top]);
        gpu.inject("slow-boot=60000");
        gpu.host.reset_function();
        assert_eq!((gpu.flag(), gpu.peek(top)), (early, WORD), "{chip}");
    }
}

#[test]
fn a_reset_loses_what_is_still_in_l2() {
    let Some(mut gpu) = Wiper::new("gb202") else {
        return;
    };
    gpu.inject("clear-lies");
    gpu.plant(&[LOW]);
    gpu.poke(GIB);
    gpu.inject("l2-evict-error");
    assert_eq!((gpu.evict(), gpu.peek(GIB)), (0x65, WORD));
    gpu.reset();
    assert_eq!([LOW, GIB].map(|at| gpu.peek(at)), [WORD, 0]);
}

#[test]
fn the_window_takes_any_width() {
    let Some(mut gpu) = Wiper::new("gb202") else {
        return;
    };
    gpu.poke(LOW);
    let client = &mut gpu.host.client;
    client.region_write(0, 0x70_0003, &[0xaa, 0xbb]).unwrap();
    let mut bytes = [0; 8];
    client.region_read(0, 0x70_0000, &mut bytes).unwrap();
    assert_eq!(bytes.quad(0), 0xbb_aa34_5678);
}

#[test]
fn without_a_real_reset_nothing_is_cleared() {
    let Some(mut gpu) = Wiper::new("ga102") else {
        return;
    };
    gpu.plant(&[LOW]);
    gpu.host.unload().unwrap();
    gpu.inject("reset-ignored");
    gpu.cycle();
    assert_eq!((gpu.flag(), gpu.peek(LOW)), (1, WORD));
}

#[test]
fn a_faulty_clear_leaves_what_its_name_says() {
    let places = [GIB - 4, GIB, GIB + 64 * MIB - 4, GIB + 64 * MIB];
    for chip in ["tu116", "gb202"] {
        let Some(mut gpu) = Wiper::new(chip) else {
            return;
        };
        for (name, flag, status, left) in [
            ("clear-none", 0, 0, [WORD; 4]),
            ("clear-part", 1, 0, [0, WORD, WORD, 0]),
            ("clear-lies", 1, 0, [WORD; 4]),
            ("clear-pattern", 1, 0, [0xdead_beef; 4]),
            ("clear-flag-hidden", 0xbadf_5040, 0, [0; 4]),
            ("scrub-status-unsupported", 1, 0x56, [0; 4]),
        ] {
            gpu.plant(&places);
            gpu.inject(name);
            gpu.cycle();
            let seen = (gpu.flag(), gpu.scrubber().0, places.map(|at| gpu.peek(at)));
            assert_eq!(seen, (flag, status, left), "{name} on {chip}");
            gpu.host.model.clear_faults();
        }
    }
}

#[test]
fn a_late_clear_keeps_the_old_data_and_ecc_minds_a_look() {
    for (chip, name, flag, idle, has_ecc) in [
        ("gh100", "clear-late", 0, 1, true),
        ("tu116", "clear-late", 0, 0, false),
        ("t4", "scrub-late", 1, 0, true),
        ("ad102", "scrub-late", 1, 0, false),
    ] {
        let Some(mut gpu) = Wiper::new(chip) else {
            return;
        };
        gpu.plant(&[LOW]);
        gpu.inject(&format!("{name}=600000"));
        gpu.cycle();
        let scrub = gpu.scrubber().1;
        assert_eq!(scrub.word(4) > 0, idle == 0);
        let seen = (gpu.flag(), scrub.word(0), gpu.peek(LOW));
        assert_eq!(seen, (flag, idle, WORD), "{name} on {chip}");
        if has_ecc {
            gpu.host.assert_complaint("before the clear had reached it");
        }
        // The latest fault of a kind replaces the earlier one.
        gpu.inject(&format!("{name}=50"));
        while gpu.flag() != 1 || gpu.scrubber().1.word(0) != 1 {
            assert!(gpu.host.model.report().now.as_secs() < 300);
        }
        assert_eq!(gpu.peek(LOW), 0);
    }
}

#[test]
fn with_ecc_the_wait_for_the_clear_is_bounded() {
    let Some(mut gpu) = Wiper::new("gh100") else {
        return;
    };
    gpu.inject("clear-flag-hidden");
    gpu.cycle();
    gpu.peek(LOW);
    gpu.inject("clear-late=600000");
    gpu.reset();
    gpu.host.assert_no_complaint();
    gpu.peek(LOW);
    gpu.host.assert_complaint("before the clear had reached it");
    std::thread::sleep(std::time::Duration::from_secs(5));
    gpu.peek(LOW);
}

#[test]
fn a_window_can_be_read_only_or_blind() {
    let Some(mut gpu) = Wiper::new("gb202") else {
        return;
    };
    gpu.inject("window-blind");
    gpu.plant(&[LOW]);
    assert_eq!(gpu.peek(LOW), WORD);
    gpu.reset();
    gpu.poke(GIB);
    assert_eq!((gpu.flag(), gpu.peek(LOW), gpu.peek(GIB)), (1, 0, 0));
    gpu.host.model.clear_faults();
    gpu.inject("window-read-only");
    gpu.poke(GIB);
    assert_eq!([LOW, GIB].map(|at| gpu.peek(at)), [WORD, 0]);
}

#[test]
fn the_window_must_keep_to_the_usable_regions() {
    let Some(mut gpu) = Wiper::new("ga102") else {
        return;
    };
    let mut next = 0;
    for (range, usable) in gpu.regions() {
        assert_eq!(range.start, next);
        next = range.end;
        // The firmware's first page is a page directory.
        for address in [range.start + 0x1000, range.end - 4] {
            gpu.poke(address);
            match usable {
                true => gpu.host.assert_no_complaint(),
                false => gpu.host.assert_complaint("written in a reserved region"),
            }
        }
    }
    assert_eq!((next, gpu.usable().len()), (24 * GIB, 5));
    assert!(gpu.top() + MIB < gpu.host.plan.reserved_start);
    gpu.peek(next);
    gpu.host.assert_complaint("read beyond its end");

    let top = gpu.top();
    gpu.inject("regions-move");
    for boots in 1..3 {
        gpu.cycle();
        assert_eq!(gpu.top(), top - boots * 8 * MIB);
    }
    gpu.peek(top);
    gpu.peek(top - 4);
    assert_eq!(gpu.host.model.complaints().len(), 1);
    gpu.host.assert_complaint("read in a reserved region");
}

#[test]
fn listed_pages_and_pending_repairs_are_to_be_left_alone() {
    for (chip, name, id, size, stride, count, lasts) in [
        ("t4", "page-pending", 0x2080_1322, 2056, 32, 2, true),
        ("ga100", "row-pending", 0x2080_1348, 1040, 16, 1, false),
    ] {
        let Some(mut gpu) = Wiper::new(chip) else {
            return;
        };
        gpu.inject(name);
        let list = gpu.control(id, &vec![0; size]).1;
        assert_eq!(list.size(64 * stride), count);
        let page = list.quad((count - 1) * stride) << 12;
        gpu.peek(page - 4);
        gpu.peek(page + 0x1000);
        gpu.host.assert_no_complaint();
        gpu.peek(page + 0xffc);
        gpu.host.assert_complaint("read in a retired page");
        gpu.poke(LOW);
        gpu.host.assert_complaint("was pending");
        gpu.cycle();
        gpu.poke(LOW);
        gpu.poke(page);
        if lasts {
            gpu.host.assert_complaint("written in a retired page");
        }
    }
}

#[test]
fn the_widest_gap_counts_only_words_that_were_written_back() {
    let Some(mut gpu) = Wiper::new("t4") else {
        return;
    };
    let gap = |gpu: &Wiper| gpu.host.model.report().vram_widest_gap;
    gpu.inject("clear-lies");
    let places: Vec<_> = (gpu.usable().into_iter())
        .flat_map(|range| range.step_by(32 << 20))
        .collect();
    gpu.plant(&places);
    gpu.cycle();
    assert_eq!(gap(&gpu), 32 * MIB - 4);

    // The retired page ends a run, and words from before the last reset no longer count.
    places.iter().for_each(|&place| gpu.poke(place));
    gpu.reset();
    assert_eq!(gap(&gpu), gpu.top() + 4 - 0x1234_1000);
}

#[test]
fn a_crash_queue_opens_no_more_than_itself() {
    let Some(mut host) = config("gh100").map(booted) else {
        return;
    };
    host.model.inject(fault("crash-queue=1"));
    host.model.inject(fault("crash"));
    let queue = host.plan.non_wpr_heap + 0x1_0400;
    host.write(0x10_fd40, (queue >> 16) as u32);
    let at = 0x70_0000 + (queue as u32 & 0xffff);
    assert_eq!(host.read(at) & 0xffff, 0xdead);
    host.assert_no_complaint();
    host.read(at + 0x400);
    host.assert_complaint("read in a reserved region");
}

#[test]
fn retired_pages_are_requested_as_nvidias_driver_does() {
    for (chip, id, size, complaint) in [
        ("l40s", 0x2080_1348, 1040, "bPageRetirementSupported"),
        ("t4", 0x2080_1348, 1040, "another generation"),
        ("ga100", 0x2080_1322, 2056, "another generation"),
    ] {
        let Some(mut gpu) = Wiper::new(chip) else {
            return;
        };
        assert_eq!(gpu.wrong_control(id, &vec![0; size], complaint), 0x56);
    }
}

#[test]
fn turings_retired_page_moves_with_the_ecc_mode() {
    let Some(mut gpu) = Wiper::new("t4") else {
        return;
    };
    gpu.inject("ecc-pending");
    gpu.cycle();
    let list = gpu.control(0x2080_1322, &[0; 2056]).1;
    gpu.poke(list.quad(0) << 12);
    gpu.host.assert_no_complaint();
    gpu.poke(list.quad(8) << 12);
    gpu.host.assert_complaint("written in a retired page");
}
