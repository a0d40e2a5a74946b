// SPDX-License-Identifier: GPL-2.0

//! Decodes the list of register operations that the GSP asks the host to run.
//!
//! The whole program is validated before any step runs, so an invalid program does not change the
//! GPU.

#![deny(clippy::arithmetic_side_effects, clippy::indexing_slicing)]

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod samples;
#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
mod tests;

use core::fmt;

/// The number of slots in the save area that [`Op::Store`] writes to.
pub(crate) const SAVE_SLOTS: usize = 8;

/// The timeout of a poll that does not specify its own, in microseconds.
pub(crate) const DEFAULT_TIMEOUT_US: u32 = 4_000_000;

/// The upper limit on the timeout of one poll, in microseconds.
pub(crate) const MAX_TIMEOUT_US: u32 = 10_000_000;

/// The upper limit on the sum of all delays in a program, in microseconds.
pub(crate) const MAX_DELAY_US: u32 = 4_000_000;

/// The size of the header, which holds the buffer's size, the program's length and the save area.
const HEADER_LEN: usize = (2 + SAVE_SLOTS) * 4;

/// One step of a program (`GSP_SEQ_BUF_OPCODE`). Each `address` is an aligned offset inside BAR0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Op {
    /// Write a register.
    Write { address: usize, value: u32 },
    /// Clear the bits of `mask` in a register, then set those of `value`.
    Modify {
        address: usize,
        mask: u32,
        value: u32,
    },
    /// Wait until `register & mask` equals `value`. `code` identifies the wait to NVIDIA's firmware
    /// developers if it times out.
    Poll {
        address: usize,
        mask: u32,
        value: u32,
        timeout_us: u32,
        code: u32,
    },
    /// Sleep for `us` microseconds.
    Delay { us: u32 },
    /// Read a register into the save area; `slot` is below [`SAVE_SLOTS`].
    Store { address: usize, slot: usize },
    /// Reset the GSP falcon and make it ready for a load.
    CoreReset,
    /// Start the GSP falcon.
    CoreStart,
    /// Wait for the GSP falcon to halt.
    CoreWaitForHalt,
    /// Have SEC2 start the GSP's RISC-V core again.
    CoreResume,
}

/// The reason why a sequencer program was rejected. `step` counts operations from 0.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    /// The payload has `len` bytes, but its header and program need `needed` bytes.
    Short { len: usize, needed: usize },
    /// The program's length, `used`, is not below the `capacity` of the firmware's buffer. Both are
    /// in words.
    Overfull { used: u32, capacity: u32 },
    /// The program ends in the middle of an operation.
    Unfinished { step: usize },
    /// An unknown operation.
    Opcode { step: usize, opcode: u32 },
    /// A register that is misaligned or outside BAR0.
    Address { step: usize, address: u32 },
    /// A store to a slot outside the save area.
    Slot { step: usize, slot: u32 },
    /// A delay that takes the total past [`MAX_DELAY_US`].
    Delay { step: usize, us: u32 },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Short { len, needed } => {
                write!(f, "the message has {len} bytes, but needs {needed}")
            }
            Self::Overfull { used, capacity } => {
                write!(f, "it claims {used} words of a buffer of {capacity}")
            }
            Self::Unfinished { step } => write!(f, "it ends in the middle of step {step}"),
            Self::Opcode { step, opcode } => {
                write!(f, "step {step} has the unknown opcode {opcode:#x}")
            }
            Self::Address { step, address } => write!(
                f,
                "step {step} names register {address:#x}, which is misaligned or outside BAR0"
            ),
            Self::Slot { step, slot } => write!(
                f,
                "step {step} stores to index {slot}, but there are only {SAVE_SLOTS}"
            ),
            Self::Delay { step, us } => write!(
                f,
                "step {step} asks for a delay of {us} us, but all delays together are limited to \
                 {MAX_DELAY_US} us"
            ),
        }
    }
}

/// A validated sequencer program.
#[derive(Clone, Copy)]
pub(crate) struct Program<'a>(Decoder<'a>);

impl<'a> Program<'a> {
    /// Validates the payload of a `RUN_CPU_SEQUENCER` event, for a BAR0 of `bar_size` bytes.
    pub(crate) fn parse(payload: &'a [u8], bar_size: usize) -> Result<Self, Error> {
        let short = |needed| Error::Short {
            len: payload.len(),
            needed,
        };
        let mut header = payload.get(..HEADER_LEN).ok_or(short(HEADER_LEN))?;
        let (capacity, used) = take(&mut header)
            .zip(take(&mut header))
            .ok_or(short(HEADER_LEN))?;
        if used >= capacity {
            return Err(Error::Overfull { used, capacity });
        }
        let end = (used as usize).saturating_mul(4).saturating_add(HEADER_LEN);
        let start = Decoder {
            rest: payload.get(HEADER_LEN..end).ok_or(short(end))?,
            bar_size,
            step: 0,
            delay_left: MAX_DELAY_US,
        };

        let mut decoder = start;
        while !decoder.rest.is_empty() {
            decoder.op()?;
        }
        Ok(Self(start))
    }

    /// Returns the operations in order.
    pub(crate) fn ops(&self) -> impl Iterator<Item = Op> + 'a {
        let mut decoder = self.0;
        // `parse` has already decoded the whole program, so an error here only marks its end.
        core::iter::from_fn(move || decoder.op().ok())
    }
}

/// Decodes a program one operation at a time.
#[derive(Clone, Copy)]
struct Decoder<'a> {
    rest: &'a [u8],
    bar_size: usize,
    step: usize,
    delay_left: u32,
}

impl Decoder<'_> {
    /// Decodes the next operation.
    fn op(&mut self) -> Result<Op, Error> {
        let step = self.step;
        // Rust evaluates the fields in source order, which matches their order in the program.
        let op = match self.word()? {
            0 => Op::Write {
                address: self.address()?,
                value: self.word()?,
            },
            1 => Op::Modify {
                address: self.address()?,
                mask: self.word()?,
                value: self.word()?,
            },
            2 => Op::Poll {
                address: self.address()?,
                mask: self.word()?,
                value: self.word()?,
                timeout_us: match self.word()? {
                    0 => DEFAULT_TIMEOUT_US,
                    us => us.min(MAX_TIMEOUT_US),
                },
                code: self.word()?,
            },
            3 => {
                let us = self.word()?;
                let left = self.delay_left.checked_sub(us);
                self.delay_left = left.ok_or(Error::Delay { step, us })?;
                Op::Delay { us }
            }
            4 => Op::Store {
                address: self.address()?,
                slot: match self.word()? {
                    slot if (slot as usize) < SAVE_SLOTS => slot as usize,
                    slot => return Err(Error::Slot { step, slot }),
                },
            },
            5 => Op::CoreReset,
            6 => Op::CoreStart,
            7 => Op::CoreWaitForHalt,
            8 => Op::CoreResume,
            opcode => return Err(Error::Opcode { step, opcode }),
        };
        self.step = step.saturating_add(1);
        Ok(op)
    }

    /// Reads the next word, and checks that it is a valid register address.
    fn address(&mut self) -> Result<usize, Error> {
        let address = self.word()?;
        let offset = address as usize;
        if offset & 3 != 0 || offset | 3 >= self.bar_size {
            let step = self.step;
            return Err(Error::Address { step, address });
        }
        Ok(offset)
    }

    /// Reads the next word of the program.
    fn word(&mut self) -> Result<u32, Error> {
        take(&mut self.rest).ok_or(Error::Unfinished { step: self.step })
    }
}

/// Removes the first little-endian word from `bytes`, and returns it.
fn take(bytes: &mut &[u8]) -> Option<u32> {
    let (word, rest) = bytes.split_first_chunk()?;
    *bytes = rest;
    Some(u32::from_le_bytes(*word))
}
