// SPDX-License-Identifier: GPL-2.0

//! The parts of the GPU that work differently while a trace is replayed.
//!
//! A trace holds no system memory, so the model cannot read the queues. The model therefore infers
//! the firmware's steps from the values that the traced driver read.

use std::time::Duration;

use super::{
    flash::FLASH_GRANT,
    fsp,
    gsp::Phase,
    registers::{HANDOFF, PROM},
    window::VRAM_WINDOW,
    Gpu, GSP_BASE,
};
use crate::{
    falcon::{self, HALTED, IRQ_MESSAGE},
    rom::Rom,
    sequencer::{Run, SUSPENDED},
    Config, Error,
};

/// How a replay compares the reads of a register. The mask selects the bits that do not depend on
/// the queues.
pub(crate) enum Comparison {
    Steady(u64),
    /// The value changes by itself when some work ends.
    Polled(u64),
    /// The value depends on the time, the board or the traced machine, and is not compared.
    Skipped,
}

/// What the replayed trace contains.
#[derive(Clone, Copy)]
pub(super) struct ReplayMode {
    pub has_rom: bool,
    pub is_excerpt: bool,
}

impl Gpu {
    pub fn for_replay(
        config: Config,
        rom: Option<Vec<u8>>,
        is_excerpt: bool,
    ) -> Result<Self, Error> {
        let mut gpu = Self::new(config)?;
        let mut has_rom = gpu.config.vbios.is_some() || gpu.firmware.fmc.is_some();
        let traced = rom.map(|rom| Rom::new(rom, gpu.config.chip));
        if let Some(rom) = traced.filter(|rom| !has_rom && rom.fwsec.is_some()) {
            (gpu.rom, has_rom) = (rom, true);
        }
        gpu.replay_mode = Some(ReplayMode {
            has_rom,
            is_excerpt,
        });
        gpu.memory.enter_replay_mode();
        if is_excerpt {
            gpu.config_write(4, &[6]);
        }
        Ok(gpu)
    }

    pub fn left_out(&self) -> Vec<&'static str> {
        let Some(replay_mode) = self.replay_mode else {
            return Vec::new();
        };
        [
            (true, "all that goes by DMA (programs, image, layout, queues, their interrupts), as a trace holds no memory"),
            (true, "the values of the timers, the ROM, VRAM and configuration space"),
            (!replay_mode.has_rom, "how FWSEC is set up, as the board's ROM is not known"),
            (replay_mode.is_excerpt, "the waits and the steps before the first falcon, as a trace without a header may lack them"),
        ]
        .into_iter()
        .filter_map(|(applies, what)| applies.then_some(what))
        .collect()
    }

    pub fn skip(&mut self, time: Duration) {
        self.skipped += time;
        self.advance();
    }

    pub fn comparison_for(&self, at: u32) -> Comparison {
        if let Some((_, register)) = self.falcon_at(at) {
            return match register {
                falcon::IRQ_STATUS => Comparison::Polled(!u64::from(IRQ_MESSAGE)),
                _ if falcon::is_polled(register) => Comparison::Polled(!0),
                _ => Comparison::Steady(!0),
            };
        }
        match at {
            0x9400 | 0x9410 | 0xbb_0080 | 0xbb_0084 | 0x11_8f54 | 0x11_8f58 => Comparison::Skipped,
            _ if PROM.contains(&at) || VRAM_WINDOW.contains(&at) || self.mirrored(at).is_some() => {
                Comparison::Skipped
            }
            // Ignore the GSP's bit in its leaf and at the top of the interrupt tree.
            0xb8_1010 => Comparison::Steady(!(1 << 27)),
            0xb8_1600 => Comparison::Steady(!4),
            0x11_8128 | 0x11_8234 | HANDOFF | FLASH_GRANT => Comparison::Polled(!0),
            _ if at == self.clear_flag_register() => Comparison::Polled(!0),
            fsp::COMMAND_HEAD..=fsp::ANSWER_TAIL => Comparison::Polled(!0),
            _ if Some(at) == self.config.chip.traits().fsp_ready => Comparison::Polled(!0),
            _ => Comparison::Steady(!0),
        }
    }

    /// Advances the firmware to the state that a traced read reveals.
    pub fn follow(&mut self, at: u32, value: u32) {
        let suspended = at == GSP_BASE + falcon::MAILBOX0 && value == SUSPENDED;
        let halted = at == GSP_BASE + falcon::RISCV_CONTROL && value == HALTED;
        match self.hw.session.phase {
            Phase::Early if suspended => {
                self.hw.session.run = Run::default();
                self.hw.session.phase = Phase::Sequencing;
                self.hw.gsp.set(falcon::MAILBOX0, SUSPENDED);
            }
            Phase::Running if suspended || halted && self.firmware.fmc.is_some() => self.suspend(),
            _ => {}
        }
    }

    /// Repeats a traced write. For an excerpt, this also completes the waits that the trace omits.
    pub fn replay_write(&mut self, at: u32, data: &[u8]) {
        let is_excerpt = self
            .replay_mode
            .is_some_and(|replay_mode| replay_mode.is_excerpt);
        let Some((engine, _)) = self.falcon_at(at).filter(|_| is_excerpt) else {
            return self.bar0_write(at, data);
        };
        self.falcon(engine).settle();
        self.bar0_write(at, data);
        self.falcon(engine).settle();
        self.skip(Duration::from_secs(2));
    }
}
