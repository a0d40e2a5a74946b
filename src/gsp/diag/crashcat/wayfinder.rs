// SPDX-License-Identifier: GPL-2.0

//! Finds the crash report queue through the registers that NVIDIA calls the wayfinder, and manages
//! the queue's pointers.
//!
//! One fixed register (level 0) selects a group of scratch registers. The first two registers of
//! that group (level 1) hold the location of the queue.

use core::{fmt, ops::Range};

/// The magic number in the low 16 bits of the wayfinder and of each packet header.
pub(super) const SIGNATURE: u64 = 0xdead;

/// The offset of the wayfinder's level 0 register (`NV_PFALCON_FALCON_DEBUGINFO`).
const LEVEL0: usize = 0x94;
/// The bits of [`LEVEL0`] that select the group of scratch registers.
const GROUP: Range<u32> = 20..23;
/// The offset of the falcon's two mailbox registers, which can serve as the group.
const MAILBOXES: usize = 0x40;
/// The first of four groups of four registers (`NV_PFALCON_FALCON_COMMON_SCRATCH_GROUP_0`).
const COMMON_SCRATCH: usize = 0x300;

/// Access to a falcon's registers, by their offsets from the falcon's base address.
pub(crate) trait Registers {
    /// Reads a register. Returns all ones if the GPU is gone.
    fn read(&self, offset: usize) -> u32;
    /// Writes a register.
    fn write(&self, offset: usize, value: u32);
}

/// The reason why the wayfinder or the queue's pointers are invalid.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Error {
    Level0(u32),
    Level1(u64),
    Pointers { put: u32, get: u32, size: usize },
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Level0(value) => write!(
                f,
                "the register that locates the report queue is invalid: {value:#010x}"
            ),
            Self::Level1(value) => {
                write!(f, "the report queue's location is invalid: {value:#018x}")
            }
            Self::Pointers { put, get, size } => write!(
                f,
                "the pointers put {put:#x} and get {get:#x} are invalid for a report queue of \
                 {size:#x} bytes"
            ),
        }
    }
}

/// The memory that holds a queue.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Aperture {
    Host,
    Vram,
    Dmem,
    Emem,
}

/// The location of the ring buffer to which the firmware appends crash reports.
///
/// # Invariants
///
/// `size` is between 1 KiB and 1 MiB. `size` and `address` are multiples of 1 KiB, and their sum
/// fits a `u64`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Queue {
    pub(crate) aperture: Aperture,
    pub(crate) address: u64,
    pub(crate) size: usize,
    /// The offset of the register with the firmware's write pointer. The driver's read pointer is
    /// in the next register.
    put: usize,
}

impl Queue {
    /// Reads the queue's location from the wayfinder, or returns `None` if the firmware has not
    /// written a wayfinder.
    ///
    /// This may overwrite the wayfinder, so the caller must keep the result until the next boot.
    pub(crate) fn find(registers: &impl Registers) -> Result<Option<Self>, Error> {
        let level0 = registers.read(LEVEL0);
        let field = |range| bits(level0.into(), range);
        if field(0..16) != SIGNATURE {
            return Ok(None);
        }
        // CAST: The group's number has three bits.
        let (group, put) = match (field(16..20), field(GROUP) as usize) {
            (1, 1) => (MAILBOXES, MAILBOXES),
            (1, number @ 2..=5) => {
                let group = COMMON_SCRATCH + 16 * (number - 2);
                (group, group + 8)
            }
            _ => return Err(Error::Level0(level0)),
        };

        let level1 =
            u64::from(registers.read(group)) | (u64::from(registers.read(group + 4)) << 32);
        let queue = Self::decode(level1, put).ok_or(Error::Level1(level1))?;
        if queue.needs_handshake() {
            registers.write(put + 4, 0);
            registers.write(put, 0);
            // The firmware waits for this write before it advances its write pointer.
            registers.write(LEVEL0, level0 & !(0b111 << GROUP.start));
        }
        Ok(Some(queue))
    }

    fn decode(level1: u64, put: usize) -> Option<Self> {
        let aperture = match bits(level1, 0..3) {
            0 => Aperture::Host,
            1 => Aperture::Vram,
            2 => Aperture::Dmem,
            3 => Aperture::Emem,
            _ => return None,
        };
        let unit = Some(bits(level1, 3..5)).filter(|&unit| unit != 0)?;
        let size = size_in_bytes(unit, bits(level1, 6..10));
        let address = level1 & !0x3ff;
        address.checked_add(size)?;
        // INVARIANT: By the widths of the fields, and the two checks above.
        Some(Self {
            aperture,
            address,
            size: size.try_into().ok()?,
            put,
        })
    }

    /// Returns whether the queue's pointers reuse the wayfinder's registers. If so, the firmware
    /// announces its first report only after [`Self::find`] has cleared those registers.
    pub(crate) fn needs_handshake(&self) -> bool {
        self.put == MAILBOXES
    }

    /// Returns the part of the queue that the firmware has written since the last
    /// [`Self::release`].
    pub(crate) fn waiting(&self, registers: &impl Registers) -> Result<Waiting, Error> {
        let (put, get) = (registers.read(self.put), registers.read(self.put + 4));
        let size = self.size;
        let (end, start) = (put as usize, get as usize);
        if start.max(end) >= size || (start | end) % 4 != 0 {
            return Err(Error::Pointers { put, get, size });
        }
        let runs = match start <= end {
            true => [start..end, 0..0],
            false => [start..size, 0..end],
        };
        Ok(Waiting { runs, put })
    }

    /// Advances the read pointer past `waiting`, so that the firmware can reuse that space.
    pub(crate) fn release(&self, registers: &impl Registers, waiting: Waiting) {
        registers.write(self.put + 4, waiting.put);
    }
}

/// The unread bytes of a [`Queue`]. They are whole reports, because the firmware advances its write
/// pointer only after a complete report.
#[derive(Debug)]
pub(crate) struct Waiting {
    runs: [Range<usize>; 2],
    put: u32,
}

impl Waiting {
    /// Returns the unread byte ranges of the queue in order. There are two if the data wraps around
    /// the end of the queue. Each range consists of whole words.
    pub(crate) fn runs(&self) -> impl Iterator<Item = Range<usize>> + '_ {
        self.runs.iter().filter(|run| !run.is_empty()).cloned()
    }

    /// Returns the number of unread bytes.
    pub(crate) fn len(&self) -> usize {
        self.runs().map(|run| run.len()).sum()
    }
}

/// Extracts the bit range `field` from `word`. The range must be narrower than 64 bits.
pub(super) fn bits(word: u64, field: Range<u32>) -> u64 {
    (word >> field.start) & ((1 << field.len()) - 1)
}

/// Decodes a size to bytes. `unit` is the code of the unit, and `count` is the number of units
/// minus one.
pub(super) fn size_in_bytes(unit: u64, count: u64) -> u64 {
    let shift = match unit {
        0 => 3,
        1 => 10,
        2 => 12,
        _ => 16,
    };
    (count + 1) << shift
}
