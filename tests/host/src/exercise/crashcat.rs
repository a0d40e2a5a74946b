// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for CrashCat, the firmware's crash reports. It covers finding the report queue,
//! parsing the reports and formatting them as text.

use super::{accepted, Target};
use crate::gsp::diag::crashcat::{
    report::Report,
    text::{Addresses, Fields, MAX_LINE},
    wayfinder::{Queue, Registers},
};
use std::{cell::RefCell, collections::BTreeMap, collections::BTreeSet};

/// The CrashCat target. An input starts with five words: three for the wayfinder registers, which
/// locate the queue, and the queue's put and get pointers. The rest is the queue's contents,
/// starting at the get pointer.
pub const CRASHCAT: Target = Target {
    name: "crashcat",
    run: |input| run(input).is_some(),
    seeds: || {
        let reports = [sample(LIBOS3), sample(LIBOS2)].concat();
        let len = reports.len() as u32;
        // The first queue is in EMEM and wraps around its end. The second is in DMEM, and needs a
        // handshake.
        let registers = [
            [0x31_dead, 0x413, 0, len - 0x100, 0xf00],
            [0x11_dead, 0x812, 0, len, 0],
        ];
        let input =
            |words: [u32; 5]| [&words.map(u32::to_le_bytes).concat(), &reports[..]].concat();
        registers.map(input).into()
    },
};

pub(crate) const LEVEL0: usize = 0x94;
pub(crate) const LIBOS2: u64 = 0x4c49_424f_5332_2e30;
pub(crate) const LIBOS3: u64 = 0x4c49_424f_5333_2e31;

/// Builds a CrashCat packet, with `kind` in the upper 32 bits of its header.
pub(crate) fn packet(kind: u32, payload: &[u64]) -> Vec<u8> {
    let header = (u64::from(kind) << 32) | ((payload.len() as u64 - 1) << 22) | 0x1_dead;
    let words = [&[header], payload].concat();
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

/// Builds a report of an uncontained page fault in task 3, with one packet of each type.
pub(crate) fn sample(reporter: u64) -> Vec<u8> {
    let (stamp, source) = (0x6553_f100_3100_0457, 0x0303_0102);
    let general: Vec<u64> = (1..32).map(|number| number << 12).collect();
    [
        packet(
            0,
            &[reporter, 0xff02_0102, stamp, source, 0xf0, 0x1a2b3c, 13],
        ),
        packet(0x201, &[1, 2, 3, 0x1a2b3c, 0x18, 13, 7]),
        packet(0x302, &general),
        packet(0x303, &[0x1a2b3c, 0x1a0010, 0x190020]),
        packet(0xb03, &[0x1a2b38, 0x1a2b30]),
        packet(0x104, &[0x1400_0000_0001]),
    ]
    .concat()
}

/// Fake registers that store their values, and record each write by the driver.
#[derive(Default)]
pub(crate) struct Scratch {
    values: RefCell<BTreeMap<usize, u32>>,
    pub(crate) writes: RefCell<Vec<(usize, u32)>>,
}

impl Scratch {
    /// Sets consecutive registers, starting at `first`, as the firmware would.
    pub(crate) fn set(&self, first: usize, values: &[u32]) {
        let registers = (first..).step_by(4).zip(values.iter().copied());
        self.values.borrow_mut().extend(registers);
    }
}

impl Registers for Scratch {
    fn read(&self, offset: usize) -> u32 {
        self.values.borrow().get(&offset).copied().unwrap_or(0)
    }

    fn write(&self, offset: usize, value: u32) {
        self.writes.borrow_mut().push((offset, value));
        self.set(offset, &[value]);
    }
}

fn run(input: &[u8]) -> Option<()> {
    let (words, contents) = input.split_first_chunk::<20>()?;
    let word = |index: usize| u32::from_le_bytes(words[4 * index..][..4].try_into().unwrap());
    let [level0, low, high, put, get] = [0, 1, 2, 3, 4].map(word);
    let scratch = Scratch::default();
    scratch.set(LEVEL0, &[level0]);
    scratch.set(0x40, &[low, high]);
    scratch.set(0x300, &[low, high, put, get].repeat(4));

    let Some(queue) = accepted(Queue::find(&scratch)).flatten() else {
        assert_eq!(
            scratch.writes.take(),
            [],
            "registers that are not CrashCat's"
        );
        return None;
    };
    assert!((1 << 10..=1 << 20).contains(&queue.size), "{queue:?}");
    assert_eq!((queue.address + queue.size as u64) % 1024, 0);
    assert_eq!(scratch.writes.take().is_empty(), !queue.needs_handshake());
    if queue.needs_handshake() {
        scratch.set(0x40, &[put, get]);
    }

    let waiting = accepted(queue.waiting(&scratch))?;
    let mut at = get as usize;
    for run in waiting.runs() {
        assert!(run.start == at && run.end <= queue.size, "{waiting:?}");
        assert_eq!((run.start | run.end) % 4, 0);
        at = run.end % queue.size;
    }
    let len = waiting.len();
    assert!(at == put as usize && len < queue.size, "{waiting:?}");
    queue.release(&scratch, waiting);
    assert_eq!(queue.waiting(&scratch).unwrap().len(), 0);

    let mut bytes = contents.get(..len)?;
    loop {
        let (report, rest) = accepted(Report::parse(bytes))?;
        assert!(report.packets.len() >= 64);
        assert_eq!([report.packets, rest].concat(), bytes);
        check_report(&report);
        if rest.is_empty() {
            return Some(());
        }
        bytes = rest;
    }
}

fn check_report(report: &Report<'_>) {
    let kept = report.packets_within(256);
    let (again, rest) = Report::parse(kept).unwrap();
    assert!(kept.len() <= 256 && rest.is_empty() && again.crash == report.crash);

    let (xid, fields) = (report.crash.to_string(), Fields(report).to_string());
    // The texts must fit in `struct nvgsp_xid`, and in one record of the kernel's log.
    assert!(xid.len() < 216, "{xid}");
    assert!(xid.len() + Addresses(report).to_string().len() < 900);
    assert!(fields.len() <= MAX_LINE, "{fields}");
    let printable = |byte| matches!(byte, b' '..=b'~');
    assert!(xid.bytes().chain(fields.bytes()).all(printable));
    let mut keys = BTreeSet::new();
    for word in fields.split(' ') {
        let (key, value) = word.split_once('=').unwrap();
        assert!(keys.insert(key) && !value.is_empty(), "{fields}");
    }
}
