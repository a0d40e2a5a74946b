// SPDX-License-Identifier: GPL-2.0

use super::*;

const PAGE: usize = 0x1000;
const ATTACH: u32 = 0x2080_0afe;
const POLL: u32 = 0x2080_0aff;
const TEMPERATURE: usize = 296;

impl Host {
    fn internal(&mut self, id: u32, size: usize, start: &[u32]) -> u32 {
        let params = words(size, start);
        self.control_on(INTERNAL_CLIENT, INTERNAL_SUBDEVICE, id, &params)
            .0
    }

    /// Starts polling the given groups every 100 ms, from time 0.
    fn polling(chip: &str, mask: u32, mode: SensorMode) -> Self {
        let mut host = Self::new(chip);
        host.rm.set_sensor_mode(mode);
        host.ram.bytes.replace(vec![0; 2 * PAGE]);
        assert_eq!(host.internal(ATTACH, 8, &[PAGE as u32]), 0);
        assert_eq!(host.internal(POLL, 16, &[mask, 0, 100]), 0);
        host.tick(0);
        host
    }

    fn tick(&mut self, ms: u64) -> Option<u128> {
        let next = self.rm.tick(Duration::from_millis(ms), &self.ram);
        next.map(|next| next.as_millis())
    }

    /// Returns the low half of a section's timestamp, and the section's first word.
    fn section(&self, at: usize) -> (u32, u32) {
        let ram = self.ram.bytes.borrow();
        (word(&ram, PAGE + at), word(&ram, PAGE + at + 8))
    }
}

#[test]
fn only_what_is_polled_is_written() {
    let mut host = Host::polling("ga102", 0x10, SensorMode::Steady);
    assert_eq!(host.tick(99), Some(100));
    assert!(host.ram.writes.borrow().is_empty());
    assert_eq!(host.tick(100), Some(200));

    let at = (PAGE + TEMPERATURE) as u64;
    let protocol = [
        (at, vec![0xff; 8]),
        (at + 8, vec![0x80, 0x2d, 0, 0]),
        (at, 100_000_001u64.to_le_bytes().to_vec()),
        // This board has no sensor in its memory.
        (at + 16, vec![0xff; 8]),
        (at + 24, vec![0; 4]),
        (at + 16, 100_000_002u64.to_le_bytes().to_vec()),
    ];
    assert_eq!(host.ram.writes.take(), protocol);

    host.internal(POLL, 16, &[]);
    host.tick(200);
    host.tick(300);
    assert!(host.ram.writes.borrow().is_empty());
    assert_eq!(host.rm.report().poll_mask, 0);

    let mut host = Host::polling("gh100", 0x10, SensorMode::Steady);
    host.tick(100);
    assert_eq!(host.section(TEMPERATURE + 16).1, 0x3440);
}

#[test]
fn only_a_fault_slows_a_board_for_heat() {
    let mut host = Host::polling("ga102", 0x02, SensorMode::Steady);
    host.tick(100);
    assert_eq!(host.section(96).1, 0x04);
    host.inject("thermal-slowdown");
    host.tick(200);
    assert_eq!(host.section(96).1, 0x64);
}

#[test]
fn churn_stops_half_way() {
    let mut host = Host::polling("ga102", 0x3f, SensorMode::Churn);
    host.tick(1);
    assert_eq!(host.section(TEMPERATURE), (u32::MAX, 0x0bad_0bad));
    host.tick(2);
    let (stamp, temperature) = host.section(TEMPERATURE);
    assert!((1..u32::MAX).contains(&stamp) && temperature == 0x2d80);
}

#[test]
fn the_page_must_stay_mapped_until_it_is_detached() {
    let mut host = Host::polling("ga102", 0, SensorMode::Steady);
    host.ram.bytes.take();
    assert_eq!(host.tick(100), None);
    host.complained("cannot be reached by DMA");

    let mut host = Host::polling("ga102", 0x3f, SensorMode::Steady);
    assert_eq!(host.internal(ATTACH, 8, &[0]), 0);
    host.ram.bytes.take();
    assert_eq!(host.tick(100), None);
    assert_eq!(host.internal(POLL, 16, &[1]), 0x40);
    host.complained("no page");
    assert_eq!(host.internal(ATTACH, 8, &[PAGE as u32]), 0x1f);
    host.complained("cannot be reached by DMA");
}
