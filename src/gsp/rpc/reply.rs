// SPDX-License-Identifier: GPL-2.0

//! Reassembles a reply that the firmware has split into several messages (records).
//!
//! No header gives the total length of a reply, but a reply is as long as its command. A record
//! that is shorter than the maximum is the last record.

use core::fmt;

use super::ring::{Message, MAX_PAYLOAD};
use crate::{abi::raw, sys::text::Cursor};

/// The number of padding bytes by which a reply may be longer than its command.
const SLACK: usize = 8;

/// A reply that does not have the length of its command.
#[derive(Clone, Copy)]
pub(super) struct WrongLength {
    got: usize,
    expected: usize,
}

impl fmt::Display for WrongLength {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { got, expected } = self;
        let verdict = if got < expected { "short" } else { "overlong" };
        write!(f, "{verdict} reply: {got} bytes, expected {expected}")
    }
}

/// The expected lengths of a reply's head and body, and how to tell success from its head.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub(super) head: usize,
    pub(super) body: usize,
    pub(super) succeeded: fn(head: &[u8]) -> bool,
}

/// Tracks how much of a reply has arrived. The queue keeps this state if the caller stops waiting,
/// so that the remaining records can be discarded.
#[derive(Clone, Copy)]
pub(super) struct Progress {
    pub(super) function: u32,
    /// The expected form of the reply, or `None` to accept a single record of any length.
    shape: Option<Shape>,
    received: usize,
    /// Whether the reply's head reports a failure.
    refused: bool,
    /// The first nonzero RPC result code among the records so far.
    result: u32,
}

impl Progress {
    pub(super) fn new(function: u32, shape: Option<Shape>) -> Self {
        Self {
            function,
            shape,
            received: 0,
            refused: false,
            result: raw::GSP_RESULT_OK,
        }
    }

    pub(super) fn has_started(&self) -> bool {
        self.received > 0
    }

    /// Returns whether `message` is this reply's next record.
    pub(super) fn wants(&self, message: &Message) -> bool {
        match self.has_started() {
            true => message.function == raw::GSP_FN_CONTINUATION,
            false => message.function == self.function,
        }
    }

    /// Counts the next record of the reply. Returns the RPC result code if the reply is now
    /// complete.
    pub(super) fn add(
        &mut self,
        record: &Message,
        payload: &[u8],
    ) -> Result<Option<u32>, WrongLength> {
        if let Some(shape) = self.shape.filter(|_| !self.has_started()) {
            let head = payload.get(..shape.head);
            self.refused = head.is_some_and(|head| !(shape.succeeded)(head));
        }
        self.received += record.len;
        if self.result == raw::GSP_RESULT_OK {
            self.result = record.result;
        }
        let got = self.received;
        let expected = self.shape.map_or(got, |shape| shape.head + shape.body);
        if got < expected && record.len == MAX_PAYLOAD {
            return Ok(None);
        }
        // A reply that reports a failure may omit the parameters.
        let refused = self.refused || self.result != raw::GSP_RESULT_OK;
        if (got < expected && !refused) || got > expected + SLACK {
            return Err(WrongLength { got, expected });
        }
        Ok(Some(self.result))
    }
}

/// The caller's buffers for a reply. `head` is always overwritten, and `body` only on success.
pub(super) struct Destination<'a> {
    head: &'a mut [u8],
    body: Cursor<'a>,
    succeeded: fn(head: &[u8]) -> bool,
    keep_body: bool,
}

impl<'a> Destination<'a> {
    pub(super) fn new(
        head: &'a mut [u8],
        body: &'a mut [u8],
        succeeded: fn(&[u8]) -> bool,
    ) -> Self {
        Self {
            head,
            body: Cursor::new(body),
            succeeded,
            keep_body: false,
        }
    }

    /// Copies the payload of one record into the caller's buffers.
    pub(super) fn accept(&mut self, record: &Message, mut payload: &[u8]) {
        if record.function != raw::GSP_FN_CONTINUATION {
            Cursor::new(self.head).push(payload);
            payload = payload.get(self.head.len()..).unwrap_or_default();
            self.keep_body = record.result == raw::GSP_RESULT_OK && (self.succeeded)(self.head);
        }
        if self.keep_body {
            self.body.push(payload);
        }
    }
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_reply)]
mod tests {
    use super::*;

    fn record(function: u32, result: u32, len: usize) -> Message {
        Message {
            function,
            result,
            len,
        }
    }

    /// Starts tracking a reply of `len` bytes whose first byte is its status.
    fn awaited(len: usize) -> Progress {
        let shape = Shape {
            head: 1,
            body: len - 1,
            succeeded: |head| head == [0],
        };
        Progress::new(76, Some(shape))
    }

    #[test]
    fn records_add_up() {
        let mut reply = awaited(MAX_PAYLOAD + 3);
        assert!(!reply.wants(&record(71, 0, 3)));
        assert_eq!(
            reply.add(&record(76, 0, MAX_PAYLOAD), &[0]).ok(),
            Some(None)
        );
        assert!(!reply.wants(&record(76, 0, 3)));
        assert_eq!(reply.add(&record(71, 0, 3), &[7]).ok(), Some(Some(0)));
    }

    #[test]
    fn only_a_refusal_may_be_short() {
        let add = |result, len, head| awaited(100).add(&record(76, result, len), head).ok();
        assert_eq!(add(0, 99, &[0]), None);
        assert_eq!(add(0, 0, &[]), None);
        assert_eq!(add(0x56, 0, &[]), Some(Some(0x56)));
        assert_eq!(add(0, 1, &[0x56]), Some(Some(0)));
        assert_eq!(add(0, 104, &[0]), Some(Some(0)));
        assert_eq!(add(0, 200, &[0]), None);
    }

    #[test]
    fn a_failure_leaves_the_body_alone() {
        let (mut head, mut body) = ([0; 1], [9; 2]);
        let succeeded = |head: &[u8]| head == [0];
        Destination::new(&mut head, &mut body, succeeded).accept(&record(76, 0, 3), &[1, 2, 3]);
        assert_eq!((head, body), ([1], [9, 9]));
        Destination::new(&mut head, &mut body, succeeded).accept(&record(76, 0, 3), &[0, 2, 3]);
        assert_eq!((head, body), ([0], [2, 3]));
    }
}
