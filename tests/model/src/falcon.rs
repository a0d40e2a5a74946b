// SPDX-License-Identifier: GPL-2.0

//! The registers and memories of a falcon, which is one of the GPU's embedded processors.
//!
//! The model runs no falcon code. When the driver starts a falcon, the model compares the falcon's
//! memory with the program that should be there.

mod busy;
mod load;

use std::collections::HashMap;

use crate::{
    bytes::{put, Fields},
    error::{demand, CheckResult},
    memory::Memory,
    Family, Loader,
};
use busy::Busy;
use load::DmaQueue;

pub(crate) const BLOCK: usize = 256;
/// The size of the instruction memory (IMEM), and also of the data memory (DMEM).
pub(crate) const MEMORY: usize = 0x1_0000;

pub(crate) const IRQ_CLEAR: u32 = 0x4;
pub(crate) const IRQ_STATUS: u32 = 0x8;
pub(crate) const MAILBOX0: u32 = 0x40;
pub(crate) const MAILBOX1: u32 = 0x44;
const INTERFACES: u32 = 0x48;
pub(crate) const OS_VERSION: u32 = 0x80;
const CHIP_ID: u32 = 0x84;
pub(crate) const DEBUG_INFO: u32 = 0x94;
pub(crate) const HWCFG2: u32 = 0xf4;
pub(crate) const CPU_CONTROL: u32 = 0x100;
pub(crate) const BOOT_VECTOR: u32 = 0x104;
const DMA_CONTROL: u32 = 0x10c;
pub(crate) const DMA_BASE: u32 = 0x110;
pub(crate) const DMA_TO: u32 = 0x114;
pub(crate) const DMA_COMMAND: u32 = 0x118;
pub(crate) const DMA_FROM: u32 = 0x11c;
pub(crate) const DMA_BASE_HIGH: u32 = 0x128;
const CPU_ALIAS: u32 = 0x130;
const IMEM_CONTROL: u32 = 0x180;
const IMEM_DATA: u32 = 0x184;
const IMEM_TAG: u32 = 0x188;
const DMEM_CONTROL: u32 = 0x1c0;
const DMEM_DATA: u32 = 0x1c4;
pub(crate) const SCRATCH_GROUPS: u32 = 0x300;
pub(crate) const ENGINE: u32 = 0x3c0;
pub(crate) const RETRIGGER: u32 = 0x3e8;
pub(crate) const APERTURES: u32 = 0x600;
const FBIF_CONTROL: u32 = 0x624;
pub(crate) const SCRATCH: u32 = 0x804;
const EMEM_CONTROL: u32 = 0xac0;
const EMEM_DATA: u32 = 0xac4;
pub(crate) const DOORBELL: u32 = 0xc00;
pub(crate) const BROM_ALGORITHM: u32 = 0x1180;
pub(crate) const BROM_UCODE: u32 = 0x1198;
pub(crate) const BROM_ENGINES: u32 = 0x119c;
pub(crate) const BROM_SIGNATURE: u32 = 0x1210;
pub(crate) const RISCV_CONTROL: u32 = 0x1388;
const CORE_SELECT: u32 = 0x1668;

pub(crate) const IRQ_HALT: u32 = 1 << 4;
pub(crate) const IRQ_MESSAGE: u32 = 1 << 6;
pub(crate) const IRQ_ECC: u32 = 1 << 14;
pub(crate) const IRQ_FATAL: u32 = 1 << 24;
pub(crate) const HAS_RISCV: u32 = 1 << 10;
pub(crate) const HALTED: u32 = 1 << 4;
const RISCV_SELECTED: u32 = 1 << 4;
const WRITE_INCREMENTS: u32 = 1 << 24;
const READ_INCREMENTS: u32 = 1 << 25;

/// Returns whether a register changes by itself when the falcon finishes some work.
pub(crate) fn is_polled(register: u32) -> bool {
    matches!(
        register,
        MAILBOX0
            | MAILBOX1
            | HWCFG2
            | CPU_CONTROL
            | DMA_CONTROL
            | DMA_COMMAND
            | 0x1240
            | RISCV_CONTROL
            | CORE_SELECT
    )
}

#[derive(Clone)]
struct Block {
    tag: usize,
    secure: bool,
    bytes: [u8; BLOCK],
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Riscv {
    Off,
    Active,
    Halted,
}

/// What the rest of the GPU must do after a write to a falcon's register.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Effect {
    None,
    Reset,
    Start,
}

/// The driver's progress through the reset that must precede loading a program.
#[derive(Clone, Copy, PartialEq)]
enum Stage {
    Used,
    InReset,
    Scrubbing,
    Clean,
}

pub(crate) struct Falcon {
    name: &'static str,
    family: Family,
    loader: Loader,
    registers: HashMap<u32, u32>,
    imem: Vec<Option<Block>>,
    pub dmem: Vec<u8>,
    pub emem: Vec<u8>,
    stage: Stage,
    scrub: Busy,
    /// A switch to the falcon core whose completion the driver has not read yet.
    switch: Option<Busy>,
    /// Whether the driver has read the falcon's ready-for-reset bit. `reset_flushed` says whether
    /// the driver has read a register back while holding the falcon in reset.
    reset_asked: bool,
    reset_flushed: bool,
    /// Whether scrubbing and core switches are complete at the driver's first read.
    pub prompt: bool,
    dma: DmaQueue,
    pub fetched_from_vram: bool,
    /// Whether the falcon has fetched code during a replay, in which memory is not available.
    pub fetched_in_replay: bool,
    pub running: bool,
    /// Whether the driver has broken a rule since the last reset. If so, no program will run.
    pub load_failed: bool,
    /// Whether a secure program has locked `CPUCTL`, so that only its alias can start the falcon.
    pub alias: bool,
    pub riscv: Riscv,
    /// Whether the driver has read that the RISC-V core is active.
    pub riscv_seen: bool,
    /// Whether the RISC-V core reads as inactive for a while, although the firmware is healthy.
    pub core_inactive: bool,
    pub lockdown: bool,
    pub irq_status: u32,
    pub irq_mask: u32,
}

impl Falcon {
    pub fn new(name: &'static str, family: Family) -> Self {
        let mut registers = HashMap::from([
            (DMA_CONTROL, 1),
            (FBIF_CONTROL, 0x110),
            (CORE_SELECT, 0x110),
        ]);
        registers.extend((0..8).map(|index| (APERTURES + 4 * index, 0x110)));
        Self {
            name,
            family,
            loader: family.loader(),
            registers,
            imem: vec![None; MEMORY / BLOCK],
            dmem: vec![0; MEMORY],
            emem: vec![0; 0x2000],
            stage: Stage::Used,
            scrub: Busy::default(),
            switch: None,
            reset_asked: false,
            reset_flushed: false,
            prompt: false,
            dma: DmaQueue::default(),
            fetched_from_vram: false,
            fetched_in_replay: false,
            running: false,
            load_failed: false,
            alias: false,
            riscv: Riscv::Off,
            riscv_seen: false,
            core_inactive: false,
            lockdown: false,
            irq_status: 0,
            irq_mask: 0,
        }
    }

    pub fn get(&self, register: u32) -> u32 {
        self.registers.get(&register).copied().unwrap_or(0)
    }

    pub fn set(&mut self, register: u32, value: u32) {
        self.registers.insert(register, value);
    }

    pub fn mailboxes(&self) -> u64 {
        u64::from(self.get(MAILBOX1)) << 32 | u64::from(self.get(MAILBOX0))
    }

    pub fn set_mailboxes(&mut self, value: u64) {
        self.set(MAILBOX0, value as u32);
        self.set(MAILBOX1, (value >> 32) as u32);
    }

    pub fn select_falcon(&mut self) {
        self.set(CORE_SELECT, 1);
    }

    /// Starts the RISC-V core, and routes its interrupts to the driver as the firmware would.
    pub fn start_riscv(&mut self) {
        self.set(CORE_SELECT, 0x111);
        self.set_mailboxes(0);
        (self.riscv, self.riscv_seen, self.stage) = (Riscv::Active, false, Stage::Used);
        let errors = match self.family {
            Family::Gb10x => IRQ_FATAL | IRQ_ECC,
            Family::Gb20x => IRQ_FATAL,
            _ => 0,
        };
        (self.irq_status, self.irq_mask) = (0, IRQ_HALT | IRQ_MESSAGE | errors);
        // Erase the registers that pointed to the previous firmware's crash reports.
        self.set(DEBUG_INFO, 0);
        self.registers
            .retain(|at, _| !(SCRATCH_GROUPS..SCRATCH_GROUPS + 0x40).contains(at));
    }

    pub fn halt(&mut self, mailbox0: u32) {
        self.running = false;
        self.irq_status |= IRQ_HALT;
        self.set(MAILBOX0, mailbox0);
    }

    /// Returns whether a register simply stores the value that is written to it.
    fn is_plain(&self, register: u32) -> bool {
        matches!(
            register,
            0x10 | 0x14 | MAILBOX0 | MAILBOX1 | INTERFACES | OS_VERSION | CHIP_ID | BOOT_VECTOR
                | DMA_CONTROL | DMA_BASE | DMA_TO | DMA_FROM | DMA_BASE_HIGH | IMEM_CONTROL | IMEM_TAG
                | DMEM_CONTROL | ENGINE | APERTURES..=0x61c | FBIF_CONTROL | SCRATCH..=0x810
                | DEBUG_INFO | SCRATCH_GROUPS..=0x33c | EMEM_CONTROL
        ) || self.loader != Loader::Pio
            && matches!(
                register,
                BROM_ALGORITHM | BROM_UCODE | BROM_ENGINES | BROM_SIGNATURE | CORE_SELECT
            )
    }

    /// Maps the driver's EMEM port, whose number depends on the family, to port 0. Returns `None`
    /// for the other EMEM ports, which the driver must not use.
    fn canonical(&self, register: u32) -> Option<u32> {
        let port = match self.family {
            Family::Tu10x | Family::Tu11x => 0,
            Family::Ga100 | Family::Ga10x | Family::Ada => 2,
            Family::Hopper | Family::Gb10x | Family::Gb20x => 6,
        };
        match register.checked_sub(EMEM_CONTROL) {
            Some(offset @ ..0x40) => (offset / 8 == port).then_some(register - 8 * port),
            _ => Some(register),
        }
    }

    pub fn read(&mut self, register: u32) -> Option<u32> {
        let register = self.canonical(register)?;
        let old = self.loader == Loader::Pio;
        let active = self.riscv == Riscv::Active;
        Some(match (register, old) {
            (IRQ_STATUS, _) => self.irq_status,
            (INTERFACES, false) if active => 0xbadf_5720,
            (DMA_CONTROL, true) => {
                self.get(DMA_CONTROL) & !6 | if self.scrubbing() { 6 } else { 0 }
            }
            (HWCFG2, true) => HAS_RISCV,
            (HWCFG2, false) => {
                let may_reset = self.stage == Stage::Scrubbing || self.poll_ready_for_reset();
                u32::from(may_reset) << 31
                    | u32::from(self.lockdown) << 13
                    | u32::from(self.scrubbing()) << 12
                    | HAS_RISCV
            }
            (CORE_SELECT, false) => {
                self.switch.take_if(|switch| !switch.poll());
                self.get(CORE_SELECT) & !u32::from(self.switch.is_some())
            }
            (ENGINE, _) => {
                self.reset_flushed = true;
                self.get(ENGINE)
            }
            (CPU_CONTROL, _) if self.running || active => 0,
            (CPU_CONTROL, _) => HALTED | u32::from(self.alias) << 6,
            (0x108, _) => 0x8042_0100,
            (0x12c, _) => 0xca10_1136,
            (DMA_COMMAND, _) => self.get(DMA_COMMAND) & !3 | self.dma.poll(),
            (DMEM_DATA, _) => {
                let at = self.step(DMEM_CONTROL, READ_INCREMENTS);
                self.dmem.word(at)
            }
            (EMEM_DATA, _) => {
                let at = self.step(EMEM_CONTROL, READ_INCREMENTS);
                self.emem.word(at)
            }
            // These registers read 0 on a board that is not a debug board.
            (0x408 | 0xc08, _) => 0,
            (0x1240, true) | (RISCV_CONTROL, false) => {
                let active = active && !self.core_inactive;
                self.riscv_seen |= active;
                match old {
                    true => active.into(),
                    false => u32::from(active) << 7 | u32::from(self.riscv == Riscv::Halted) << 4,
                }
            }
            (0x12b4 | 0x12b8, true) | (0x1528 | 0x152c, false) => self.irq_mask,
            _ => return self.is_plain(register).then(|| self.get(register)),
        })
    }

    /// Returns the address in a memory port's control register, and advances that address if
    /// auto-increment is on.
    fn step(&mut self, control: u32, increment: u32) -> usize {
        let value = self.get(control);
        if value & increment != 0 {
            self.set(control, value & !0xffff | value.wrapping_add(4) & 0xffff);
        }
        value as usize & 0xfffc
    }

    /// Writes a register. Returns `None` if the falcon has no such register.
    pub fn write(
        &mut self,
        register: u32,
        value: u32,
        memory: &Memory,
    ) -> Option<CheckResult<Effect>> {
        let register = self.canonical(register)?;
        let done = match register {
            IRQ_CLEAR => {
                // The fatal and ECC interrupts stay set until their cause is cleared.
                self.irq_status &= !value | IRQ_FATAL | IRQ_ECC;
                Ok(())
            }
            ENGINE if value & 1 != 0 => return Some(self.enter_reset()),
            ENGINE => self.leave_reset(),
            CPU_CONTROL | CPU_ALIAS if value & 2 != 0 => {
                return Some(self.start(register == CPU_ALIAS))
            }
            CPU_CONTROL | CPU_ALIAS => Ok(()),
            CORE_SELECT if self.loader != Loader::Pio => {
                // The core cannot be switched while the RISC-V core is running.
                if self.riscv != Riscv::Active {
                    let to_falcon = self.get(CORE_SELECT) & !value & RISCV_SELECTED != 0;
                    self.switch = to_falcon.then(|| self.short_work());
                    self.set(CORE_SELECT, value | 1);
                }
                Ok(())
            }
            IMEM_DATA => self.write_code(value),
            DMEM_DATA => self.check_clean().map(|()| {
                let at = self.step(DMEM_CONTROL, WRITE_INCREMENTS);
                put(&mut self.dmem, at, &value.to_le_bytes());
            }),
            DMA_COMMAND => self.fetch(value, memory),
            DMA_BASE | DMA_BASE_HIGH => {
                self.set(register, value);
                self.check_dma_room("a new DMA base")
            }
            _ if self.is_plain(register) => {
                self.set(register, value);
                Ok(())
            }
            _ => return None,
        };
        Some(done.map(|()| Effect::None))
    }

    /// Completes every short operation, as if the driver had waited for it.
    pub fn settle(&mut self) {
        while self.scrubbing() {}
        (self.switch, self.reset_asked, self.dma) = (None, true, DmaQueue::default());
    }

    fn short_work(&self) -> Busy {
        Busy::new(if self.prompt { 0 } else { 3 })
    }

    fn scrubbing(&mut self) -> bool {
        if self.stage == Stage::Scrubbing && !self.scrub.poll() {
            self.stage = Stage::Clean;
        }
        self.stage == Stage::Scrubbing
    }

    /// Returns whether the falcon is ready for a reset. The driver's first read always says no.
    fn poll_ready_for_reset(&mut self) -> bool {
        std::mem::replace(&mut self.reset_asked, true)
    }

    fn enter_reset(&mut self) -> CheckResult<Effect> {
        // A real falcon may never become ready, so the driver only has to ask.
        let asked = self.reset_asked || self.loader != Loader::Dma;
        *self = Self {
            stage: Stage::InReset,
            ..Self::new(self.name, self.family)
        };
        self.set(ENGINE, 1);
        demand!(
            asked,
            "{} was reset without first reading its ready-for-reset bit",
            self.name
        );
        Ok(Effect::Reset)
    }

    fn leave_reset(&mut self) -> CheckResult {
        self.set(ENGINE, 0);
        if self.stage == Stage::InReset {
            (self.stage, self.scrub) = (Stage::Scrubbing, self.short_work());
            demand!(
                self.reset_flushed,
                "{}'s reset was released without a read-back, so the reset may not have propagated",
                self.name
            );
        }
        Ok(())
    }

    /// Returns a register's value, or complains if the driver has not written it since the reset.
    pub fn written(&self, register: u32, what: &str) -> CheckResult<u32> {
        let value = self.registers.get(&register).copied();
        value.ok_or_else(|| format!("{}'s {what} was not written after its reset", self.name))
    }

    /// Returns the 64-bit address that the driver has written to the two mailboxes.
    pub fn argument(&self) -> CheckResult<u64> {
        let high = self.written(MAILBOX1, "mailbox 1")?;
        Ok(u64::from(high) << 32 | u64::from(self.written(MAILBOX0, "mailbox 0")?))
    }

    fn start(&mut self, by_alias: bool) -> CheckResult<Effect> {
        let name = self.name;
        demand!(
            by_alias == self.alias,
            "{name} was started through the wrong register: CPUCTL bit 6 selects CPUCTL or its alias"
        );
        demand!(
            !self.running && self.riscv != Riscv::Active,
            "{name} was started while it was running"
        );
        demand!(
            self.stage != Stage::InReset,
            "{name} was started while held in reset"
        );
        demand!(
            self.loader == Loader::Pio || self.get(CORE_SELECT) & RISCV_SELECTED == 0,
            "{name} was started with its RISC-V core selected"
        );
        demand!(
            self.dma.is_idle(),
            "{name} was started without waiting for its DMA to finish"
        );
        self.running = true;
        if !self.is_empty() || self.fetched_from_vram {
            self.stage = Stage::Used;
        }
        Ok(Effect::Start)
    }
}
