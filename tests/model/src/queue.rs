// SPDX-License-Identifier: GPL-2.0

//! The GSP's end of the command and status rings, and the format of the elements in them.

use crate::{
    bytes::{put, words, Fields, PAGE},
    error::{demand, expect, CheckResult},
    memory::Memory,
};

const SLOTS: u32 = 63;
const RING_BYTES: u32 = 0x4_0000;
const RING_PAGES: usize = RING_BYTES as usize / PAGE;
const WRITE_POINTER: u64 = 16;
/// The offset of a read pointer. Each ring's header holds the read pointer of the other ring.
const READ_POINTER: u64 = 32;
/// A ring's version, size, slot size, slot count, write pointer, flags, and the offsets of the read
/// pointer and the first slot.
const RING_HEADER: [u32; 8] = [
    0,
    RING_BYTES,
    PAGE as u32,
    SLOTS,
    0,
    1,
    READ_POINTER as u32,
    PAGE as u32,
];

const CHECKSUM: usize = 32;
pub(crate) const SEQ_NUM: usize = 36;
pub(crate) const SLOT_COUNT: usize = 40;
const RPC_HEADER: usize = 48;
pub(crate) const SIGNATURE: usize = 52;
pub(crate) const LENGTH: usize = 56;
const PAYLOAD: usize = 80;
pub(crate) const MAX_PAYLOAD: usize = 16 * PAGE - PAYLOAD;
const RPC_VERSION: u32 = 0x0300_0000;
const RPC_SIGNATURE: u32 = u32::from_le_bytes(*b"VRPC");

/// The contents of one ring element.
#[derive(Clone, Default)]
pub(crate) struct Record {
    pub function: u32,
    pub result: u32,
    pub sequence: u32,
    pub payload: Vec<u8>,
}

/// A way in which a fault corrupts a ring element.
#[derive(Clone, Copy)]
pub(crate) enum Damage {
    Checksum,
    /// Replaces the header word at an offset, and keeps the checksum valid.
    Set(usize, u32),
    Add(usize, u32),
}

fn checksum(bytes: &[u8]) -> u32 {
    bytes.chunks(4).fold(0, |sum, word| sum ^ word.word(0))
}

#[derive(Default)]
pub(crate) struct Queue {
    /// The addresses of a ring's header page and then of its slots.
    commands: Vec<u64>,
    status: Vec<u64>,
    pub command_slot: u32,
    commands_read: u32,
    messages_sent: u32,
    /// The total number of status slots that the GSP has filled. `freed` counts those that the
    /// driver has read.
    pub filled: u64,
    pub freed: u64,
}

impl Queue {
    /// Checks the driver's half of the queues, and writes the GSP's header.
    pub fn open(arguments: &[u8], memory: &Memory) -> CheckResult<Self> {
        let count = 1 + 2 * RING_PAGES;
        expect("the queues' page count", arguments.size(8), count)?;
        expect(
            "the command queue's offset",
            arguments.quad(16),
            PAGE as u64,
        )?;
        expect(
            "the status queue's offset",
            arguments.quad(24),
            PAGE as u64 + u64::from(RING_BYTES),
        )?;
        let list = memory.read("the queues' page list", arguments.quad(0), 8 * count)?;
        let pages: Vec<_> = list.chunks(8).map(|entry| entry.quad(0)).collect();
        expect(
            "the first entry of the queues' page list",
            pages[0],
            arguments.quad(0),
        )?;
        for (index, page) in pages.iter().enumerate() {
            demand!(
                page % PAGE as u64 == 0 && !pages[..index].contains(page),
                "entry {index} of the queues' page list, {page:#x}, is unaligned or listed twice"
            );
            memory.word("the queues", *page)?;
        }
        let (commands, status) = pages[1..].split_at(RING_PAGES);
        let header = memory.read("the command queue", commands[0], 36)?;
        for (index, wanted) in RING_HEADER.into_iter().enumerate() {
            if 4 * index as u64 != WRITE_POINTER {
                expect(
                    &format!("word {index} of the command queue's header"),
                    header.word(4 * index),
                    wanted,
                )?;
            }
        }
        expect(
            "the host's read pointer at boot",
            header.word(READ_POINTER as usize),
            0,
        )?;
        memory.write("the status queue", status[0], &words(&RING_HEADER))?;
        let queue = Self {
            commands: commands.to_vec(),
            status: status.to_vec(),
            ..Self::default()
        };
        queue.show_read_pointer(0, memory)?;
        Ok(queue)
    }

    pub fn pages(&self) -> impl Iterator<Item = u64> + '_ {
        self.commands.iter().chain(&self.status).copied()
    }

    fn host_pointer(&self, what: &str, at: u64, memory: &Memory) -> CheckResult<u32> {
        let pointer = memory.word("the command queue", self.commands[0] + at)?;
        demand!(
            pointer < SLOTS,
            "the host's {what} pointer is {pointer}, but there are {SLOTS} slots"
        );
        Ok(pointer)
    }

    pub fn show_read_pointer(&self, pointer: u32, memory: &Memory) -> CheckResult {
        memory.write(
            "the status queue",
            self.status[0] + READ_POINTER,
            &pointer.to_le_bytes(),
        )
    }

    pub fn show_write_pointer(&self, pointer: u32, memory: &Memory) -> CheckResult {
        memory.write(
            "the status queue",
            self.status[0] + WRITE_POINTER,
            &pointer.to_le_bytes(),
        )
    }

    /// Moves the read pointer so that the command ring appears full to the driver.
    pub fn look_full(&self, memory: &Memory) -> CheckResult {
        self.show_read_pointer(
            (self.host_pointer("write", WRITE_POINTER, memory)? + 1) % SLOTS,
            memory,
        )
    }

    /// Returns the number of command slots that the GSP has not read yet.
    pub fn unread(&self, memory: &Memory) -> CheckResult<u32> {
        Ok(
            (self.host_pointer("write", WRITE_POINTER, memory)? + SLOTS - self.command_slot)
                % SLOTS,
        )
    }

    pub fn receive(&mut self, memory: &Memory) -> CheckResult<Option<Record>> {
        let unread = self.unread(memory)?;
        if unread == 0 {
            return Ok(None);
        }
        let first = self.command_slot;
        let slot = |index: usize| self.commands[1 + (first as usize + index) % SLOTS as usize];
        let mut element = memory.read("the command queue", slot(0), PAYLOAD)?;
        let (length, function) = (element.size(LENGTH), element.word(60));
        let record_complaint = |verdict: CheckResult| {
            verdict.map_err(|cause| format!("command {function} in slot {first}: {cause}"))
        };
        let size = RPC_HEADER + length;
        record_complaint((|| {
            expect("the RPC signature", element.word(SIGNATURE), RPC_SIGNATURE)?;
            demand!(
                (PAYLOAD..=PAYLOAD + MAX_PAYLOAD).contains(&size),
                "the length {length} is impossible"
            );
            expect(
                "the slot count",
                element.size(SLOT_COUNT),
                size.div_ceil(PAGE),
            )?;
            demand!(
                element.word(SLOT_COUNT) <= unread,
                "the write pointer does not cover all of the command's slots"
            );
            Ok(())
        })())?;

        // NVIDIA's checksum covers whole 64-bit words, so it includes the padding.
        element.resize(size.next_multiple_of(8), 0);
        for (index, chunk) in element.chunks_mut(PAGE).enumerate() {
            memory.read_into("the command queue", slot(index), chunk)?;
        }
        record_complaint((|| {
            let sum = checksum(&element);
            demand!(sum == 0, "bad checksum: its words XOR to {sum:#x}");
            demand!(
                element[..CHECKSUM] == [0; CHECKSUM],
                "the bytes reserved for encryption are not zero"
            );
            expect(
                "the sequence number",
                element.word(SEQ_NUM),
                self.commands_read,
            )?;
            expect("the RPC version", element.word(RPC_HEADER), RPC_VERSION)?;
            expect(
                "the value of the two result fields",
                element.quad(64),
                u64::MAX,
            )
        })())?;

        self.commands_read = self.commands_read.wrapping_add(1);
        self.command_slot = (first + size.div_ceil(PAGE) as u32) % SLOTS;
        self.show_read_pointer(self.command_slot, memory)?;
        let payload = element[PAYLOAD..size].to_vec();
        Ok(Some(Record {
            function,
            result: 0,
            sequence: element.word(72),
            payload,
        }))
    }

    pub fn status_slot(&self) -> u32 {
        (self.filled % u64::from(SLOTS)) as u32
    }

    /// Reads the driver's read pointer, and frees the status slots that it has passed.
    pub fn follow_host(&mut self, memory: &Memory) -> CheckResult {
        let pointer = self.host_pointer("read", READ_POINTER, memory)?;
        let behind = u64::from((self.status_slot() + SLOTS - pointer) % SLOTS);
        demand!(
            behind <= self.filled - self.freed,
            "the host's read pointer has moved to slot {pointer}, outside the unread messages"
        );
        self.freed = self.filled - behind;
        Ok(())
    }

    /// Writes a record to the status ring. Returns `false` if the ring has no room for it.
    pub fn send(
        &mut self,
        record: &Record,
        damage: Option<Damage>,
        memory: &Memory,
    ) -> CheckResult<bool> {
        let size = PAYLOAD + record.payload.len();
        let slots = size.div_ceil(PAGE);
        if self.filled - self.freed + slots as u64 >= SLOTS.into() {
            return Ok(false);
        }
        let mut element = vec![0; size.next_multiple_of(8)];
        let header = [
            self.messages_sent,
            slots as u32,
            0,
            RPC_VERSION,
            RPC_SIGNATURE,
            (size - RPC_HEADER) as u32,
            record.function,
            record.result,
            record.result,
            record.sequence,
        ];
        put(&mut element, SEQ_NUM, &words(&header));
        put(&mut element, PAYLOAD, &record.payload);
        match damage {
            Some(Damage::Set(at, value)) => put(&mut element, at, &value.to_le_bytes()),
            Some(Damage::Add(at, more)) => {
                let value = element.word(at).wrapping_add(more);
                put(&mut element, at, &value.to_le_bytes());
            }
            _ => {}
        }
        let sum = checksum(&element) ^ u32::from(matches!(damage, Some(Damage::Checksum)));
        put(&mut element, CHECKSUM, &sum.to_le_bytes());
        for chunk in element.chunks(PAGE) {
            memory.write(
                "the status queue",
                self.status[1 + self.status_slot() as usize],
                chunk,
            )?;
            self.filled += 1;
        }
        self.messages_sent = self.messages_sent.wrapping_add(1);
        self.show_write_pointer(self.status_slot(), memory)?;
        Ok(true)
    }
}
