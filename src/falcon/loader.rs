// SPDX-License-Identifier: GPL-2.0

//! Loads a program into a falcon, either by writing each word (PIO) or with the falcon's DMA
//! engine.

use kernel::{io::register::Register, prelude::*};

use super::{regs, Falcon};
use crate::{
    firmware::program::{BootRom, Memory, Program, Segment, BLOCK},
    gpu::{split, Gpu},
    sys::dma::Buffer,
};

/// The index of the falcon's DMA context that is used to load programs.
const LOADER_CONTEXT: u32 = 0;

/// A falcon program together with its image in DMA memory. Loading it allocates no memory.
pub(crate) struct Ucode {
    program: Program,
    image: Buffer,
}

impl Ucode {
    /// Copies `image` to DMA memory, from which a falcon can fetch it.
    pub(crate) fn new(gpu: &Gpu, program: Program, image: &[u8]) -> Result<Self> {
        let image = Buffer::holding(&gpu.pci, image)?;
        Ok(Self { program, image })
    }
}

impl Falcon<'_> {
    /// Resets the falcon and loads `ucode`, ready for [`Self::start`].
    pub(crate) fn load(self, ucode: &Ucode) -> Result {
        self.reset()?;
        self.allow_physical_dma()?;
        let mut segments = ucode.program.segments();
        match ucode.program.boot_rom {
            None => segments.try_for_each(|segment| self.write_segment(&ucode.image, segment))?,
            Some(boot_rom) => {
                self.point_at_host(LOADER_CONTEXT)?;
                segments.try_for_each(|segment| self.fetch_segment(&ucode.image, segment))?;
                self.set_up_boot_rom(boot_rom);
            }
        }
        self.write(regs::BOOT_VECTOR::from(ucode.program.boot_vector));
        Ok(())
    }

    /// Returns the size of the falcon's instruction memory (IMEM) in bytes.
    pub(crate) fn imem_size(self) -> Result<usize> {
        let register = self.base + regs::MEMORY_SIZES::OFFSET;
        let sizes = regs::MEMORY_SIZES::from(self.gpu.read_number("IMEM size", register)?);
        Ok(*sizes.imem_blocks() as usize * BLOCK)
    }

    /// Configures the falcon's DMA context number `context` to access host memory by physical
    /// address.
    pub(crate) fn point_at_host(self, context: u32) -> Result {
        let register = self.base + regs::DMA_CONTEXT::OFFSET + 4 * context as usize;
        let old = regs::DMA_CONTEXT::from(self.gpu.read_at(register)?);
        let new = old.with_physical(true).with_const_target::<1>();
        self.gpu.write_at(register, new.into());
        Ok(())
    }

    fn write_segment(self, image: &Buffer, segment: &Segment) -> Result {
        let words = (0..segment.len).step_by(4);
        let word = |at| image.load32(segment.offset + at).map(u32::from_le);
        match segment.memory {
            Memory::Imem { mut tag, secure } => {
                let port = regs::IMEM_PORT::zeroed().try_with_offset(segment.destination)?;
                self.write(port.with_advance(true).with_secure(secure));
                for at in words {
                    if at % BLOCK == 0 {
                        self.write(regs::IMEM_TAG::from(tag));
                        tag += 1;
                    }
                    self.write(regs::IMEM_DATA::from(word(at)?));
                }
            }
            Memory::Dmem => {
                let port = regs::DMEM_PORT::zeroed().try_with_offset(segment.destination)?;
                self.write(port.with_advance(true));
                for at in words {
                    self.write(regs::DMEM_DATA::from(word(at)?));
                }
            }
        }
        Ok(())
    }

    fn fetch_segment(self, image: &Buffer, segment: &Segment) -> Result {
        let block = u32::try_from(BLOCK)?;
        let command = regs::DMA_COMMAND::zeroed().with_const_size::<6>();
        // The falcon uses a block's source offset as its code address. The offsets therefore start
        // at the code address, and the base address is lowered by the same amount.
        let (command, first) = match segment.memory {
            Memory::Imem { tag, secure } => {
                (command.with_imem(true).with_secure(secure), tag * block)
            }
            Memory::Dmem => (command, 0),
        };
        let source = image.address() + u64::try_from(segment.offset)?;
        let (low, high) = split(source.checked_sub(first.into()).ok_or(EINVAL)? >> 8);

        let room = || self.wait("to accept a transfer", |dma: regs::DMA_COMMAND| !dma.full());
        room()?;
        self.write(regs::DMA_BASE_LOW::from(low));
        self.write(regs::DMA_BASE_HIGH::from(high));
        for at in (0..u32::try_from(segment.len)?).step_by(BLOCK) {
            room()?;
            self.write(regs::DMA_DESTINATION::from(segment.destination + at));
            self.write(regs::DMA_SOURCE::from(first + at));
            self.write(command);
        }
        self.wait("to fetch its program", regs::DMA_COMMAND::idle)
    }

    fn set_up_boot_rom(self, boot_rom: BootRom) {
        self.write(regs::BOOT_ROM_SIGNATURE::from(boot_rom.signature));
        self.write(regs::BOOT_ROM_ENGINES::from(boot_rom.engine_mask));
        self.write(regs::BOOT_ROM_UCODE_ID::from(u32::from(boot_rom.ucode_id)));
        self.write(regs::BOOT_ROM_ALGORITHM::zeroed().with_const_algorithm::<1>());
    }
}
