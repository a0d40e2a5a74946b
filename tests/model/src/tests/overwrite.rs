// SPDX-License-Identifier: GPL-2.0

//! Tests of the two ways to overwrite VRAM: BAR1 in physical mode, and the firmware's fill.

use std::{ops::Range, time::Duration};

use vm_memory::{Bytes, MmapRegion, VolatileMemory};

use super::{
    config,
    faults::fault,
    host::quads,
    vram::{Wiper, LOW, WORD},
};
use crate::{
    bytes::{words, Fields, MIB},
    Config, Family, Loader, Report,
};

const FILL: u32 = 0x2080_0afa;
/// A free address that even a BAR1 of 256 MiB reaches.
const NEAR: u64 = 16 * MIB;
/// The page that a healthy T4 has retired.
const RETIRED: u64 = 0x1234_0000;

/// Boots a GPU with 1 GiB of VRAM, a BAR1 that covers it, and the given faults.
fn small_gpu(chip: &str, faults: &[&str]) -> Option<Wiper> {
    Some(Wiper::with(Config {
        vram_mib: Some(1024),
        full_bar1: true,
        faults: faults.iter().map(|text| fault(text)).collect(),
        ..config(chip)?
    }))
}

fn fill_params(range: Range<u64>, byte: u32) -> Vec<u8> {
    let len = range.end - range.start;
    let destination = quads([range.start, len, 0, 1 << 32 | 2, len]);
    [vec![0; 48], destination, words(&[byte, 1])].concat()
}

impl Wiper {
    fn report(&self) -> Report {
        self.host.model.report()
    }

    fn fill(&mut self, range: Range<u64>, byte: u32) -> u32 {
        self.control(FILL, &fill_params(range, byte)).0
    }

    fn mode_register(&self) -> u32 {
        match self.host.loader() {
            Loader::Fsp => 0xb8_0f60,
            _ => 0x1704,
        }
    }

    /// Asks for physical mode, and returns what the register then settles at.
    fn select_physical_mode(&mut self) -> u32 {
        let register = self.mode_register();
        self.host.write(register, 0);
        self.host.read(register);
        self.host.read(register)
    }

    /// Maps BAR1 as QEMU does.
    fn map_bar1(&self) -> MmapRegion {
        let index = 1 + u32::from(self.host.config.chip.family() == Family::Hopper);
        let region = self.host.client.region(index).unwrap();
        MmapRegion::from_file(region.file_offset.clone().unwrap(), region.size as usize).unwrap()
    }
}

fn store(bar1: &MmapRegion, address: u64, word: u32) {
    let memory = bar1.as_volatile_slice();
    memory.write_obj(word, address as usize).unwrap();
}

fn load(bar1: &MmapRegion, address: u64) -> u32 {
    bar1.as_volatile_slice().read_obj(address as usize).unwrap()
}

#[test]
fn bar1_and_the_window_show_the_same_vram_on_each_family() {
    for family in Family::ALL {
        let Some(mut gpu) = small_gpu(family.firmware_directory(), &["clear-lies"]) else {
            return;
        };
        let (bar1, register) = (gpu.map_bar1(), gpu.mode_register());
        gpu.plant(&[NEAR, LOW]);
        assert_ne!(gpu.host.read(register), 0);
        assert_eq!(gpu.select_physical_mode(), 0);
        assert_eq!(load(&bar1, LOW), WORD, "{family:?}");
        store(&bar1, LOW, 7);
        gpu.poke(LOW + 4);
        assert_eq!((gpu.peek(LOW), load(&bar1, LOW + 4)), (7, WORD));
        assert!(gpu.report().bar1_physical);

        // The last word was never written back, so the reset loses it.
        gpu.cycle();
        let left = [NEAR, LOW, LOW + 4].map(|at| gpu.peek(at));
        assert_eq!((left, gpu.report().bar1_physical), ([WORD, 7, 0], false));
    }
}

#[test]
fn zeros_through_bar1_remove_exactly_the_tenant_data_that_they_cover() {
    let Some(mut gpu) = small_gpu("gh100", &["clear-none", "tenant-data"]) else {
        return;
    };
    let before = gpu.report();
    assert_eq!(before.tenant_bytes, before.free_vram_bytes);
    assert_eq!(before.tenant_pages, before.free_vram_bytes >> 12);
    let bar1 = gpu.map_bar1();
    gpu.select_physical_mode();
    for range in gpu.usable() {
        for start in range.step_by(0x1_0000) {
            let piece = bar1.get_slice(start as usize, 0x1_0000).unwrap();
            piece.copy_from(&[0u8; 0x1_0000][..if start == LOW { 0xfff8 } else { 0x1_0000 }]);
        }
    }
    let left = |gpu: &Wiper| (gpu.report().tenant_bytes, gpu.report().tenant_pages);
    assert_eq!(left(&gpu), (8, 1));
    gpu.cycle();
    assert_eq!(left(&gpu), (8, 1));
    assert_eq!(gpu.report().bar1_bytes, before.free_vram_bytes - 0x1000);
}

#[test]
fn bar1_must_be_physical_and_keep_to_the_free_regions() {
    let Some(mut gpu) = small_gpu("tu104", &[]) else {
        return;
    };
    let bar1 = gpu.map_bar1();
    store(&bar1, NEAR, 0);
    gpu.host.assert_complaint("not in physical mode");
    gpu.select_physical_mode();
    for (range, free) in gpu.regions() {
        for address in [range.start, range.end - 4] {
            store(&bar1, address, 0);
            match free {
                true => gpu.host.assert_no_complaint(),
                false => gpu.host.assert_complaint("BAR1 in a reserved region"),
            }
        }
    }
    // Physical mode with system memory as its target does not reach VRAM.
    gpu.host.write(0x1704, 2 << 28);
    load(&bar1, NEAR);
    gpu.host.assert_complaint("not in physical mode");
}

#[test]
fn bar1_must_avoid_listed_pages_and_wait_for_pending_repairs() {
    let Some(mut gpu) = small_gpu("ga100", &["row-pending"]) else {
        return;
    };
    let bar1 = gpu.map_bar1();
    gpu.select_physical_mode();
    store(&bar1, NEAR, 0);
    gpu.host.assert_complaint("was pending");
    store(&bar1, RETIRED + 0x1_0000, 0);
    gpu.host.assert_complaint("BAR1 in a retired page");
}

#[test]
fn a_faulty_bar1_does_not_reach_vram() {
    let Some(mut gpu) = small_gpu("gb202", &["bar1-stuck", "bar1-blind"]) else {
        return;
    };
    assert_eq!(gpu.select_physical_mode(), 1 << 9 | 0b11);
    gpu.host.model.clear_faults();
    gpu.inject("bar1-blind");
    gpu.plant(&[NEAR]);
    assert_eq!(gpu.select_physical_mode(), 0);
    let bar1 = gpu.map_bar1();
    store(&bar1, NEAR, 7);
    assert_eq!((load(&bar1, NEAR), gpu.peek(NEAR)), (7, WORD));
}

#[test]
fn a_slow_bar1_takes_each_access_as_a_message() {
    let Some(mut gpu) = small_gpu("gb202", &["bar1-slow"]) else {
        return;
    };
    assert!(gpu.host.client.region(1).unwrap().file_offset.is_none());
    gpu.select_physical_mode();
    let client = &mut gpu.host.client;
    client.region_write(1, NEAR, &words(&[7])).unwrap();
    assert_eq!((gpu.peek(NEAR), gpu.report().bar1_slow_writes), (7, 1));
    gpu.host.client.region_read(1, 0, &mut [0; 4]).unwrap();
    gpu.host.assert_complaint("BAR1 in a reserved region");
}

#[test]
fn the_fill_removes_tenant_data_on_each_family() {
    for family in Family::ALL {
        let Some(mut gpu) = Wiper::new(family.firmware_directory()) else {
            return;
        };
        gpu.inject("tenant-data");
        gpu.poke(LOW);
        assert_eq!(gpu.fill(LOW + 1..LOW + 10, 0xab), 0);
        let seen = [LOW, LOW + 4, LOW + 8].map(|at| gpu.peek(at));
        assert_eq!(seen, [0xabab_ab78, 0xabab_abab, 0x544e_abab]);
        for range in gpu.usable() {
            assert_ne!(gpu.report().tenant_pages, 0);
            assert_eq!(gpu.fill(range, 0), 0);
        }
        let report = gpu.report();
        assert_eq!((report.tenant_bytes, report.fills), (0, 6));
        assert_eq!(report.fill_bytes, report.free_vram_bytes + 9);
    }
}

#[test]
fn the_fill_must_be_well_formed_and_keep_to_the_free_regions() {
    let Some(mut gpu) = Wiper::new("t4") else {
        return;
    };
    let end = gpu.top() + 4;
    for (range, complaint) in [
        (end - MIB..end + 1, "filled in a reserved region"),
        (0x400_0000..0x500_0000, "filled in a reserved region"),
        (RETIRED - MIB..RETIRED + MIB, "filled in a retired page"),
        (1 << 40..1 << 41, "filled beyond its end"),
        (u64::MAX - 1..u64::MAX, "filled beyond its end"),
        (LOW..LOW, "the length is 0"),
    ] {
        gpu.wrong_control(FILL, &fill_params(range, 0), complaint);
    }
    assert_eq!(gpu.wrong_control(FILL, &[0; 96], "not a fill"), 0x1f);
    gpu.inject("page-pending");
    gpu.wrong_control(FILL, &fill_params(LOW..LOW + MIB, 0), "was pending");
}

#[test]
fn a_faulty_fill_writes_nothing() {
    let Some(mut gpu) = Wiper::new("gb202") else {
        return;
    };
    for (name, statuses, left) in [
        ("fill-unsupported", [0x56; 3], WORD),
        ("fill-lies", [0; 3], WORD),
        ("fill-retry", [0x66; 3], WORD),
        ("fill-retry=1:always", [0x66; 3], WORD),
        ("fill-retry=2", [0x66, 0x66, 0], 0),
    ] {
        gpu.plant(&[LOW]);
        gpu.inject(name);
        let seen = [(); 3].map(|()| gpu.fill(LOW..LOW + MIB, 0));
        assert_eq!((seen, gpu.peek(LOW)), (statuses, left), "{name}");
        gpu.host.model.clear_faults();
    }
    gpu.inject("fill-slow=5");
    gpu.fill(LOW..LOW + 4 * MIB, 0);
    let rpc = gpu.report().rpcs.pop().unwrap();
    assert!(rpc.posted.unwrap() - rpc.doorbell >= Duration::from_millis(20));
}

#[test]
fn a_clear_can_skip_the_region_without_compression_and_iso() {
    let Some(mut gpu) = Wiper::new("ga102") else {
        return;
    };
    gpu.inject("tenant-data");
    gpu.inject("clear-skips-plain");
    gpu.cycle();
    assert_eq!((gpu.flag(), gpu.report().tenant_bytes), (1, 8 * MIB));
    gpu.host.model.clear_faults();
    gpu.cycle();
    assert_eq!(gpu.report().tenant_bytes, 0);
}

#[test]
fn the_scrubber_status_can_be_a_stub() {
    let Some(mut gpu) = Wiper::new("gh100") else {
        return;
    };
    assert_eq!(gpu.scrubber().1.word(0), 1);
    gpu.inject("scrub-status-stub");
    assert_eq!(gpu.scrubber(), (0, vec![0; 24]));
}
