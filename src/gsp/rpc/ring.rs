// SPDX-License-Identifier: GPL-2.0

//! The two ring buffers that the driver shares with the firmware, and the framing of their
//! messages.
//!
//! The shared memory holds a page that lists the addresses of all its pages, then the command queue
//! (to the firmware), and then the status queue (from the firmware). Each queue has a header page
//! and 63 slots, and one slot always stays empty.
//!
//! The firmware can change the shared memory at any time. The driver therefore copies each message
//! out before validating it, and never reads its own ring pointers back.

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod tests;

use core::{fmt, mem::offset_of};

use zerocopy::{FromBytes, FromZeros, IntoBytes};

use crate::abi::raw;

const SLOT: usize = raw::GSP_QUEUE_SLOT_SIZE as usize;
const QUEUE_SIZE: usize = raw::GSP_QUEUE_SIZE as usize;
const FIRST_SLOT: usize = raw::GSP_QUEUE_HEADER_SIZE as usize;
const HEADER: usize = size_of::<raw::gsp_element>();
const WRITE_POINTER: usize = offset_of!(raw::gsp_queue_tx_header, write_pointer);
/// The offset of the driver's read pointer for the status queue. It is stored in the header of the
/// command queue.
const READ_POINTER: usize = size_of::<raw::gsp_queue_tx_header>();

/// The number of slots in a queue.
pub(crate) const SLOTS: u32 =
    (raw::GSP_QUEUE_SIZE - raw::GSP_QUEUE_HEADER_SIZE) / raw::GSP_QUEUE_SLOT_SIZE;
/// The offset of the command queue in the shared memory.
pub(crate) const COMMAND_QUEUE: usize = raw::GSP_PAGE_SIZE as usize;
/// The offset of the status queue in the shared memory.
pub(crate) const STATUS_QUEUE: usize = COMMAND_QUEUE + QUEUE_SIZE;
/// The size of the shared memory.
pub(crate) const MEMORY_SIZE: usize = STATUS_QUEUE + QUEUE_SIZE;
/// The size of the largest message, with its headers.
pub(crate) const MAX_ELEMENT: usize = raw::GSP_ELEMENT_MAX_SIZE as usize;
/// The size of the largest payload that fits in one message.
pub(crate) const MAX_PAYLOAD: usize = MAX_ELEMENT - HEADER;

/// The memory that is shared with the firmware. Each method returns `None` if it is out of bounds.
pub(crate) trait Memory {
    /// Fills `out` from the shared memory at `offset`.
    fn read(&self, offset: usize, out: &mut [u8]) -> Option<()>;

    /// Copies `bytes` to the shared memory at `offset`.
    fn write(&self, offset: usize, bytes: &[u8]) -> Option<()>;

    /// Reads a ring pointer that the firmware writes. The read is ordered before all later
    /// accesses.
    fn acquire(&self, offset: usize) -> Option<u32>;

    /// Writes one of the driver's ring pointers. The write is ordered after all earlier accesses.
    fn release(&self, offset: usize, value: u32) -> Option<()>;
}

/// An error in a queue or in one of its messages.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// One of the driver's buffers is too small for the data.
    Bounds,
    /// The status queue's header does not match the queue that the driver allocated.
    Header,
    /// A ring pointer written by the firmware is out of range.
    Pointer(u32),
    /// The message's slot count is 0, is above the maximum, or is more than the firmware has
    /// written.
    SlotCount { claimed: u32, published: u32 },
    /// The message's length is too short for its header, or too long for its slots.
    Length { length: u32, slots: u32 },
    /// The XOR of the message's words is this value instead of 0.
    Checksum(u32),
    /// The message does not have the expected sequence number.
    Sequence { found: u32, expected: u32 },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Bounds => write!(f, "a message does not fit its buffer"),
            Self::Header => write!(f, "the status queue has a bad header"),
            Self::Pointer(value) => write!(f, "bad ring pointer {value:#x}"),
            Self::SlotCount { claimed, published } => {
                write!(f, "bad slot count {claimed}, with {published} published")
            }
            Self::Length { length, slots } => write!(f, "bad length {length} for {slots} slots"),
            Self::Checksum(sum) => write!(f, "bad checksum (off by {sum:#010x})"),
            Self::Sequence { found, expected } => {
                write!(f, "bad sequence number {found}, expected {expected}")
            }
        }
    }
}

/// A validated message from the firmware.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Message {
    pub(crate) function: u32,
    pub(crate) result: u32,
    /// The length of the payload.
    pub(crate) len: usize,
}

impl Message {
    /// Returns the message's payload from `scratch`, the buffer that it was received into.
    pub(crate) fn payload<'a>(&self, scratch: &'a [u8]) -> &'a [u8] {
        scratch
            .get(HEADER..)
            .and_then(|rest| rest.get(..self.len))
            .unwrap_or_default()
    }
}

/// The driver's next slot and next sequence number in one of the queues.
///
/// # Invariants
///
/// `slot` is below [`SLOTS`].
#[derive(Clone, Copy, Default)]
struct Position {
    slot: u32,
    sequence: u32,
}

impl Position {
    /// Returns the number of slots from this position forward to `slot`, which is below [`SLOTS`].
    fn distance_to(self, slot: u32) -> u32 {
        (slot + SLOTS - self.slot) % SLOTS
    }

    /// Returns the offset of the slot that is `index` slots after this position, in the queue that
    /// starts at offset `queue`.
    fn offset(self, queue: usize, index: usize) -> usize {
        queue + FIRST_SLOT + (self.slot as usize + index) % SLOTS as usize * SLOT
    }
}

/// The host's end of both queues.
pub(crate) struct Ring<M> {
    memory: M,
    sending: Position,
    receiving: Position,
    /// The offset of the firmware's read pointer for the command queue. It is unknown until the
    /// firmware has sent its first message.
    firmware_read_pointer: Option<usize>,
}

impl<M: Memory> Ring<M> {
    /// Wraps `memory` of [`MEMORY_SIZE`] bytes. Call [`Self::reset`] before starting the firmware.
    pub(crate) fn new(memory: M) -> Self {
        Self {
            memory,
            sending: Position::default(),
            receiving: Position::default(),
            firmware_read_pointer: None,
        }
    }

    /// Returns the shared memory.
    pub(crate) fn memory(&self) -> &M {
        &self.memory
    }

    /// Initialises both queues as empty. The caller must have zeroed the shared memory.
    pub(crate) fn reset(&mut self) -> Result<(), Error> {
        self.sending = Position::default();
        self.receiving = Position::default();
        self.firmware_read_pointer = None;
        let header = raw::gsp_queue_tx_header {
            version: raw::GSP_QUEUE_VERSION,
            size: raw::GSP_QUEUE_SIZE,
            slot_size: raw::GSP_QUEUE_SLOT_SIZE,
            slot_count: SLOTS,
            write_pointer: 0,
            flags: raw::GSP_QUEUE_SWAP_READ_POINTERS,
            rx_header_offset: READ_POINTER as u32,
            slots_offset: raw::GSP_QUEUE_HEADER_SIZE,
        };
        self.memory
            .write(COMMAND_QUEUE, header.as_bytes())
            .ok_or(Error::Bounds)
    }

    fn pointer(&self, offset: usize) -> Result<u32, Error> {
        match self.memory.acquire(offset).ok_or(Error::Bounds)? {
            slot @ 0..SLOTS => Ok(slot),
            other => Err(Error::Pointer(other)),
        }
    }

    /// Returns whether the command queue has room for a message with `len` bytes of payload.
    pub(crate) fn has_room(&self, len: usize) -> Result<bool, Error> {
        let read = self
            .firmware_read_pointer
            .map_or(Ok(0), |at| self.pointer(at))?;
        let free = (self.sending.distance_to(read) + SLOTS - 1) % SLOTS;
        Ok(HEADER.saturating_add(len).div_ceil(SLOT) <= free as usize)
    }

    /// Queues a message whose payload is the concatenation of `parts`. Returns false, and queues
    /// nothing, if the command queue has no room for the message.
    ///
    /// `scratch` must have [`MAX_ELEMENT`] bytes.
    pub(crate) fn send(
        &mut self,
        function: u32,
        parts: &[&[u8]],
        scratch: &mut [u8],
    ) -> Result<bool, Error> {
        let len = parts.iter().map(|part| part.len()).sum();
        if len > MAX_PAYLOAD {
            return Err(Error::Bounds);
        }
        if !self.has_room(len)? {
            return Ok(false);
        }

        // Pad the message, because the firmware's checksum covers a multiple of 8 bytes.
        let element = scratch
            .get_mut(..(HEADER + len).next_multiple_of(8))
            .ok_or(Error::Bounds)?;
        let (front, mut rest) = element.split_at_mut_checked(HEADER).ok_or(Error::Bounds)?;
        for part in parts {
            let place;
            (place, rest) = rest.split_at_mut_checked(part.len()).ok_or(Error::Bounds)?;
            place.copy_from_slice(part);
        }
        rest.fill(0);

        let mut header = raw::gsp_element::new_zeroed();
        header.sequence = self.sending.sequence;
        // CAST: Both are bounded by `MAX_ELEMENT`.
        header.slot_count = (HEADER + len).div_ceil(SLOT) as u32;
        header.rpc.length = (size_of_val(&header.rpc) + len) as u32;
        header.rpc.version = raw::GSP_RPC_VERSION;
        header.rpc.signature = raw::GSP_RPC_SIGNATURE;
        header.rpc.function = function;
        header.rpc.result = raw::GSP_RESULT_PENDING;
        header.rpc.private_result = raw::GSP_RESULT_PENDING;
        front.fill(0);
        header.checksum = checksum(header.as_bytes()) ^ checksum(element);
        header.write_to_prefix(element).map_err(|_| Error::Bounds)?;

        for (index, chunk) in element.chunks(SLOT).enumerate() {
            let offset = self.sending.offset(COMMAND_QUEUE, index);
            self.memory.write(offset, chunk).ok_or(Error::Bounds)?;
        }
        self.sending = Position {
            slot: (self.sending.slot + header.slot_count) % SLOTS,
            sequence: self.sending.sequence.wrapping_add(1),
        };
        let published = self
            .memory
            .release(COMMAND_QUEUE + WRITE_POINTER, self.sending.slot);
        published.map(|()| true).ok_or(Error::Bounds)
    }

    /// Returns whether [`Self::receive`] would return a message or an error.
    pub(crate) fn has_message(&self) -> bool {
        self.memory.acquire(STATUS_QUEUE + WRITE_POINTER) != Some(self.receiving.slot)
    }

    /// Copies the next message, if there is one, into `scratch` and validates it. An invalid
    /// message stays in the ring.
    ///
    /// `scratch` must have [`MAX_ELEMENT`] bytes.
    pub(crate) fn receive(&mut self, scratch: &mut [u8]) -> Result<Option<Message>, Error> {
        let mut published = self
            .receiving
            .distance_to(self.pointer(STATUS_QUEUE + WRITE_POINTER)?);
        if published == 0 {
            return Ok(None);
        }
        if self.firmware_read_pointer.is_none() {
            self.firmware_read_pointer = Some(self.find_read_pointer()?);
        }

        loop {
            let (header, len) = self.copy_out(published, scratch)?;
            let (found, expected) = (header.sequence, self.receiving.sequence);
            // NVIDIA's driver skips a duplicate of an older message, so real firmware may send
            // them.
            let repeat = found < expected && header.slot_count < published;
            if found != expected && !repeat {
                return Err(Error::Sequence { found, expected });
            }

            self.receiving.slot = (self.receiving.slot + header.slot_count) % SLOTS;
            self.memory
                .release(COMMAND_QUEUE + READ_POINTER, self.receiving.slot)
                .ok_or(Error::Bounds)?;
            if !repeat {
                self.receiving.sequence = expected.wrapping_add(1);
                let (function, result) = (header.rpc.function, header.rpc.result);
                return Ok(Some(Message {
                    function,
                    result,
                    len,
                }));
            }
            published -= header.slot_count;
        }
    }

    /// Validates the status queue's header, and returns the offset of the firmware's read pointer.
    fn find_read_pointer(&self) -> Result<usize, Error> {
        let mut header = raw::gsp_queue_tx_header::new_zeroed();
        self.memory
            .read(STATUS_QUEUE, header.as_mut_bytes())
            .ok_or(Error::Bounds)?;
        let read_pointer = header.rx_header_offset as usize;
        let agrees = header.version == raw::GSP_QUEUE_VERSION
            && header.size == raw::GSP_QUEUE_SIZE
            && header.slot_size == raw::GSP_QUEUE_SLOT_SIZE
            && header.slot_count == SLOTS
            && header.slots_offset == raw::GSP_QUEUE_HEADER_SIZE
            && header.flags & raw::GSP_QUEUE_SWAP_READ_POINTERS != 0
            && (READ_POINTER..FIRST_SLOT).contains(&read_pointer)
            && read_pointer % 4 == 0;
        agrees
            .then(|| STATUS_QUEUE + read_pointer)
            .ok_or(Error::Header)
    }

    /// Copies the next message into `scratch` and validates it. Returns its header and the length
    /// of its payload. `published` is the number of unread slots in the status queue.
    fn copy_out(
        &self,
        published: u32,
        scratch: &mut [u8],
    ) -> Result<(raw::gsp_element, usize), Error> {
        let start = self.receiving.offset(STATUS_QUEUE, 0);
        let front = scratch.get_mut(..HEADER).ok_or(Error::Bounds)?;
        self.memory.read(start, front).ok_or(Error::Bounds)?;
        let header = raw::gsp_element::read_from_bytes(front).map_err(|_| Error::Bounds)?;

        let (slots, length) = (header.slot_count, header.rpc.length);
        if slots == 0 || slots > published || slots as usize > MAX_ELEMENT / SLOT {
            return Err(Error::SlotCount {
                claimed: slots,
                published,
            });
        }
        let len = (length as usize)
            .checked_sub(size_of_val(&header.rpc))
            .filter(|len| HEADER.saturating_add(*len).div_ceil(SLOT) <= slots as usize)
            .ok_or(Error::Length { length, slots })?;

        let element = scratch
            .get_mut(..(HEADER + len).next_multiple_of(8))
            .ok_or(Error::Bounds)?;
        for (index, chunk) in element.chunks_mut(SLOT).enumerate() {
            // Do not copy the header again: the firmware could have changed it since the checks
            // above.
            let skip = if index == 0 { HEADER } else { 0 };
            let offset = self.receiving.offset(STATUS_QUEUE, index) + skip;
            let rest = chunk.get_mut(skip..).ok_or(Error::Bounds)?;
            self.memory.read(offset, rest).ok_or(Error::Bounds)?;
        }
        match checksum(element) {
            0 => Ok((header, len)),
            sum => Err(Error::Checksum(sum)),
        }
    }
}

/// Returns the XOR of the 32-bit words of `bytes`, whose length is a multiple of 8.
pub(crate) fn checksum(bytes: &[u8]) -> u32 {
    let pairs = bytes
        .chunks_exact(8)
        .filter_map(|pair| pair.try_into().ok());
    let sum = pairs.fold(0, |sum, pair| sum ^ u64::from_le_bytes(pair));
    // CAST: This folds the two halves together.
    (sum >> 32) as u32 ^ sum as u32
}
