// SPDX-License-Identifier: GPL-2.0

//! The test driver's end of the command and status rings.

use super::host::{quads, Host, Mistake};
use crate::{
    bytes::{put, words, Fields, PAGE},
    queue::{Record, MAX_PAYLOAD},
};

#[derive(Default)]
pub struct Ring {
    pub commands: u64,
    pub status: u64,
    write: u32,
    read: u32,
    sent: u32,
    received: u32,
}

fn slot(ring: u64, index: u32) -> u64 {
    ring + u64::from(1 + index % 63) * PAGE as u64
}

fn xor(bytes: &[u8]) -> u32 {
    bytes.chunks(4).fold(0, |sum, word| sum ^ word.word(0))
}

impl Host {
    /// Creates the rings, and returns the address of their page list.
    pub fn make_rings(&mut self) -> u64 {
        let base = self.allocate(129 * PAGE);
        self.store(base, &quads((0..129).map(|page| base + page * PAGE as u64)));
        self.ring = Ring {
            commands: base + 0x1000,
            status: base + 0x4_1000,
            ..Ring::default()
        };
        self.store(
            self.ring.commands,
            &words(&[0, 0x4_0000, 0x1000, 63, 0, 1, 32, 0x1000]),
        );
        base
    }

    pub fn send(&mut self, function: u32, payload: &[u8]) -> Option<()> {
        self.queue(function, payload)?;
        self.write(0x11_0c00, 0);
        Some(())
    }

    pub fn queue(&mut self, function: u32, payload: &[u8]) -> Option<()> {
        let slots = (80 + payload.len()).div_ceil(PAGE) as u32;
        self.wait(|host| {
            ((host.word(host.ring.status + 32) + 62 - host.ring.write) % 63 >= slots).then_some(())
        })?;
        let (number, length) = (
            self.ring.sent + u32::from(self.off_by(Mistake::SeqNum)),
            32 + payload.len() as u32,
        );
        let header = words(&[
            0,
            number,
            slots,
            0,
            0x0300_0000,
            0x4350_5256,
            length,
            function,
            !0,
            !0,
            number,
            0,
        ]);
        let mut element = [&[0; 32][..], &header, payload].concat();
        element.resize(element.len().next_multiple_of(8), 0);
        let sum = xor(&element) ^ u32::from(self.off_by(Mistake::Checksum));
        put(&mut element, 32, &sum.to_le_bytes());
        for (index, chunk) in (self.ring.write..).zip(element.chunks(PAGE)) {
            self.store(slot(self.ring.commands, index), chunk);
        }
        self.ring.write = (self.ring.write + slots) % 63;
        self.ring.sent += 1;
        self.store(self.ring.commands + 16, &self.ring.write.to_le_bytes());
        Some(())
    }

    pub fn has_message(&self) -> bool {
        self.word(self.ring.status + 16) != self.ring.read
    }

    /// Returns the next message, or a description of what is wrong with it.
    pub fn try_receive(&mut self) -> Option<Result<Record, &'static str>> {
        self.wait(|host| host.has_message().then_some(()))?;
        let (status, first) = (self.ring.status, self.ring.read);
        let head = self.load(slot(status, first), 80);
        let (slots, size) = (head.word(40), 48 + head.size(56));
        let flaws = [
            ("pointer", self.word(status + 16) >= 63),
            ("signature", head.word(52) != 0x4350_5256),
            ("length", !(80..=16 * PAGE).contains(&size)),
            ("slots", slots as usize != size.div_ceil(PAGE)),
            ("sequence", head.word(36) != self.ring.received),
        ];
        if let Some((flaw, _)) = flaws.into_iter().find(|flaw| flaw.1) {
            return Some(Err(flaw));
        }
        let element: Vec<_> = (first..first + slots)
            .flat_map(|index| self.load(slot(status, index), PAGE))
            .collect();
        if xor(&element[..size.next_multiple_of(8)]) != 0 {
            return Some(Err("checksum"));
        }
        self.ring.read = (first + slots) % 63;
        self.ring.received += 1;
        self.store(self.ring.commands + 32, &self.ring.read.to_le_bytes());
        let [function, result, sequence] = [60, 64, 72].map(|at| element.word(at));
        Some(Ok(Record {
            function,
            result,
            sequence,
            payload: element[80..size].to_vec(),
        }))
    }

    /// Returns the next message with this function, skipping other events.
    pub fn receive(&mut self, function: u32) -> Option<Record> {
        loop {
            let record = self.try_receive()?.unwrap();
            if record.function == function {
                return Some(record);
            }
            assert!(
                record.function > 0x1000,
                "message {} came for {function}",
                record.function
            );
        }
    }

    pub fn call(&mut self, function: u32, payload: &[u8]) -> Option<Record> {
        for (index, record) in payload.chunks(MAX_PAYLOAD).enumerate() {
            self.send(if index == 0 { function } else { 71 }, record)?;
        }
        let mut reply = self.receive(function)?;
        for _ in 1..payload.len().div_ceil(MAX_PAYLOAD) {
            reply.payload.extend(self.receive(71)?.payload);
        }
        Some(reply)
    }
}
