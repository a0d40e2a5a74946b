// SPDX-License-Identifier: GPL-2.0

//! The crashes and hardware errors of a running GSP, and the evidence that they leave for the
//! driver.
//!
//! The driver finds crash reports through the *wayfinder*, which is NVIDIA's name for the registers
//! that point to the queue of reports.

use std::time::Duration;

use super::{gsp::Phase, Gpu, Task};
use crate::{
    bytes::{put, Fields},
    crashcat::{self, MARK, UNCONTAINED},
    falcon::{Riscv, DEBUG_INFO, IRQ_ECC, IRQ_FATAL, IRQ_HALT, MAILBOX0, MAILBOX1, SCRATCH_GROUPS},
    Family, Fault, FaultKind, Loader,
};

const ECC_STATUS: u32 = 0x878;
const ECC_INTERRUPT: u32 = 0x888;
const FAULT_SOURCES: u32 = 0x1700;
const ECC_IN_EMEM: u32 = 1 << 13;
const FAULT_IN_CORE: u32 = 1 << 6;

const SYSMEM: u32 = 0;
const VRAM: u32 = 1;
const DMEM: u32 = 2;
const EMEM: u32 = 3;
/// The number of the scratch group that consists of the two mailboxes.
const MAILBOXES: u32 = 1;

/// The queue of crash reports.
#[derive(Clone, Copy)]
pub(super) struct CrashQueue {
    aperture: u32,
    address: u64,
    size: u32,
    group: u32,
    put: u32,
    get: u32,
    /// Whether the driver has yet to release the mailboxes, which will then hold the put and get
    /// pointers.
    waiting: bool,
}

impl CrashQueue {
    /// Returns the register of the wayfinder's first word, and the register of the put pointer.
    fn registers(&self) -> (u32, u32) {
        match self.group {
            MAILBOXES => (MAILBOX0, MAILBOX0),
            group => {
                let first = SCRATCH_GROUPS + 16 * (group - 2);
                (first, first + 8)
            }
        }
    }

    pub fn unread(&self) -> u32 {
        (self.put + self.size - self.get) % self.size
    }
}

impl Gpu {
    /// Halts the core with a code in mailbox 0, and without a crash report.
    pub(super) fn halt(&mut self, code: u32) {
        self.log_and_halt(&format!("model: halted with {code:#x}\n"));
        let falcon = &mut self.hw.gsp;
        falcon.riscv = Riscv::Halted;
        falcon.irq_status |= IRQ_HALT;
        falcon.set(MAILBOX0, code);
        falcon.set(MAILBOX1, 0xc0de);
    }

    fn log_and_halt(&mut self, message: &str) {
        for index in 0..self.hw.session.logs.len() {
            self.log(index, message);
        }
        self.stop_firmware(Phase::Halted);
    }

    /// Simulates a crash. As on real GPUs, the halt interrupt is set but the core still reads as
    /// active.
    pub(super) fn crash(&mut self, fault: Fault) {
        let containment = match fault.kind {
            FaultKind::CrashContained => crashcat::TASK,
            FaultKind::Crash | FaultKind::CrashInBoot => fault.or(UNCONTAINED),
            _ => UNCONTAINED,
        };
        if crashcat::is_fatal(containment) {
            self.log_and_halt("model: crashed\n");
        }
        self.hw.gsp.irq_status |= IRQ_HALT;
        if fault.kind == FaultKind::CrashSilent {
            return;
        }
        let is_libos2 = self.config.chip.traits().loader == Loader::Pio;
        let seconds = (self.wall_time() / 1_000_000_000) as u32;
        let mut report = crashcat::report(is_libos2, containment, seconds);
        let flaw = (fault.kind == FaultKind::CrashCorrupt).then(|| fault.or(0));
        match flaw {
            Some(0) => report[0] ^= 0xff,
            // Corrupt the size of the second packet.
            Some(1) => put(&mut report, 66, &[0xf1, 0xff]),
            _ => {}
        }
        self.queue_report(&report);
        if let Some(flaw) = flaw {
            self.corrupt_wayfinder(flaw);
        }
    }

    /// Creates the queue and writes the wayfinder, as the first crash after a boot does.
    fn open_crash_queue(&mut self) -> CrashQueue {
        let choice = |kind| self.faults.held(kind).and_then(|fault| fault.argument);
        let provided = self.hw.session.crash_buffer;
        let (aperture, address, size) = match (choice(FaultKind::CrashQueue), provided) {
            (None | Some(SYSMEM), Some((address, size))) => (SYSMEM, address, size.min(0x4000)),
            (None | Some(SYSMEM | EMEM), _) => (EMEM, 0x800, 0x400),
            (Some(DMEM), _) => (DMEM, 0xf400, 0x400),
            (Some(other), _) => (other & 7, self.plan().non_wpr_heap + 0x1_0400, 0x400),
        };
        let group = choice(FaultKind::CrashScratch).map_or(4, |group| group.clamp(1, 5));
        let queue = CrashQueue {
            aperture,
            address,
            size,
            group,
            put: 0,
            get: 0,
            waiting: group == MAILBOXES,
        };
        let (unit, count) = match size % 0x1000 {
            0 => (2, size >> 12),
            _ => (1, size >> 10),
        };
        let (falcon, first) = (&mut self.hw.gsp, queue.registers().0);
        falcon.set(
            first,
            address as u32 | (count - 1) << 6 | unit << 3 | aperture,
        );
        falcon.set(first + 4, (address >> 32) as u32);
        falcon.set(DEBUG_INFO, group << 20 | MARK);
        queue
    }

    fn queue_report(&mut self, report: &[u8]) {
        self.settle_clear();
        let mut queue = match self.hw.session.crash_queue {
            Some(queue) => queue,
            None => self.open_crash_queue(),
        };
        if queue.unread() + (report.len() as u32) < queue.size {
            for quad in report.chunks(8) {
                let at = queue.address + u64::from(queue.put);
                match queue.aperture {
                    SYSMEM if self.memory.bus_master() => {
                        let verdict = self.memory.write("the crash queue", at, quad);
                        self.record_complaint(verdict);
                    }
                    VRAM => {
                        self.cells.store(at, quad.word(0));
                        self.cells.store(at + 4, quad.word(4));
                    }
                    DMEM => put(&mut self.hw.gsp.dmem, at as usize, quad),
                    EMEM => put(&mut self.hw.gsp.emem, at as usize, quad),
                    _ => {}
                }
                queue.put = (queue.put + 8) % queue.size;
            }
            self.report.crash_reports += 1;
        }
        self.hw.session.crash_queue = Some(queue);
        self.announce_reports();
    }

    pub(super) fn is_in_crash_queue(&self, address: u64) -> bool {
        self.hw.session.crash_queue.is_some_and(|queue| {
            queue.aperture == VRAM && address.wrapping_sub(queue.address) < queue.size.into()
        })
    }

    pub(super) fn announce_reports(&mut self) {
        if let Some(queue) = self.hw.session.crash_queue.filter(|queue| !queue.waiting) {
            self.hw.gsp.set(queue.registers().1, queue.put);
            self.hw.gsp.irq_status |= IRQ_HALT;
        }
    }

    fn corrupt_wayfinder(&mut self, flaw: u32) {
        let Some(queue) = self.hw.session.crash_queue else {
            return;
        };
        let (falcon, (first, put)) = (&mut self.hw.gsp, queue.registers());
        let mut lead_to = |aperture: u32, address: u64| {
            falcon.set(first, address as u32 | 2 << 3 | aperture);
            falcon.set(first + 4, (address >> 32) as u32);
        };
        match flaw {
            0 | 1 => {}
            2 => falcon.set(put, queue.size + 8),
            3 => falcon.set(DEBUG_INFO, 6 << 20 | MARK),
            4 => lead_to(SYSMEM, 0x10_0000),
            _ => lead_to(EMEM, 0xfc00),
        }
    }

    /// Checks the driver's side of the crash queue protocol when the driver writes a GSP register.
    pub(super) fn watch_crash_queue(&mut self, register: u32, value: u32) {
        let Some(queue) = &mut self.hw.session.crash_queue else {
            return;
        };
        if queue.waiting && register == DEBUG_INFO && value >> 20 & 7 == 0 {
            queue.waiting = false;
            if self.hw.gsp.mailboxes() != 0 {
                self.complain("the mailboxes that pointed to the crash queue were released without being cleared".into());
            }
            self.schedule(Duration::from_millis(2), Task::CrashReports);
        } else if !queue.waiting && register == queue.registers().1 + 4 {
            let (size, taken) = (queue.size, value.wrapping_add(queue.size - queue.get));
            if value < size && value % 8 == 0 && taken % size <= queue.unread() {
                queue.get = value;
            } else {
                self.complain(format!(
                    "the crash queue's get pointer was set to {value:#x}, outside its reports"
                ));
            }
        }
    }

    pub(super) fn is_blackwell(&self) -> bool {
        matches!(self.config.chip.family(), Family::Gb10x | Family::Gb20x)
    }

    pub(super) fn fatal_error(&mut self, fault: Fault) {
        if self.is_blackwell() {
            self.stop_firmware(Phase::Halted);
            self.hw.gsp.set(FAULT_SOURCES, fault.or(FAULT_IN_CORE));
            self.hw.gsp.irq_status |= IRQ_FATAL;
        }
    }

    pub(super) fn ecc_error(&mut self, fault: Fault) {
        if self.config.chip.family() != Family::Gb10x {
            return;
        }
        let (falcon, status) = (&mut self.hw.gsp, fault.or(ECC_IN_EMEM));
        falcon.set(ECC_STATUS, status);
        falcon.set(ECC_INTERRUPT, 2);
        falcon.irq_status |= IRQ_ECC;
        self.hw.session.may_abandon_command = true;
        // An ECC error in any memory except EMEM is also a fatal error.
        if status != ECC_IN_EMEM {
            self.fatal_error(FaultKind::GspFatal.into());
        }
    }

    /// Returns whether this is one of the GSP's error registers, which only Blackwell has.
    pub(super) fn is_error_register(&self, register: u32) -> bool {
        match register {
            FAULT_SOURCES => self.is_blackwell(),
            ECC_STATUS | ECC_INTERRUPT => self.config.chip.family() == Family::Gb10x,
            _ => false,
        }
    }

    pub(super) fn write_error_register(&mut self, register: u32, value: u32) -> Option<()> {
        (register == ECC_STATUS).then_some(())?;
        let falcon = &mut self.hw.gsp;
        let left = match value >> 31 {
            0 => falcon.get(ECC_STATUS) & !value,
            _ => 0,
        };
        falcon.set(ECC_STATUS, left);
        if left == 0 {
            falcon.set(ECC_INTERRUPT, 0);
            falcon.irq_status &= !IRQ_ECC;
        }
        Some(())
    }

    /// Makes the RISC-V core inactive for a while. Commands wait until the core is back.
    pub(super) fn leave_core(&mut self, time: Duration) {
        self.hw.gsp.core_inactive = true;
        self.schedule(time, Task::CoreBack);
    }

    pub(super) fn return_to_core(&mut self) {
        self.hw.gsp.core_inactive = false;
        match self.hw.session.phase {
            Phase::Starting => self.finish_init(),
            _ if self.memory.bus_master() => self.read_commands(),
            _ => {}
        }
    }
}
