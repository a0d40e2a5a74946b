// SPDX-License-Identifier: GPL-2.0

//! The boot from Hopper on. The driver sends a chain-of-trust message to the security processor
//! (FSP), which starts the FMC, which in turn loads the GSP.

use std::{ops::Range, time::Duration};

use super::{gsp::Phase, Gpu, Task, Wpr2, BOOTER_TIME, FWSEC_TIME, LOAD_FAILED, REJECTED};
use crate::{
    bytes::{digest, put, words, Fields, MIB},
    error::{demand, expect, expect_bytes, CheckResult},
    falcon::Riscv,
    firmware::Fmc,
    layout, Family, FaultKind, Step,
};

pub(super) const REGISTERS: Range<u32> = 0x8f_0000..0x8f_4000;
/// Four registers in which the FSP explains a failed boot.
const SCRATCH: Range<u32> = 0x8f_0320..0x8f_0330;
const VERSION: u32 = 0x8f_0334;
const FUSE_CHECK: u32 = 0x8f_033c;
const EMEM_CONTROL: u32 = 0x8f_2ac0;
const EMEM_DATA: u32 = 0x8f_2ac4;
pub(super) const COMMAND_HEAD: u32 = 0x8f_2c00;
const COMMAND_TAIL: u32 = 0x8f_2c04;
const ANSWER_HEAD: u32 = 0x8f_2c80;
pub(super) const ANSWER_TAIL: u32 = 0x8f_2c84;

const EMEM_SIZE: usize = 1024;
/// The MCTP header of a message that fits in one packet.
const WHOLE_MESSAGE: u32 = 0xc000_0000;
const NVIDIA_MESSAGE: u32 = 0x10_de7e;
const CHAIN_OF_TRUST: u32 = 0x14;
const RESPONSE: u32 = 0x15;
const CAPABILITY_QUERY: u32 = 0x16;
const CLOCK_BOOST: u32 = 0x20;
const NOT_SUPPORTED: u32 = 0xa0;

#[derive(Default)]
pub(super) struct Mailbox {
    emem: Vec<u8>,
    control: u32,
    /// The head and tail of the command queue.
    command: (u32, u32),
    answer: (u32, u32),
    /// The type of the message being handled, and the error code of its answer.
    asked: (u32, u32),
    pub boost: bool,
    first_look: Option<Duration>,
    /// The address of the FMC's parameters, if the message was accepted.
    parameters: Option<u64>,
    /// Whether the FSP lets the driver access the GSP's registers.
    pub released: bool,
}

impl Mailbox {
    pub fn has_answer(&self) -> bool {
        self.answer.0 != self.answer.1
    }

    fn step(&mut self, increment: u32) -> usize {
        let at = self.control as usize & 0xfffc;
        if self.control & increment != 0 {
            self.control = self.control.wrapping_add(4);
        }
        self.emem.resize(EMEM_SIZE, 0);
        at
    }

    fn read(&mut self, register: u32) -> Option<u32> {
        Some(match register {
            EMEM_CONTROL => self.control,
            EMEM_DATA => {
                let at = self.step(1 << 25);
                self.emem.word(at)
            }
            COMMAND_HEAD => self.command.0,
            COMMAND_TAIL => self.command.1,
            ANSWER_HEAD => self.answer.0,
            ANSWER_TAIL => self.answer.1,
            // The falcon's hardware configuration registers.
            0x8f_2108 | 0x8f_212c => 0,
            _ => return None,
        })
    }
}

impl Gpu {
    /// Returns whether another client's message is still in the FSP's queue.
    fn fsp_busy(&mut self) -> bool {
        let now = self.now();
        let fault = self.faults.held(FaultKind::FspBusy);
        fault.is_some_and(|fault| {
            now < *self.hw.fsp.first_look.get_or_insert(now) + fault.millis(50)
        })
    }

    pub(super) fn fsp_read(&mut self, register: u32) -> Option<u32> {
        let fuse_error = self.faults.held(FaultKind::FuseError);
        match register {
            COMMAND_TAIL if self.fsp_busy() => Some(self.hw.fsp.command.0 + 4),
            VERSION => Some(self.fsp_version()),
            FUSE_CHECK => Some(fuse_error.map_or(0, |fault| fault.or(1))),
            _ if SCRATCH.contains(&register) => {
                let (fault, index) = (
                    self.faults.held(FaultKind::FspBootError),
                    (register - SCRATCH.start) / 4,
                );
                Some(fault.map_or(0, |fault| fault.or(0x56).wrapping_add(index)))
            }
            _ => self.hw.fsp.read(register),
        }
    }

    pub(super) fn fsp_write(&mut self, register: u32, value: u32) -> Option<()> {
        let mailbox = &mut self.hw.fsp;
        match register {
            EMEM_CONTROL => mailbox.control = value,
            EMEM_DATA => match mailbox.step(1 << 24) {
                at if at < EMEM_SIZE => put(&mut mailbox.emem, at, &value.to_le_bytes()),
                _ => self.complain("a write went beyond the host's part of the FSP's EMEM".into()),
            },
            COMMAND_TAIL => mailbox.command.1 = value,
            COMMAND_HEAD => {
                mailbox.command.0 = value;
                self.fsp_asked();
            }
            ANSWER_HEAD => mailbox.answer.0 = value,
            ANSWER_TAIL => mailbox.answer.1 = value,
            _ => return None,
        }
        Some(())
    }

    fn fsp_asked(&mut self) {
        if self.fsp_busy() {
            self.complain("the FSP got a message without waiting for its queue to empty".into());
        }
        if let kind @ (CAPABILITY_QUERY | CLOCK_BOOST) = self.hw.fsp.emem.word(4) >> 24 {
            let verdict = self.serve_clock_boost(kind);
            self.hw.fsp.asked = (kind, self.record_complaint(verdict).unwrap_or(REJECTED));
            return self.schedule_awaited(Duration::ZERO, Task::FspAnswer);
        }
        self.record_step(Step::FspAsked);
        if self.faults.strike(FaultKind::FspSilent).is_some() {
            return;
        }
        let firmware = self.firmware.clone();
        if let Some(fmc) = &firmware.fmc {
            let verdict = self.check_chain_of_trust(fmc);
            self.hw.fsp.parameters = self.record_complaint(verdict);
            let error = self.hw.fsp.parameters.map_or(REJECTED, |_| 0);
            self.hw.fsp.asked = (CHAIN_OF_TRUST, error);
            self.schedule_awaited(FWSEC_TIME, Task::FspAnswer);
        }
    }

    /// Checks the queue pointers and the headers of a message of `size` bytes, and returns the
    /// message.
    fn take_message(&self, kind: u32, size: usize) -> CheckResult<Vec<u8>> {
        let mailbox = &self.hw.fsp;
        demand!(
            !mailbox.has_answer(),
            "the FSP got a message before its last answer was read"
        );
        expect("the head of the FSP's command queue", mailbox.command.0, 0)?;
        expect(
            "the tail of the FSP's command queue",
            mailbox.command.1 as usize,
            size - 4,
        )?;
        let packet = mailbox
            .emem
            .part(0, size)
            .ok_or("nothing was written to the FSP's EMEM")?;
        expect(
            "the MCTP header of a message to the FSP",
            packet.word(0),
            WHOLE_MESSAGE,
        )?;
        expect(
            "the type of a message to the FSP",
            packet.word(4),
            kind << 24 | NVIDIA_MESSAGE,
        )?;
        Ok(packet.to_vec())
    }

    /// Handles a query or a command about boosted clocks, and returns the error code of the answer.
    fn serve_clock_boost(&mut self, kind: u32) -> CheckResult<u32> {
        demand!(
            self.config.chip.family() != Family::Hopper,
            "Hopper's FSP got a message of type {kind:#x}, which only Blackwell supports"
        );
        demand!(
            self.hw.startup.ready_seen,
            "the FSP got a message without waiting for its own boot"
        );
        let subject = self.take_message(kind, 12)?.byte(8) as u32;
        let able = self.faults.held(FaultKind::FspNoBoost).is_none();
        if kind == CAPABILITY_QUERY {
            return Ok(if able && subject == CLOCK_BOOST {
                0
            } else {
                NOT_SUPPORTED
            });
        }
        demand!(
            able,
            "a clock boost was requested, but this FSP does not support it"
        );
        demand!(
            subject <= 2,
            "the FSP's clock boost has no command {subject}"
        );
        self.hw.fsp.boost = subject == 1;
        Ok(0)
    }

    /// Checks the chain-of-trust message, and returns the address of the FMC's parameters.
    fn check_chain_of_trust(&mut self, fmc: &Fmc) -> CheckResult<u64> {
        let traits = self.config.chip.traits();
        self.check_prepared("the FMC")?;
        demand!(
            self.hw.wpr2 == Wpr2::Down,
            "the FSP was asked to boot the GSP with WPR2 already up"
        );
        let packet = self.take_message(CHAIN_OF_TRUST, 868)?;
        self.choose_margin(self.vram().size.saturating_sub(packet.quad(32)));
        let frts_from_end = layout::frts_from_end(traits) + self.hw.margin;
        for (what, found, wanted) in [
            ("version", packet.half(8) as u64, traits.cot_version.into()),
            ("size", packet.half(10) as u64, 860),
            ("FRTS offset", packet.quad(32), frts_from_end),
            ("FRTS size", packet.word(40).into(), MIB),
        ] {
            expect(
                &format!("the chain-of-trust message's {what}"),
                found,
                wanted,
            )?;
        }
        for (what, at, room, wanted) in [
            ("the FMC's hash", 44, 48, &fmc.hash),
            ("the FMC's public key", 92, 384, &fmc.key),
            ("the FMC's signature", 476, 384, &fmc.signature),
        ] {
            let mut padded = wanted.clone();
            padded.resize(room, 0);
            expect_bytes(what, &packet[at..at + room], &padded)?;
        }
        if packet.word(28) != 0 {
            self.memory
                .word("the FRTS copy in host memory", packet.quad(20))?;
        }
        let image = self
            .memory
            .read("the FMC", packet.quad(12), fmc.image.len())?;
        if self.replay_mode.is_none() {
            expect_bytes("the FMC", &image, &fmc.image)?;
        }

        self.report.handover.fmc = Some(digest(&[&packet[44..860], &image]));
        self.report.handover.frts_from_end = Some(frts_from_end);
        Ok(packet.quad(860))
    }

    pub(super) fn fsp_answer(&mut self) {
        let mut parameters = self.hw.fsp.parameters.take();
        let (mut kind, (asked, mut error)) = (RESPONSE, self.hw.fsp.asked);
        if asked != CHAIN_OF_TRUST {
            // The faults below apply only to the chain-of-trust message.
        } else if let Some(fault) = self.faults.strike(FaultKind::FspError) {
            (parameters, error) = (None, fault.or(0xa1));
        } else if self.faults.strike(FaultKind::FspGarbage).is_some() {
            (parameters, kind) = (None, 0x7f);
        }
        let mailbox = &mut self.hw.fsp;
        mailbox.emem.resize(EMEM_SIZE, 0);
        put(
            &mut mailbox.emem,
            0,
            &words(&[WHOLE_MESSAGE, kind << 24 | NVIDIA_MESSAGE, 0, asked, error]),
        );
        (mailbox.command, mailbox.answer) = ((0, 0), (0, 16));
        let Some(parameters) = parameters else { return };

        mailbox.released = false;
        self.stop_firmware(Phase::Off);
        self.hw.wpr2 = Wpr2::Firmware;
        self.hw.gsp.start_riscv();
        self.hw.gsp.lockdown = true;
        let verdict = self.run_fmc(parameters);
        if self.record_complaint(verdict).is_none() {
            self.fmc_loaded(None);
        } else if self.faults.strike(FaultKind::LockdownStuck).is_none() {
            self.schedule_real(BOOTER_TIME, Task::Loaded);
        }
    }

    fn run_fmc(&mut self, address: u64) -> CheckResult {
        let parameters = self.memory.read("the FMC's parameters", address, 80)?;
        if self.replay_mode.is_some() {
            return self.begin_load(0, 0);
        }
        for (what, found, wanted) in [
            ("aperture of the WPR meta", parameters.size(8), 1),
            ("size of the WPR meta", parameters.size(12), 256),
            ("boot flag", parameters.byte(36), 1),
            ("aperture of the LIBOS table", parameters.size(40), 2),
        ] {
            expect(
                &format!("the {what} in the FMC's parameters"),
                found,
                wanted,
            )?;
        }
        self.begin_load(parameters.quad(16), parameters.quad(48))
    }

    /// Finishes the FMC. `libos` is `None` if the model rejected the image.
    pub(super) fn fmc_loaded(&mut self, libos: Option<u64>) {
        self.hw.fsp.released = true;
        let fault = self.faults.strike(FaultKind::FmcError);
        let mut error = fault.map(|fault| fault.or(0xb));
        if libos.is_some() && self.meets_bad_page() {
            (error, self.hw.wpr2) = (Some(LOAD_FAILED), Wpr2::Down);
        }
        match (libos, error) {
            (Some(libos), None) => {
                self.hw.gsp.lockdown = false;
                self.start_firmware(libos);
            }
            _ => {
                self.hw.gsp.set_mailboxes(error.unwrap_or(REJECTED).into());
                self.hw.gsp.riscv = Riscv::Halted;
            }
        }
    }
}
