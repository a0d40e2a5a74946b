// SPDX-License-Identifier: GPL-2.0

//! Receives the driver's commands and sends the replies, checking their order and continuation
//! records.

use std::time::Duration;

use super::{events, gsp::Phase, Gpu, Task, REPLY_TIME, UNLOAD_TIME};
use crate::{
    bytes::Fields,
    error::{demand, expect, CheckResult},
    falcon::IRQ_MESSAGE,
    handover,
    queue::{Damage, Record, MAX_PAYLOAD},
    rm::Answer,
    Fault, FaultKind, Rpc, Step,
};

const GUEST_INFO: u32 = 1;
const FREE: u32 = 10;
const UNLOAD: u32 = 47;
const STATIC_INFO: u32 = 65;
const UPDATE_BAR_PDE: u32 = 70;
pub(super) const CONTINUATION: u32 = 71;
const SYSTEM_INFO: u32 = 72;
const REGISTRY: u32 = 73;
const CONTROL: u32 = 76;
const ALLOC: u32 = 103;
const ECC_ACK: u32 = 202;
/// The largest command that is accepted, which is more than any of the firmware's structures needs.
const MAX_COMMAND: usize = 2 << 20;

/// Says what the model must record or do when a message is posted or read. A number identifies an
/// RPC in the report.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Mark {
    None,
    /// The first record of a reply that has several records.
    Begins(usize),
    Ends(usize),
    StaticInfo(usize),
    Unload(usize),
    Lockdown(Duration),
}

#[derive(Clone)]
pub(super) struct Outgoing {
    pub record: Record,
    pub damage: Option<Damage>,
    pub mark: Mark,
}

impl Outgoing {
    pub fn event(function: u32, payload: Vec<u8>) -> Self {
        Self {
            record: Record {
                function,
                payload,
                ..Record::default()
            },
            damage: None,
            mark: Mark::None,
        }
    }
}

pub(super) struct Command {
    record: Record,
    size: usize,
    number: usize,
    /// The faults that will affect the command's reply.
    faults: Vec<Fault>,
}

impl Gpu {
    fn rpc(&mut self, number: usize) -> Option<&mut Rpc> {
        self.report
            .rpcs
            .get_mut(number.checked_sub(self.forgotten_rpcs)?)
    }

    /// Records a complaint about the protocol, if there is one, and then hangs the firmware.
    fn hang_on_complaint(&mut self, verdict: CheckResult) {
        if self.record_complaint(verdict).is_none() {
            self.stop_firmware(Phase::Hung);
        }
    }

    pub(super) fn doorbell(&mut self) {
        if self.replay_mode.is_none() {
            self.pump();
            self.read_commands();
        }
    }

    pub(super) fn read_commands(&mut self) {
        let verdict = self.try_read_commands();
        self.hang_on_complaint(verdict);
    }

    fn try_read_commands(&mut self) -> CheckResult {
        loop {
            let now = self.now();
            let session = &mut self.hw.session;
            if !matches!(
                session.phase,
                Phase::Early | Phase::Starting | Phase::Running
            ) || session.looks_full
                || self.hw.gsp.core_inactive
            {
                return Ok(());
            }
            if session.held.is_some() {
                // NVIDIA's driver acknowledges an ECC error even while it waits for a reply.
                let allowed = session.acks_due;
                if !session.may_abandon_command
                    && u64::from(session.queue.unread(&self.memory)?) > allowed
                {
                    self.complain(
                        "a second command was sent while the first was unanswered".into(),
                    );
                }
                return Ok(());
            }
            let slot = session.queue.command_slot;
            let Some(record) = session.queue.receive(&self.memory)? else {
                return Ok(());
            };
            let command = match session.partial.take() {
                Some(command) => Self::continue_command(command, record)?,
                None => self.begin_command(record, slot, now)?,
            };
            if !self.hw.session.phase.is_working() {
                return Ok(());
            }
            match command.record.payload.len() < command.size {
                true => self.hw.session.partial = Some(command),
                false => self.execute(command, now)?,
            }
        }
    }

    fn begin_command(
        &mut self,
        record: Record,
        slot: u32,
        doorbell: Duration,
    ) -> CheckResult<Command> {
        let (function, payload) = (record.function, &record.payload);
        demand!(
            function != CONTINUATION,
            "a continuation record came with no command to continue"
        );
        // No header holds the total size, so compute it from the size of the parameters.
        let size = match function {
            CONTROL if payload.len() == MAX_PAYLOAD => 24 + payload.size(16),
            ALLOC if payload.len() == MAX_PAYLOAD => 32 + payload.size(20),
            _ => payload.len(),
        };
        demand!(
            size <= MAX_COMMAND,
            "command {function} claims to have {size} bytes, which is too large"
        );
        let control = (function == CONTROL).then(|| payload.word(8));
        let number = self.forgotten_rpcs + self.report.rpcs.len();
        self.report.rpcs.push(Rpc {
            function,
            control,
            size,
            slot,
            doorbell,
            ..Rpc::default()
        });

        let is_call = matches!(function, CONTROL | ALLOC | FREE)
            && Some(payload.word(0)) != self.hw.session.internal_client;
        let faults = self.strike_at_command(function, control, is_call);
        Ok(Command {
            record,
            size,
            number,
            faults,
        })
    }

    fn continue_command(mut command: Command, record: Record) -> CheckResult<Command> {
        let (function, missing) = (
            command.record.function,
            command.size - command.record.payload.len(),
        );
        demand!(
            record.function == CONTINUATION,
            "command {} came while {missing} bytes of command {function} were still missing",
            record.function
        );
        expect(
            "the size of a continuation record",
            record.payload.len(),
            missing.min(MAX_PAYLOAD),
        )?;
        command.record.payload.extend(record.payload);
        Ok(command)
    }

    fn execute(&mut self, command: Command, arrival: Duration) -> CheckResult {
        let (function, payload) = (command.record.function, &command.record.payload);
        let session = &mut self.hw.session;
        match (function, session.phase, session.has_system_info) {
            (SYSTEM_INFO, Phase::Early, false) => {
                session.has_system_info = true;
                handover::check_system_info(payload, &self.pci, self.config.chip.traits().mirror)?;
                if !self.config.passed_through {
                    handover::check_bars(payload, &self.pci)?;
                }
                if let Some(platform) = self.config.platform {
                    handover::check_platform(payload, platform)?;
                }
                session.notify_page = handover::notify_page(payload, &self.memory)?;
                self.report.extras.notify_page = session.notify_page.is_some();
                self.report.extras.system_info.clone_from(payload);
            }
            (REGISTRY, Phase::Early, true) => {
                handover::check_registry(payload)?;
                self.rm.read_registry(payload);
                self.configured();
            }
            (UNLOAD, ..) => {
                demand!(
                    payload[..] == [0; 8],
                    "the unload command must be 8 zero bytes, since the model cannot save state for a resume"
                );
                self.unload(command.number, &command.faults);
            }
            (_, Phase::Early, _) => {
                return Err(format!(
                "command {function} came too early: the first commands must be the system info and then the registry"
            ))
            }
            (_, Phase::Starting, _) => {
                return Err(format!("command {function} was sent before INIT_DONE"))
            }
            (SYSTEM_INFO | REGISTRY, ..) => {
                return Err(format!("command {function} was sent after the boot"))
            }
            (ECC_ACK, ..) => self.take_ack(payload)?,
            (GUEST_INFO, ..) => {
                handover::check_guest_info(payload)?;
                self.report.extras.guest_info = true;
                self.answer(command, arrival)
            }
            _ => self.answer(command, arrival),
        }
        Ok(())
    }

    fn unload(&mut self, number: usize, faults: &[Fault]) {
        self.record_step(Step::UnloadAsked);
        if self.faults.strike(FaultKind::UnloadUnanswered).is_some() {
            return self.stop_firmware(Phase::Hung);
        }
        // A real GPU's reply to this command carried sequence 0.
        let reply = Outgoing::event(UNLOAD, Vec::new()).record;
        let (marks, mut delay) = (
            (Mark::None, Mark::Unload(number)),
            self.profile_delay(UNLOAD_TIME),
        );
        let reply = self.shape_reply(reply, marks, faults, &mut delay);
        self.hw
            .tasks
            .retain(|(_, task)| !matches!(task, Task::Sequencer | Task::InitDone));
        self.hw.session.phase = Phase::Unloading;
        self.hw.session.held = Some(events::routine().into_iter().chain(reply).collect());
        self.schedule(delay, Task::Reply);
    }

    /// Returns RM's answer to a command, and the time that its work in VRAM takes.
    fn call_rm(&mut self, function: u32, payload: &[u8]) -> (Answer, Duration) {
        self.bar1.has_page_tables |= function == UPDATE_BAR_PDE;
        *self.rm.memory_system() = self.memory_system();
        let answer = self.rm.call(function, payload, &*self.memory);
        if self.rm.memory_system().evicted {
            self.check_bar1();
            self.cells.write_back();
        }
        let fill = self.rm.memory_system().fill.take();
        (answer, fill.map_or(Duration::ZERO, |fill| self.fill(fill)))
    }

    fn answer(
        &mut self,
        Command {
            record,
            size,
            number,
            faults,
        }: Command,
        arrival: Duration,
    ) {
        let (mut answer, work_time) = match record.function {
            GUEST_INFO => {
                let payload = record.payload;
                (Answer { result: 0, payload }, Duration::ZERO)
            }
            function => self.call_rm(function, &record.payload),
        };
        self.rm_tick();
        if size > MAX_PAYLOAD {
            // NVIDIA's driver expects a reply with as many records as its command had.
            answer.payload.resize(size, 0);
        }
        let profile = if self.config.reply_latency.is_some() {
            Duration::ZERO
        } else {
            self.profile_delay(REPLY_TIME)
        };
        let mut delay = self.config.reply_latency.unwrap_or(profile) + work_time;
        let mut mark = Mark::Ends(number);
        if record.function == STATIC_INFO {
            self.check_os_version();
            if self.hw.fsp.has_answer() {
                self.complain("the FSP's answer was never read from its queue".into());
            }
            self.hw.session.internal_client = Some(answer.payload.word(1600));
            self.report.floor = self.report.delays + delay - profile;
            mark = Mark::StaticInfo(number);
        }
        let echo = self.config.echo_sequence && self.faults.held(FaultKind::SequenceZero).is_none();
        let sequence = if echo { record.sequence } else { 0 };
        let reply = Record {
            function: record.function,
            result: answer.result,
            sequence,
            payload: answer.payload,
        };
        let marks = (Mark::Begins(number), mark);
        self.hw.session.held = Some(self.shape_reply(reply, marks, &faults, &mut delay));
        self.hw.tasks.push((arrival + delay, Task::Reply));
    }

    pub(super) fn release_reply(&mut self) {
        let session = &mut self.hw.session;
        session
            .outbox
            .extend(session.held.take().into_iter().flatten());
        // A command that arrived in the meantime has already rung its doorbell, so read it now. It
        // is an acknowledgement, or the next command of a driver that gave up on this one.
        let waiting =
            (session.may_abandon_command || session.acks_due > 0) && self.memory.bus_master();
        self.pump();
        if waiting {
            self.read_commands();
        }
    }

    /// Notes which messages the driver has read, and posts more while the status ring has room.
    pub(super) fn pump(&mut self) {
        let session = &self.hw.session;
        // With bus mastering off, the firmware's events cannot reach the driver.
        if !self.memory.bus_master()
            || self.poll_interval().is_none() && session.unread_messages.is_empty()
        {
            return;
        }
        if session.phase.is_working() {
            let verdict = self.note_taken().and_then(|()| self.post());
            self.hang_on_complaint(verdict);
        } else {
            // The driver may have freed the rings by now.
            self.hw.session.unread_messages.clear();
        }
    }

    fn note_taken(&mut self) -> CheckResult {
        let session = &mut self.hw.session;
        session.queue.follow_host(&self.memory)?;
        let count = session
            .unread_messages
            .partition_point(|(end, _)| *end <= session.queue.freed);
        for (_, mark) in session.unread_messages.drain(..count).collect::<Vec<_>>() {
            let now = self.now();
            if let Mark::Ends(number) | Mark::StaticInfo(number) = mark {
                self.rpc(number)
                    .into_iter()
                    .for_each(|rpc| rpc.taken = Some(now));
            }
            match mark {
                Mark::StaticInfo(_) => self.record_step(Step::StaticInfoTaken),
                Mark::Lockdown(time) => self.begin_lockdown(time),
                _ => {}
            }
        }
        Ok(())
    }

    fn post(&mut self) -> CheckResult {
        while let Some(message) = self.next_message() {
            let (now, session) = (self.now(), &mut self.hw.session);
            let slot = session.queue.status_slot();
            if !session
                .queue
                .send(&message.record, message.damage, &self.memory)?
            {
                session.outbox.push_front(message);
                break;
            }
            if session.lockdown.is_none() {
                self.hw.gsp.irq_status |= IRQ_MESSAGE;
            }
            self.report.events += u64::from(message.record.function > 0x1000);
            if !matches!(message.mark, Mark::None | Mark::Begins(_)) {
                session
                    .unread_messages
                    .push_back((session.queue.filled, message.mark));
            }
            if let Mark::Begins(number)
            | Mark::Ends(number)
            | Mark::StaticInfo(number)
            | Mark::Unload(number) = message.mark
            {
                if let Some(rpc) = self.rpc(number) {
                    rpc.reply_slot.get_or_insert(slot);
                    rpc.posted = (message.mark != Mark::Begins(number)).then_some(now);
                }
            }
            match message.mark {
                Mark::StaticInfo(_) => self.record_step(Step::StaticInfoAnswered),
                Mark::Unload(_) => self.unloaded(),
                _ => {}
            }
        }
        Ok(())
    }

    /// Returns how often to poll the driver's read pointer, since no doorbell announces its
    /// changes.
    pub(super) fn poll_interval(&self) -> Option<Duration> {
        let session = &self.hw.session;
        let urgent = |(_, mark): &(u64, Mark)| !matches!(mark, Mark::Ends(_));
        if !session.phase.is_working() || !self.memory.bus_master() || self.replay_mode.is_some() {
            None
        } else if self.config.watch_replies && !session.unread_messages.is_empty() {
            Some(Duration::from_micros(15))
        } else if !session.outbox.is_empty()
            || session.stream.is_some()
            || session.unread_messages.iter().any(urgent)
        {
            Some(Duration::from_micros(150))
        } else {
            None
        }
    }
}
