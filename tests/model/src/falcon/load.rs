// SPDX-License-Identifier: GPL-2.0

//! How code gets into a falcon, and what it then holds.

use super::{
    Block, Falcon, Stage, APERTURES, BLOCK, CHIP_ID, DMA_BASE, DMA_BASE_HIGH, DMA_COMMAND,
    DMA_CONTROL, DMA_FROM, DMA_TO, FBIF_CONTROL, IMEM_CONTROL, IMEM_TAG, MEMORY, WRITE_INCREMENTS,
};
use crate::{
    bytes::put,
    error::{demand, expect, expect_bytes, Verdict},
    memory::Memory,
};

impl Falcon {
    /// Demands a finished reset, with nothing run since.
    pub fn check_clean(&self) -> Verdict {
        let lack = match self.stage {
            Stage::Clean => return Ok(()),
            Stage::Used => "a reset",
            Stage::InReset => "being let out of reset",
            Stage::Scrubbing => "a wait for its memory to be scrubbed",
        };
        Err(format!("{} was given a program without {lack}", self.name))
    }

    pub(super) fn write_code(&mut self, value: u32) -> Verdict {
        self.check_clean()?;
        let at = self.step(IMEM_CONTROL, WRITE_INCREMENTS);
        let (tag, secure) = (
            self.get(IMEM_TAG) as usize,
            self.get(IMEM_CONTROL) & 1 << 28 != 0,
        );
        let block = self.imem[at / BLOCK].get_or_insert(Block {
            tag,
            secure,
            bytes: [0; BLOCK],
        });
        (block.tag, block.secure) = (tag, secure);
        put(&mut block.bytes, at % BLOCK, &value.to_le_bytes());
        Ok(())
    }

    /// Checks that DMA through an aperture can work, and tells where it leads.
    pub fn dma_reads_vram(&self, aperture: u32) -> Verdict<bool> {
        let (name, setting) = (self.name, self.get(APERTURES + 4 * aperture));
        demand!(
            self.get(FBIF_CONTROL) & 0x80 != 0 && self.get(DMA_CONTROL) & 1 == 0,
            "{name}'s DMA still demands a context: FBIF_CTL bit 7 must be set and DMACTL cleared"
        );
        demand!(
            matches!(setting & 7, 4..=6),
            "{name}'s DMA aperture {aperture} is {setting:#x}, not set to physical addresses"
        );
        Ok(setting & 3 == 0)
    }

    pub(super) fn fetch(&mut self, command: u32, memory: &Memory) -> Verdict {
        let name = self.name;
        self.set(DMA_COMMAND, command);
        let unseen = std::mem::replace(&mut self.dma_unseen, true);
        demand!(
            !unseen,
            "{name} got a DMA command without a check that its queue has room"
        );
        self.check_clean()?;
        demand!(
            command & 0x720 == 0x600,
            "{name}'s DMA command {command:#x} is no fetch of 256 bytes"
        );
        if self.dma_reads_vram(command >> 12 & 7)? {
            self.fetched_from_vram = true;
            return Ok(());
        }
        let (to, from) = (self.get(DMA_TO) as usize, self.get(DMA_FROM) as usize);
        demand!(
            to < MEMORY && (to | from) % BLOCK == 0,
            "{name}'s DMA from offset {from:#x} to {to:#x} is unaligned or outside its memory"
        );
        let base =
            u64::from(self.get(DMA_BASE_HIGH) & 0x1ff) << 40 | u64::from(self.get(DMA_BASE)) << 8;
        let mut bytes = [0; BLOCK];
        memory.read_into("a falcon program", base + from as u64, &mut bytes)?;
        if command & 0x10 != 0 {
            self.imem[to / BLOCK] = Some(Block {
                tag: from / BLOCK,
                secure: command & 0xc != 0,
                bytes,
            });
        } else {
            put(&mut self.dmem, to, &bytes);
        }
        Ok(())
    }

    pub fn is_empty(&self) -> bool {
        self.imem.iter().all(Option::is_none)
    }

    pub fn data(&self) -> &[u8] {
        &self.dmem
    }

    /// The lowest offset in IMEM that holds code.
    pub fn lowest_code(&self) -> usize {
        self.imem.iter().take_while(|block| block.is_none()).count() * BLOCK
    }

    pub fn check_chip_id(&self, boot0: u32) -> Verdict {
        expect(
            &format!("the chip id in {}'s FALCON_RM register", self.name),
            self.get(CHIP_ID),
            boot0,
        )
    }

    /// Checks that `code` is what the falcon would run from a virtual address on.
    pub fn check_code(&self, program: &str, address: usize, code: &[u8], secure: bool) -> Verdict {
        for (tag, wanted) in (address / BLOCK..).zip(code.chunks(BLOCK)) {
            let what = || format!("the block of {program}'s code with tag {tag:#x}");
            let mut blocks = self.imem.iter().flatten().filter(|block| block.tag == tag);
            let Some(block) = blocks.next() else {
                return Err(format!("{} is not in {}'s IMEM", what(), self.name));
            };
            demand!(blocks.next().is_none(), "{} is in IMEM twice", what());
            demand!(
                block.secure == secure,
                "{} must {}be secure",
                what(),
                if secure { "" } else { "not " }
            );
            expect_bytes(&what(), &block.bytes[..wanted.len()], wanted)?;
        }
        Ok(())
    }
}
