// SPDX-License-Identifier: GPL-2.0

//! KUnit tests for the rings, with a simulated firmware that echoes every message.

use core::cell::RefCell;

use kernel::prelude::*;

use super::{Error as Broken, *};

struct Plain(RefCell<KVVec<u8>>);

impl Memory for Plain {
    fn read(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        out.copy_from_slice(self.0.borrow().get(offset..offset + out.len())?);
        Some(())
    }

    fn write(&self, offset: usize, bytes: &[u8]) -> Option<()> {
        let mut memory = self.0.borrow_mut();
        memory
            .get_mut(offset..offset + bytes.len())?
            .copy_from_slice(bytes);
        Some(())
    }

    fn acquire(&self, offset: usize) -> Option<u32> {
        let mut word = [0; 4];
        self.read(offset, &mut word)
            .map(|()| u32::from_le_bytes(word))
    }

    fn release(&self, offset: usize, value: u32) -> Option<()> {
        self.write(offset, &value.to_le_bytes())
    }
}

struct Bench {
    ring: Ring<Plain>,
    scratch: KVVec<u8>,
}

impl Bench {
    fn new() -> Result<Self> {
        let memory = KVVec::zeroed(MEMORY_SIZE, GFP_KERNEL)?;
        let mut ring = Ring::new(Plain(RefCell::new(memory)));
        ring.reset().map_err(|_| EIO)?;
        let scratch = KVVec::zeroed(MAX_ELEMENT, GFP_KERNEL)?;
        Ok(Self { ring, scratch })
    }

    /// Sends `payload`, and simulates a firmware that copies it to the same slots of the status
    /// queue.
    fn echo(&mut self, payload: &[u8]) -> Result {
        let before = self.ring.sending;
        if self.ring.send(76, &[payload], &mut self.scratch) != Ok(true) {
            return Err(EIO);
        }
        let mut memory = self.ring.memory.0.borrow_mut();
        for index in 0..before.distance_to(self.ring.sending.slot) as usize {
            let from = before.offset(COMMAND_QUEUE, index);
            memory.copy_within(from..from + SLOT, before.offset(STATUS_QUEUE, index));
        }
        memory.copy_within(COMMAND_QUEUE..COMMAND_QUEUE + READ_POINTER, STATUS_QUEUE);
        drop(memory);
        let taken = self.ring.sending.slot;
        self.ring
            .memory
            .release(STATUS_QUEUE + READ_POINTER, taken)
            .ok_or(EIO)
    }

    fn comes_back(&mut self, payload: &[u8]) -> bool {
        self.echo(payload).is_ok()
            && matches!(self.ring.receive(&mut self.scratch),
                Ok(Some(message)) if message.payload(&self.scratch) == payload)
    }

    /// Echoes a one-slot message, XORs the words at `offsets` with `flip`, and returns the error
    /// from receiving the damaged message.
    fn damaged(offsets: &[usize], flip: u32) -> Result<Option<Broken>> {
        let mut bench = Self::new()?;
        bench.echo(&[7; 24])?;
        for &offset in offsets {
            let word = bench.ring.memory.acquire(offset).ok_or(EIO)?;
            bench.ring.memory.release(offset, word ^ flip).ok_or(EIO)?;
        }
        Ok(bench.ring.receive(&mut bench.scratch).err())
    }
}

#[kunit_tests(nvgsp_ring)]
mod cases {
    use super::*;

    const ELEMENT: usize = STATUS_QUEUE + FIRST_SLOT;

    #[test]
    fn messages_survive_at_every_position() -> Result {
        let mut bench = Bench::new()?;
        let mut payload = KVVec::zeroed(MAX_PAYLOAD, GFP_KERNEL)?;
        for (index, byte) in payload.iter_mut().enumerate() {
            *byte = (index % 251) as u8;
        }
        // 1, 2 and 16 slots: none shares a factor with 63, so 63 rounds start at every slot.
        for len in [5, SLOT - HEADER + 1, MAX_PAYLOAD] {
            for _ in 0..SLOTS {
                assert!(bench.comes_back(&payload[..len]));
            }
            assert_eq!(bench.ring.sending.slot, 0);
        }
        Ok(())
    }

    #[test]
    fn one_slot_stays_empty() -> Result {
        let Bench {
            mut ring,
            mut scratch,
        } = Bench::new()?;
        for _ in 1..SLOTS {
            assert_eq!(ring.send(76, &[], &mut scratch), Ok(true));
        }
        assert_eq!(ring.send(76, &[], &mut scratch), Ok(false));
        Ok(())
    }

    #[test]
    fn checksum_folds_words() {
        assert_eq!(checksum(&[1, 0, 0, 0, 2, 0, 0, 0x80]), 0x8000_0003);
        assert_eq!(checksum(&[0xa5; 16]), 0);
    }

    #[test]
    fn padding_is_zeroed() -> Result {
        let mut bench = Bench::new()?;
        bench.scratch.fill(0xff);
        bench.echo(&[1])?;
        let word = bench
            .ring
            .memory
            .acquire(COMMAND_QUEUE + FIRST_SLOT + HEADER + 4);
        assert_eq!(word, Some(0));
        Ok(())
    }

    #[test]
    fn damage_is_named() -> Result {
        let field = |offset| ELEMENT + offset;
        let sum = field(offset_of!(raw::gsp_element, checksum));
        let sequence = field(offset_of!(raw::gsp_element, sequence));
        let slots = field(offset_of!(raw::gsp_element, slot_count));
        let length = field(offset_of!(raw::gsp_element, rpc.length));

        assert_eq!(Bench::damaged(&[], 0)?, None);
        assert_eq!(
            Bench::damaged(&[field(HEADER)], 4)?,
            Some(Broken::Checksum(4))
        );
        assert!(matches!(
            Bench::damaged(&[sum, sequence], 4)?,
            Some(Broken::Sequence { .. })
        ));
        assert!(matches!(
            Bench::damaged(&[sum, slots], 2)?,
            Some(Broken::SlotCount { .. })
        ));
        assert!(matches!(
            Bench::damaged(&[sum, length], 1 << 12)?,
            Some(Broken::Length { .. })
        ));
        assert_eq!(
            Bench::damaged(&[STATUS_QUEUE + WRITE_POINTER], 62)?,
            Some(Broken::Pointer(63))
        );
        assert_eq!(Bench::damaged(&[STATUS_QUEUE], 1)?, Some(Broken::Header));
        Ok(())
    }
}
