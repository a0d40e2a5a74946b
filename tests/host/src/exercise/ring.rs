// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for the message ring, with a simulated firmware that may corrupt the ring.

pub(crate) mod peer;

use super::{accepted, Target};
use crate::gsp::rpc::ring::{Ring, MAX_ELEMENT, MAX_PAYLOAD};
use peer::{checksum, word, Peer, Shared, HEADER, STATUS_QUEUE};
use std::collections::VecDeque;

/// The ring target. An input is a script of steps of [`STEP`] bytes each. The input counts as
/// accepted if the driver's end of the ring returned no error.
pub const RING: Target = Target {
    name: "ring",
    run: |script| {
        let memory = Shared::new();
        let mut session = Session::new(&memory);
        let steps = script.chunks_exact(STEP).take(MAX_STEPS);
        steps.filter(|step| session.step(step).is_none()).count() == 0
    },
    seeds: || {
        let step = |action: u8, len: u16| [&[action, 0][..], &len.to_le_bytes(), &[0; 4]].concat();
        let round_trip = |len| [0, 1, 2, 3].map(|action| step(action, len)).concat();
        vec![[0, 5, 4016, 4017, 100].map(round_trip).concat()]
    },
};

/// The size of a step: an action byte, a flag byte, a 16-bit length or offset, and a 32-bit value.
const STEP: usize = 8;

/// The most steps that a script runs, which is enough to wrap around the ring many times.
const MAX_STEPS: usize = 256;

/// The driver's and the firmware's ends of a ring, with the messages that each should receive next.
pub(crate) struct Session<'a> {
    pub(crate) ring: Ring<&'a Shared>,
    pub(crate) peer: Peer<'a>,
    scratch: Vec<u8>,
    commands: VecDeque<(u32, Vec<u8>)>,
    events: VecDeque<(u32, Vec<u8>)>,
    received: u32,
    /// Whether the firmware has followed the protocol so far. If so, the driver must not refuse or
    /// lose any message.
    pub(crate) honest: bool,
}

/// Returns a test payload. It depends on `function`, and has a prime period, so that a misplaced or
/// mixed-up copy does not match.
fn payload(function: u32, len: usize) -> Vec<u8> {
    let period: Vec<_> = (0..251).map(|index| index ^ function as u8).collect();
    let mut payload = period.repeat(len.div_ceil(period.len()));
    payload.truncate(len);
    payload
}

impl<'a> Session<'a> {
    pub(crate) fn new(memory: &'a Shared) -> Self {
        let mut ring = Ring::new(memory);
        ring.reset().unwrap();
        Self {
            ring,
            peer: Peer::start(memory),
            scratch: vec![0xee; MAX_ELEMENT],
            commands: VecDeque::new(),
            events: VecDeque::new(),
            received: 0,
            honest: true,
        }
    }

    /// Makes the firmware post a message. Returns false if the ring is full.
    pub(crate) fn post(&mut self, function: u32, len: usize) -> bool {
        let payload = payload(function, len);
        let posted = self.peer.post(function, &payload);
        if posted {
            self.events.push_back((function, payload));
        }
        posted
    }

    /// Makes the driver receive a message, and checks the message. Returns whether there was one,
    /// or `None` if the driver reported an error.
    pub(crate) fn receive(&mut self) -> Option<bool> {
        let result = self.ring.receive(&mut self.scratch);
        assert!(result.is_ok() || !self.honest, "{result:?}");
        let message = accepted(result)?;
        if let Some(message) = message {
            // Even if the firmware changed the ring meanwhile, the driver's copy must be a valid
            // message.
            let element = &self.scratch[..(HEADER + message.len).next_multiple_of(8)];
            assert_eq!(checksum(element), 0);
            assert_eq!(word(element, 36), self.received);
            assert_eq!(word(element, 56) as usize, 32 + message.len);
            assert_eq!(word(element, 60), message.function);
            assert_eq!(word(element, 64), message.result);
            assert_eq!(message.payload(&self.scratch).len(), message.len);
            self.received += 1;
        }
        if self.honest {
            let got = message.map(|m| (m.function, m.payload(&self.scratch).to_vec()));
            assert!(got == self.events.pop_front(), "{message:?}");
            assert_eq!(self.ring.has_message(), !self.events.is_empty());
        }
        Some(message.is_some())
    }

    /// Makes the driver send a message, given to it as two slices. Returns whether there was room,
    /// or `None` if the driver reported an error.
    pub(crate) fn send(&mut self, function: u32, len: usize) -> Option<bool> {
        let payload = payload(function, len);
        let (head, body) = payload.split_at(len / 3);
        let result = self.ring.send(function, &[head, body], &mut self.scratch);
        if self.honest {
            assert_eq!(result.is_ok(), len <= MAX_PAYLOAD, "{result:?}");
        }
        let sent = accepted(result)?;
        if sent {
            self.commands.push_back((function, payload));
        }
        Some(sent)
    }

    /// Makes the firmware receive a command, and checks the command. Returns whether there was one.
    pub(crate) fn take(&mut self) -> bool {
        let command = self.peer.take();
        assert!(command == self.commands.pop_front());
        command.is_some()
    }

    /// Runs one step of a script. Returns `None` if the driver reported an error.
    fn step(&mut self, step: &[u8]) -> Option<()> {
        let (flag, value) = (step[1] & 1 != 0, word(step, 4));
        let number = usize::from(u16::from_le_bytes([step[2], step[3]]));
        let (memory, field) = (self.peer.memory, number % (HEADER / 4) * 4);
        let action = step[0] % 7;
        self.honest &= action < 4;
        match action {
            0 => _ = self.post(value, number.min(MAX_PAYLOAD)),
            1 => _ = self.receive()?,
            2 => _ = self.send(value, number)?,
            3 if self.honest => _ = self.take(),
            3 => {}
            4 => memory.set(STATUS_QUEUE + field, value),
            5 => self.peer.alter_next(field, value, flag),
            _ => memory.set_during_read(self.peer.next_element() + field, value, flag.into()),
        }
        Some(())
    }
}
