// SPDX-License-Identifier: GPL-2.0

//! Loads code into a falcon, word by word or by DMA, and checks the result.

use super::{
    busy::Busy, Block, Falcon, Stage, APERTURES, BLOCK, CHIP_ID, DMA_BASE, DMA_BASE_HIGH,
    DMA_COMMAND, DMA_CONTROL, DMA_FROM, DMA_TO, FBIF_CONTROL, IMEM_CONTROL, IMEM_TAG, MEMORY,
    WRITE_INCREMENTS,
};
use crate::{
    bytes::put,
    error::{demand, expect, expect_bytes, CheckResult},
    memory::Memory,
};

/// The state of the falcon's DMA queue, as far as the driver has read it.
#[derive(Default)]
pub(super) struct DmaQueue {
    commands: u32,
    /// `full` and `working` are set by a command, and cleared once the driver has read their end.
    full: Option<Busy>,
    working: Option<Busy>,
}

impl DmaQueue {
    /// Queues a command. Only every 32nd command fills the queue, since each extra read slows the
    /// boot.
    fn push(&mut self) {
        self.full = Some(Busy::new(if self.commands % 32 == 0 { 2 } else { 0 }));
        self.working = Some(Busy::new(1));
        self.commands += 1;
    }

    /// Counts one read by the driver, and returns the full bit and the idle bit.
    pub fn poll(&mut self) -> u32 {
        self.full.take_if(|full| !full.poll());
        if self.full.is_none() {
            self.working.take_if(|working| !working.poll());
        }
        u32::from(self.full.is_some()) | u32::from(self.is_idle()) << 1
    }

    pub fn is_idle(&self) -> bool {
        self.working.is_none()
    }
}

impl Falcon {
    pub(super) fn check_dma_room(&self, what: &str) -> CheckResult {
        demand!(
            self.dma.full.is_none(),
            "{} got {what} without waiting for room in its DMA queue",
            self.name
        );
        Ok(())
    }

    /// Complains unless the falcon has completed a reset and has run nothing since.
    pub fn check_clean(&self) -> CheckResult {
        let lack = match self.stage {
            Stage::Clean if self.switch.is_some() => "waiting for the switch to its falcon core",
            Stage::Clean => return Ok(()),
            Stage::Used => "a reset",
            Stage::InReset => "being released from reset",
            Stage::Scrubbing => "waiting for its memory to be scrubbed",
        };
        Err(format!("{} was given a program without {lack}", self.name))
    }

    pub(super) fn write_code(&mut self, value: u32) -> CheckResult {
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

    /// Checks that a DMA aperture is set up correctly, and returns whether it points to VRAM.
    pub fn dma_reads_vram(&self, aperture: u32) -> CheckResult<bool> {
        let (name, setting) = (self.name, self.get(APERTURES + 4 * aperture));
        demand!(
            self.get(FBIF_CONTROL) & 0x80 != 0 && self.get(DMA_CONTROL) & 1 == 0,
            "{name}'s DMA still requires a context: FBIF_CTL bit 7 must be set and DMACTL cleared"
        );
        demand!(
            matches!(setting & 7, 4..=6),
            "{name}'s DMA aperture {aperture} is {setting:#x}, not set to physical addresses"
        );
        Ok(setting & 3 == 0)
    }

    pub(super) fn fetch(&mut self, command: u32, memory: &Memory) -> CheckResult {
        let name = self.name;
        self.set(DMA_COMMAND, command);
        let room = self.check_dma_room("a DMA command");
        self.dma.push();
        room?;
        self.check_clean()?;
        demand!(
            command & 0x720 == 0x600,
            "{name}'s DMA command {command:#x} is not a fetch of 256 bytes"
        );
        if self.dma_reads_vram(command >> 12 & 7)? {
            self.fetched_from_vram = true;
            return Ok(());
        }
        let to = self.written(DMA_TO, "DMA destination")? as usize;
        let from = self.written(DMA_FROM, "DMA source offset")? as usize;
        demand!(
            to < MEMORY && (to | from) % BLOCK == 0,
            "{name}'s DMA from offset {from:#x} to {to:#x} is unaligned or outside its memory"
        );
        let high = self.written(DMA_BASE_HIGH, "high word of the DMA base")?;
        let base =
            u64::from(high & 0x1ff) << 40 | u64::from(self.written(DMA_BASE, "DMA base")?) << 8;
        let mut bytes = [0; BLOCK];
        memory.read_into("a falcon program", base + from as u64, &mut bytes)?;
        self.fetched_in_replay = memory.is_replaying();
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

    /// Returns the lowest offset in IMEM that holds code.
    pub fn lowest_code(&self) -> usize {
        self.imem.iter().take_while(|block| block.is_none()).count() * BLOCK
    }

    pub fn check_chip_id(&self, boot0: u32) -> CheckResult {
        expect(
            &format!("the chip id in {}'s FALCON_RM register", self.name),
            self.get(CHIP_ID),
            boot0,
        )
    }

    /// Checks that IMEM holds `code` at the given virtual address.
    pub fn check_code(
        &self,
        program: &str,
        address: usize,
        code: &[u8],
        secure: bool,
    ) -> CheckResult {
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
            if !self.fetched_in_replay {
                expect_bytes(&what(), &block.bytes[..wanted.len()], wanted)?;
            }
        }
        Ok(())
    }
}
