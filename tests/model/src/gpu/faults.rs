// SPDX-License-Identifier: GPL-2.0

//! Triggers faults and applies their effects. A fault of a single boot step is handled in that
//! step's own code instead.

use std::time::Duration;

use super::{
    events,
    gsp::{Phase, LOCKDOWN_NOTICE},
    power::Link,
    rpc::{Mark, Outgoing, CONTINUATION},
    Gpu, Task, Wpr2,
};
use crate::{
    bytes::{put, Fields},
    falcon::IRQ_MESSAGE,
    queue::{self, Damage, Record, MAX_PAYLOAD},
    Fault, FaultKind, Moment,
};

/// The faults that are pending or in force.
pub(super) struct FaultSet {
    faults: Vec<Fault>,
    pub struck: Vec<Fault>,
}

impl FaultSet {
    pub fn new(faults: &[Fault]) -> Self {
        Self {
            faults: faults.to_vec(),
            struck: Vec::new(),
        }
    }

    pub fn held(&self, kind: FaultKind) -> Option<Fault> {
        self.faults
            .iter()
            .rfind(|fault| fault.kind == kind)
            .copied()
    }

    fn strike_all(&mut self, due: impl Fn(&Fault) -> bool) -> Vec<Fault> {
        let struck: Vec<_> = self.faults.iter().copied().filter(&due).collect();
        self.faults.retain(|fault| fault.always || !due(fault));
        self.struck.extend(&struck);
        struck
    }

    /// Triggers one fault of this kind, if there is one. A fault that is set twice fails two
    /// attempts.
    pub fn strike(&mut self, kind: FaultKind) -> Option<Fault> {
        let index = self.faults.iter().position(|fault| fault.kind == kind)?;
        let fault = self.faults[index];
        if !fault.always {
            self.faults.remove(index);
        }
        self.struck.push(fault);
        Some(fault)
    }

    /// Uses up one strike of a fault whose argument says how often it strikes.
    pub fn count_down(&mut self, kind: FaultKind, default: u32) {
        let fault = self.strike(kind).filter(|fault| !fault.always);
        if let Some(fault) = fault.filter(|fault| fault.or(default) > 1) {
            let argument = Some(fault.or(default) - 1);
            self.faults.push(Fault { argument, ..fault });
        }
    }
}

impl Gpu {
    pub fn inject(&mut self, fault: Fault) {
        // The new fault must not affect a clear that has already finished.
        self.settle_clear();
        let is_up = self.hw.session.phase == Phase::Running
            || matches!(
                fault.kind,
                FaultKind::OffBus | FaultKind::LinkFrozen | FaultKind::SecFault
            );
        let at_once = fault.kind.moment() == Moment::Now && fault.command.is_none() && is_up;
        if at_once {
            self.faults.struck.push(fault);
            self.apply_fault(fault);
        }
        if !at_once || fault.always {
            self.faults.faults.push(fault);
        }
        self.apply_immediate_faults();
    }

    pub fn clear_faults(&mut self) {
        self.settle_clear();
        self.window_blind = false;
        self.faults.faults.clear();
        self.rm.clear_faults();
        self.hw.session.stream = None;
        self.hw
            .tasks
            .retain(|(_, task)| !matches!(task, Task::Storm(_)));
        if self.hw.session.looks_full {
            self.end_ring_full();
        }
        let was_lost = self.is_gone() || self.sec_fault.is_some();
        self.link = Link::Up;
        if was_lost {
            self.power_cycle();
            self.reset_config();
        }
    }

    /// Applies the faults that need no action by the driver, such as a GSP that an earlier kernel
    /// left running.
    pub(super) fn apply_immediate_faults(&mut self) {
        // Hand the board's faults over to RM.
        self.faults.faults.retain(|&fault| {
            let FaultKind::Board(kind) = fault.kind else {
                return true;
            };
            self.rm.inject(kind, fault);
            self.faults.struck.push(fault);
            false
        });
        let at_once =
            |fault: &Fault| fault.kind == FaultKind::PowerLoss && fault.argument == Some(1);
        if !self.faults.strike_all(at_once).is_empty() {
            self.power_cycle();
        }
        if self.faults.strike(FaultKind::TenantData).is_some() {
            self.plant_tenant_data();
        }
        if self.faults.strike(FaultKind::Wpr2Up).is_some() {
            self.stop_firmware(Phase::Stale);
            self.hw.session.queue = Default::default();
            self.hw.session.logs.clear();
            (self.hw.wpr2, self.hw.sb_run, self.hw.fsp.released) = (Wpr2::Firmware, false, true);
            self.hw.gsp.start_riscv();
            // kexec turns bus mastering off.
            self.pci.clear_bus_master();
            self.memory.set_bus_master(false);
        }
    }

    /// Triggers `off-bus-in-boot` at the first register access after its milestone.
    pub(super) fn strike_at_access(&mut self) {
        let passed = self.report.steps.len();
        let due =
            |fault: &Fault| fault.kind == FaultKind::OffBusInBoot && passed >= fault.or(1) as usize;
        if !self.is_gone() && !self.faults.strike_all(due).is_empty() {
            self.apply_fault(FaultKind::OffBus.into());
        }
    }

    /// Triggers the faults that wait for this command, and returns those that affect its reply.
    pub(super) fn strike_at_command(
        &mut self,
        function: u32,
        control: Option<u32>,
        is_call: bool,
    ) -> Vec<Fault> {
        let mut struck = self.faults.strike_all(|fault| match fault.command {
            Some(command) => command == function || Some(command) == control,
            None => is_call && matches!(fault.kind.moment(), Moment::Call | Moment::Now),
        });
        for &fault in &struck {
            if self.hw.session.phase.is_working() {
                self.apply_fault(fault);
            }
        }
        struck.retain(|fault| fault.kind.moment() == Moment::Call);
        struck
    }

    pub(super) fn apply_fault(&mut self, fault: Fault) {
        if self.post_events(fault).is_some() {
            return;
        }
        let (session, memory) = (&mut self.hw.session, &self.memory);
        // With bus mastering off a pointer cannot be written. That is not the driver's mistake, so
        // such errors are ignored below.
        let mut break_pointer = false;
        match fault.kind {
            FaultKind::Hang => self.stop_firmware(Phase::Hung),
            FaultKind::Halt | FaultKind::HaltInBoot => self.halt(fault.or(0xdead)),
            FaultKind::Crash
            | FaultKind::CrashContained
            | FaultKind::CrashSilent
            | FaultKind::CrashCorrupt
            | FaultKind::CrashInBoot => self.crash(fault),
            FaultKind::EccCrash => {
                self.count_ecc_errors(fault.or(1));
                self.crash(fault)
            }
            FaultKind::SecFault => self.security_fault(fault),
            FaultKind::CoreAway => self.leave_core(fault.millis(3000)),
            FaultKind::CoreAwayInBoot => self.leave_core(fault.millis(30)),
            FaultKind::GspFatal => self.fatal_error(fault),
            FaultKind::GspEcc => self.ecc_error(fault),
            FaultKind::OffBus => self.cut_link(Link::OffBus),
            FaultKind::LinkFrozen => self.freeze_link(fault.millis(0)),
            FaultKind::BadWritePointer => {
                let _ = session.queue.show_write_pointer(fault.or(63), memory);
                break_pointer = true;
            }
            FaultKind::BadReadPointer => {
                let _ = session.queue.show_read_pointer(fault.or(63), memory);
                break_pointer = true;
            }
            FaultKind::RingFull => {
                session.looks_full = session.queue.look_full(memory).is_ok();
                session.may_abandon_command = true;
                if fault.argument.is_some() {
                    self.schedule(fault.millis(0), Task::EndRingFull);
                }
            }
            FaultKind::EventStream => {
                session.stream = Some(fault);
                session.may_abandon_command |= fault.argument == Some(1);
            }
            FaultKind::Lockdown => {
                let mark = Mark::Lockdown(fault.millis(100));
                session.outbox.push_back(Outgoing {
                    mark,
                    ..Outgoing::event(LOCKDOWN_NOTICE, vec![1])
                });
            }
            FaultKind::InterruptStorm => self.storm(self.now() + fault.millis(2000)),
            _ => session.may_abandon_command = true,
        }
        if break_pointer {
            self.stop_firmware(Phase::Hung);
            self.hw.gsp.irq_status |= IRQ_MESSAGE;
        }
    }

    /// Splits a reply into records, and corrupts or delays them as the faults ask.
    pub(super) fn shape_reply(
        &self,
        mut reply: Record,
        marks: (Mark, Mark),
        faults: &[Fault],
        delay: &mut Duration,
    ) -> Vec<Outgoing> {
        let mut damage = None;
        for &fault in faults {
            match fault.kind {
                FaultKind::LateReply => *delay = fault.millis(15_000),
                FaultKind::RpcError => reply.result = fault.or(0xff10_0001),
                FaultKind::ShortReply => reply.payload.truncate(fault.or(8) as usize),
                FaultKind::LongReply => {
                    reply
                        .payload
                        .extend(vec![0xa5; MAX_PAYLOAD.min(fault.or(64) as usize)])
                }
                FaultKind::WrongReply => {
                    let at = 4 * fault.or(2) as usize;
                    let other = reply.payload.word(at) ^ 0x100;
                    if reply.payload.part(at, 4).is_some() {
                        put(&mut reply.payload, at, &other.to_le_bytes());
                    }
                }
                FaultKind::WrongFunction => reply.function = fault.or(1),
                FaultKind::BadChecksum => damage = Some(Damage::Checksum),
                FaultKind::BadLength => {
                    damage = Some(Damage::Set(queue::LENGTH, fault.or(0x2_0000)))
                }
                FaultKind::BadSlots => damage = Some(Damage::Set(queue::SLOT_COUNT, fault.or(0))),
                FaultKind::BadSequence => damage = Some(Damage::Add(queue::SEQ_NUM, fault.or(5))),
                FaultKind::BadSignature => damage = Some(Damage::Add(queue::SIGNATURE, 1)),
                _ => {}
            }
        }
        let has = |kind| faults.iter().any(|fault| fault.kind == kind);
        let count = reply.payload.len().div_ceil(MAX_PAYLOAD).max(1);
        let mut messages = Vec::new();
        for index in 0..count - usize::from(has(FaultKind::MissingRecord) && count > 1) {
            if self.faults.held(FaultKind::EventsBetween).is_some() {
                messages.extend(events::routine());
            }
            let payload = reply
                .payload
                .chunks(MAX_PAYLOAD)
                .nth(index)
                .unwrap_or_default()
                .to_vec();
            let function = if index == 0 {
                reply.function
            } else {
                CONTINUATION
            };
            let mark = if index + 1 == count { marks.1 } else { marks.0 };
            messages.push(Outgoing {
                record: Record {
                    function,
                    payload,
                    ..reply
                },
                damage: damage.take(),
                mark,
            });
        }
        if has(FaultKind::DoubleReply) {
            let again: Vec<_> = messages
                .iter()
                .map(|message| Outgoing {
                    mark: Mark::None,
                    ..message.clone()
                })
                .collect();
            messages.extend(again);
        }
        messages
    }

    /// Returns the next message for the status ring.
    pub(super) fn next_message(&mut self) -> Option<Outgoing> {
        let session = &mut self.hw.session;
        let Some(stream) = session.stream else {
            return session.outbox.pop_front();
        };
        let queued = session
            .outbox
            .pop_front()
            .filter(|_| stream.argument != Some(1));
        queued.or_else(|| events::routine().into_iter().next_back())
    }

    pub(super) fn storm(&mut self, until: Duration) {
        self.hw.gsp.irq_status |= IRQ_MESSAGE;
        if self.now() < until {
            self.schedule(Duration::from_micros(50), Task::Storm(until));
        }
    }

    /// Starts the lockdown, once the driver has read the notice that announces it.
    pub(super) fn begin_lockdown(&mut self, time: Duration) {
        self.hw.session.lockdown = Some(0);
        self.hw.gsp.irq_status = 0;
        self.schedule(time, Task::EndLockdown);
    }

    pub(super) fn end_lockdown(&mut self) {
        self.hw.session.lockdown = None;
        self.hw
            .session
            .outbox
            .push_back(Outgoing::event(LOCKDOWN_NOTICE, vec![0]));
    }

    pub(super) fn end_ring_full(&mut self) {
        let session = &mut self.hw.session;
        session.looks_full = false;
        if session.phase.is_working()
            && session
                .queue
                .show_read_pointer(session.queue.command_slot, &self.memory)
                .is_ok()
        {
            self.read_commands();
        }
    }
}
