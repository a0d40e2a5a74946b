// SPDX-License-Identifier: GPL-2.0

//! Simulates the firmware's end of the message ring. It shares no constants with the driver, so
//! that a wrong constant in the driver fails the tests.

use crate::gsp::rpc::ring::Memory;
use std::cell::{Cell, RefCell};

const COMMAND_QUEUE: usize = 0x1000;
pub(crate) const STATUS_QUEUE: usize = 0x4_1000;
pub(crate) const SLOT: usize = 0x1000;
pub(crate) const SLOTS: usize = 63;
/// The combined size of a queue element's header and the RPC header that follows it.
pub(crate) const HEADER: usize = 80;
pub(crate) const WRITE_POINTER: usize = 16;
/// The offset of the read pointer. Each side stores its read position in the header of the queue
/// that it writes, not of the queue that it reads.
pub(crate) const READ_POINTER: usize = 32;

pub(crate) fn word(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..][..4].try_into().unwrap())
}

pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    bytes.chunks(4).fold(0, |sum, bytes| sum ^ word(bytes, 0))
}

fn slot_offset(queue: usize, slot: usize) -> usize {
    queue + SLOT * (1 + slot % SLOTS)
}

/// The memory that the driver and the firmware share. It panics if the driver reads anything but
/// the status queue, or writes anything but the command queue.
pub(crate) struct Shared {
    bytes: RefCell<Vec<u8>>,
    /// A pending write by the firmware: its offset, its value, and how many reads to skip first.
    race: Cell<Option<(usize, u32, usize)>>,
}

impl Shared {
    pub(crate) fn new() -> Self {
        Self {
            bytes: vec![0; 129 * SLOT].into(),
            race: None.into(),
        }
    }

    pub(crate) fn get(&self, offset: usize) -> u32 {
        word(&self.bytes.borrow(), offset)
    }

    pub(crate) fn set(&self, offset: usize, value: u32) {
        self.put(offset, &value.to_le_bytes());
    }

    /// Simulates a race: lets `skip` reads by the driver pass, and changes the word at `offset`
    /// just after the next read.
    pub(crate) fn set_during_read(&self, offset: usize, value: u32, skip: usize) {
        self.race.set(Some((offset, value, skip)));
    }

    fn put(&self, offset: usize, bytes: &[u8]) {
        self.bytes.borrow_mut()[offset..][..bytes.len()].copy_from_slice(bytes);
    }
}

impl Memory for &Shared {
    fn read(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        assert!(offset >= STATUS_QUEUE, "the host read {offset:#x}");
        out.copy_from_slice(&self.bytes.borrow()[offset..][..out.len()]);
        match self.race.take() {
            Some((offset, value, 0)) => self.set(offset, value),
            Some((offset, value, skip)) => self.set_during_read(offset, value, skip - 1),
            None => {}
        }
        Some(())
    }

    fn write(&self, offset: usize, bytes: &[u8]) -> Option<()> {
        let own = offset >= COMMAND_QUEUE && offset + bytes.len() <= STATUS_QUEUE;
        assert!(own, "the host wrote {offset:#x}");
        self.put(offset, bytes);
        Some(())
    }

    fn acquire(&self, offset: usize) -> Option<u32> {
        assert!(offset % 4 == 0 && (STATUS_QUEUE..STATUS_QUEUE + SLOT).contains(&offset));
        Some(self.get(offset))
    }

    fn release(&self, offset: usize, value: u32) -> Option<()> {
        assert!(matches!(
            offset - COMMAND_QUEUE,
            WRITE_POINTER | READ_POINTER
        ));
        assert!((value as usize) < SLOTS, "the host published {value}");
        self.set(offset, value);
        Some(())
    }
}

/// The simulated firmware.
pub(crate) struct Peer<'a> {
    pub(crate) memory: &'a Shared,
    write_slot: usize,
    read_slot: usize,
    posted: u32,
    taken: u32,
}

impl<'a> Peer<'a> {
    /// Checks the header of the driver's queue, and writes the header of the firmware's queue.
    pub(crate) fn start(memory: &'a Shared) -> Self {
        for (index, value) in [0, 0x4_0000, 0x1000, 63, 0, 1, 32, 0x1000]
            .into_iter()
            .enumerate()
        {
            assert_eq!(memory.get(COMMAND_QUEUE + 4 * index), value);
            memory.set(STATUS_QUEUE + 4 * index, value);
        }
        Self {
            memory,
            write_slot: 0,
            read_slot: 0,
            posted: 0,
            taken: 0,
        }
    }

    fn host_read_slot(&self) -> usize {
        self.memory.get(COMMAND_QUEUE + READ_POINTER) as usize
    }

    /// Returns the offset of the queue element that the driver will read next.
    pub(crate) fn next_element(&self) -> usize {
        slot_offset(STATUS_QUEUE, self.host_read_slot())
    }

    /// Changes one word of the element that the driver will read next. With `reseal`, it also
    /// corrects the element's checksum.
    pub(crate) fn alter_next(&self, field: usize, value: u32, reseal: bool) {
        let (memory, element) = (self.memory, self.next_element());
        let change = memory.get(element + field) ^ value;
        memory.set(element + field, value);
        if reseal {
            memory.set(element + 32, memory.get(element + 32) ^ change);
        }
    }

    /// Posts a message to the driver. Returns false if the queue is full.
    pub(crate) fn post(&mut self, function: u32, payload: &[u8]) -> bool {
        let slots = (HEADER + payload.len()).div_ceil(SLOT);
        if slots > (self.host_read_slot() + SLOTS - 1 - self.write_slot) % SLOTS {
            return false;
        }
        let length = 32 + payload.len() as u32;
        let header = [
            0,
            self.posted,
            slots as u32,
            0,
            0x300_0000,
            0x4350_5256,
            length,
            function,
        ];
        let mut element = [[0; 8], header]
            .concat()
            .into_iter()
            .flat_map(u32::to_le_bytes)
            .collect::<Vec<_>>();
        element.resize(HEADER, 0);
        element.extend(payload);
        element.resize(element.len().next_multiple_of(8), 0);
        let sum = checksum(&element);
        element[32..36].copy_from_slice(&sum.to_le_bytes());

        for (index, chunk) in element.chunks(SLOT).enumerate() {
            self.memory
                .put(slot_offset(STATUS_QUEUE, self.write_slot + index), chunk);
        }
        self.posted += 1;
        self.write_slot = (self.write_slot + slots) % SLOTS;
        self.memory
            .set(STATUS_QUEUE + WRITE_POINTER, self.write_slot as u32);
        true
    }

    /// Removes the next command from the queue, checks it, and returns its function and payload.
    pub(crate) fn take(&mut self) -> Option<(u32, Vec<u8>)> {
        let write_slot = self.memory.get(COMMAND_QUEUE + WRITE_POINTER) as usize;
        let published = (write_slot + SLOTS - self.read_slot) % SLOTS;
        if published == 0 {
            return None;
        }
        let slots = self
            .memory
            .get(slot_offset(COMMAND_QUEUE, self.read_slot) + 40) as usize;
        assert!((1..=published.min(16)).contains(&slots));
        let mut element = Vec::new();
        for slot in self.read_slot..self.read_slot + slots {
            element.extend(&self.memory.bytes.borrow()[slot_offset(COMMAND_QUEUE, slot)..][..SLOT]);
        }

        let len = 48 + word(&element, 56) as usize;
        assert_eq!(len.div_ceil(SLOT), slots);
        element.truncate(len.next_multiple_of(8));
        assert_eq!(checksum(&element), 0);
        assert!(element[..32]
            .iter()
            .chain(&element[len..])
            .all(|&byte| byte == 0));
        let fields = [36, 48, 52, 64, 68].map(|offset| word(&element, offset));
        assert_eq!(fields, [self.taken, 0x300_0000, 0x4350_5256, !0, !0]);

        self.taken += 1;
        self.read_slot = (self.read_slot + slots) % SLOTS;
        self.memory
            .set(STATUS_QUEUE + READ_POINTER, self.read_slot as u32);
        Some((word(&element, 60), element[HEADER..len].to_vec()))
    }
}
