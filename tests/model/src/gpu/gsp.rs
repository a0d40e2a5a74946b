// SPDX-License-Identifier: GPL-2.0

//! The life cycle of the GSP firmware, from its load to its unload.

use std::{collections::VecDeque, time::Duration};

use super::{
    crash::CrashQueue,
    events,
    rpc::{Command, Mark, Outgoing},
    Gpu, Task, Wpr2, INIT_TIME, REJECTED,
};
use crate::{
    bytes::{digest, Fields, MIB},
    error::CheckResult,
    falcon::{Riscv, MAILBOX0},
    handover::{self, Log},
    queue::Queue,
    rm::Carveout,
    sequencer::{self, Run, SUSPENDED},
    Extras, Fault, FaultKind, GspState, Layout, Loader, Step,
};

const INIT_DONE: u32 = 0x1001;
const RUN_SEQUENCER: u32 = 0x1002;
pub(super) const LOCKDOWN_NOTICE: u32 = 0x101c;

#[derive(Clone, Copy, Default, PartialEq)]
pub(super) enum Phase {
    #[default]
    Off,
    /// The firmware waits for the system info and the registry.
    Early,
    Starting,
    /// The firmware is suspended while the driver runs the sequencer program.
    Sequencing,
    Running,
    Unloading,
    Unloaded,
    Hung,
    Halted,
    Stale,
}

impl Phase {
    pub fn state(self) -> GspState {
        match self {
            Self::Off => GspState::Off,
            Self::Early | Self::Starting | Self::Sequencing => GspState::Booting,
            Self::Running | Self::Unloading => GspState::Running,
            Self::Unloaded => GspState::Unloaded,
            Self::Hung => GspState::Hung,
            Self::Halted => GspState::Halted,
            Self::Stale => GspState::Stale,
        }
    }

    /// Returns whether a real GSP in this phase could write to system memory.
    pub fn may_write(self) -> bool {
        !matches!(
            self,
            Self::Off | Self::Sequencing | Self::Unloaded | Self::Halted
        )
    }

    pub fn is_working(self) -> bool {
        matches!(self.state(), GspState::Booting | GspState::Running)
    }
}

/// A load by Booter or the FMC. It finishes once its time has passed and the image has been
/// checked.
pub(super) struct Load {
    libos: u64,
    crash_buffer: Option<(u64, u32)>,
    time_over: bool,
    accepted: Option<bool>,
}

/// The state of one run of the firmware.
#[derive(Default)]
pub(super) struct Session {
    pub phase: Phase,
    pub libos: u64,
    pub logs: Vec<Log>,
    pub queue: Queue,
    /// The address and size of the system memory that the driver provides for crash reports.
    pub crash_buffer: Option<(u64, u32)>,
    pub crash_queue: Option<CrashQueue>,
    pub notify_page: Option<u64>,
    pub run: Run,
    pub os_version: Option<u32>,
    pub has_system_info: bool,
    pub internal_client: Option<u32>,
    /// A command whose continuation records are still to come.
    pub partial: Option<Command>,
    /// A reply that is waiting for its delay to pass.
    pub held: Option<Vec<Outgoing>>,
    pub outbox: VecDeque<Outgoing>,
    /// The messages that the driver has not read yet, each with the total of filled slots at its
    /// end.
    pub unread_messages: VecDeque<(u64, Mark)>,
    /// Whether a fault has struck that gives the driver a reason to abandon a command.
    pub may_abandon_command: bool,
    /// The number of ECC errors that the driver has yet to acknowledge.
    pub acks_due: u64,
    pub looks_full: bool,
    pub stream: Option<Fault>,
    /// During a lockdown, the number of the driver's accesses to the interrupt registers.
    pub lockdown: Option<u32>,
}

impl Gpu {
    pub(super) fn begin_load(&mut self, meta: u64, libos: u64) -> CheckResult {
        let meta = self.memory.read("the WPR meta", meta, 256)?;
        if self.replay_mode.is_some() {
            self.hw.load = Some(Load {
                libos,
                crash_buffer: None,
                time_over: false,
                accepted: Some(true),
            });
            return Ok(());
        }
        if !self.config.chip.traits().has_frts {
            self.choose_margin(meta.quad(168));
        }
        let (layout, check) =
            handover::check_meta(&meta, &self.plan(), &self.firmware, &self.memory)?;
        self.check_scrubbed()?;
        let boost = handover::check_flags(&meta, self.hw.margin, self.firmware.fmc.is_some())?;
        let crash_buffer = handover::crash_buffer(&meta, self.config.chip, &self.memory)?;
        self.report.extras = Extras {
            crash_queue: crash_buffer.is_some(),
            clock_boost: boost || self.hw.fsp.boost,
            wpr_margin: self.hw.margin,
            ..Extras::default()
        };
        let handover = &mut self.report.handover;
        handover.layout = Some(layout);
        handover.bootloader = Some(digest(&[&self.firmware.bootloader.bytes]));
        handover.signature = Some(digest(&[&self.firmware.signature]));
        self.loads += 1;
        self.image_check = Some(check);
        self.hw.load = Some(Load {
            libos,
            crash_buffer,
            time_over: false,
            accepted: None,
        });
        Ok(())
    }

    pub fn image_checked(&mut self, number: u64, verdict: CheckResult) {
        if let (Some(load), true) = (&mut self.hw.load, number == self.loads) {
            load.accepted = Some(verdict.is_ok());
            self.report.handover.image = self
                .record_complaint(verdict)
                .map(|()| self.firmware.image.digest.clone());
            self.finish_load();
        }
    }

    pub(super) fn load_time_over(&mut self) {
        if let Some(load) = &mut self.hw.load {
            load.time_over = true;
            self.finish_load();
        }
    }

    fn finish_load(&mut self) {
        if let Some(load) = self
            .hw
            .load
            .take_if(|load| load.time_over && load.accepted.is_some())
        {
            let libos = (load.accepted == Some(true)).then_some(load.libos);
            match self.firmware.fmc {
                Some(_) => self.fmc_loaded(libos),
                None => self.booter_loaded(libos),
            }
            self.hw.session.crash_buffer = load.crash_buffer;
        }
    }

    pub(super) fn start_firmware(&mut self, libos: u64) {
        self.hw.gsp.start_riscv();
        self.hw.session = Session {
            phase: Phase::Early,
            libos,
            ..Session::default()
        };
        self.record_step(Step::GspStarted);
        if self.replay_mode.is_some() {
            if self.firmware.fmc.is_some() {
                self.hw.session.phase = Phase::Running;
            }
            return;
        }
        self.report.extras.time = Duration::from_nanos(self.wall_time());
        let has_kernel_log = self.config.chip.traits().loader != Loader::Pio;
        let verdict = handover::open_libos(libos, has_kernel_log, &self.memory);
        let Some((logs, queue)) = self.record_complaint(verdict) else {
            return self.halt(REJECTED);
        };
        self.report.extras.logs = logs.iter().map(|log| log.name).collect();
        (self.hw.session.logs, self.hw.session.queue) = (logs, queue);
        self.log(0, "model: LIBOS has started\n");
        for index in 3..self.hw.session.logs.len() {
            self.log(index, "model: this log is in use\n");
        }
        // The driver may have sent its first commands while the GSP was still stopped.
        self.read_commands();
    }

    pub(super) fn check_os_version(&mut self) {
        if self.hw.session.os_version != Some(self.firmware.bootloader.app_version) {
            self.complain(
                "the bootloader's app version was not written to the GSP's OS register".into(),
            );
        }
    }

    /// Continues the boot once the system info and the registry have arrived.
    pub(super) fn configured(&mut self) {
        self.hw.session.phase = Phase::Starting;
        match self.firmware.fmc {
            Some(_) => self.schedule_real(INIT_TIME, Task::InitDone),
            None => self.schedule_real(INIT_TIME / 2, Task::Sequencer),
        }
    }

    pub(super) fn post_sequencer(&mut self) {
        let fault = sequencer::FAULTS
            .into_iter()
            .find_map(|kind| self.faults.strike(kind));
        let (run, payload) = Run::new(&self.program, fault);
        let session = &mut self.hw.session;
        session
            .outbox
            .extend([events::assertion(), Outgoing::event(RUN_SEQUENCER, payload)]);
        (session.run, session.phase) = (run, Phase::Sequencing);
        self.hw.gsp.set(MAILBOX0, SUSPENDED);
        self.record_step(Step::SequencerPosted);
    }

    pub(super) fn init_done(&mut self) {
        if let Some(fault) = self.faults.strike(FaultKind::NocatInBoot) {
            self.apply_fault(fault);
            // Post the records now, because a boot failure drops unposted messages.
            self.pump();
        }
        let kinds = [
            FaultKind::HaltInBoot,
            FaultKind::CrashInBoot,
            FaultKind::CoreAwayInBoot,
        ];
        match kinds.into_iter().find_map(|kind| self.faults.strike(kind)) {
            Some(fault) => self.apply_fault_once_seen(fault, self.now() + Duration::from_secs(1)),
            None => self.finish_init(),
        }
    }

    pub(super) fn finish_init(&mut self) {
        if self.faults.strike(FaultKind::HangInBoot).is_some() {
            return self.stop_firmware(Phase::Hung);
        }
        let mut done = Outgoing::event(INIT_DONE, Vec::new());
        done.record.result = self
            .faults
            .strike(FaultKind::InitError)
            .map_or(0, |fault| fault.or(0x62));
        if done.record.result == 0 {
            self.report.boots += 1;
            self.record_step(Step::InitDone);
        }
        let Layout {
            non_wpr_heap, frts, ..
        } = self.plan();
        let more = self.faults.held(FaultKind::RegionsMove);
        (self.rm).reserve_more(more.map(|fault| u64::from(fault.or(8)) * MIB));
        self.bind_bar1();
        self.rm.boot(Carveout { non_wpr_heap, frts });
        self.begin_scrub();
        self.log(2, "model: RM is up\n");
        let session = &mut self.hw.session;
        if self.firmware.fmc.is_some() {
            session.outbox.extend(
                [1, 0, 1, 0].map(|engaged| Outgoing::event(LOCKDOWN_NOTICE, vec![engaged])),
            );
        }
        session.outbox.extend(events::routine());
        session.outbox.push_back(done);
        session.phase = Phase::Running;
    }

    /// Lets RM update its shared data page.
    pub fn rm_tick(&mut self) {
        self.hw.tasks.retain(|(_, task)| *task != Task::RmTick);
        if self.hw.session.phase == Phase::Running && self.memory.bus_master() {
            let due = self.rm.tick(self.now(), &*self.memory);
            self.hw.tasks.extend(due.map(|due| (due, Task::RmTick)));
        }
    }

    pub(super) fn log(&mut self, index: usize, text: &str) {
        if let (Some(log), true) = (
            self.hw.session.logs.get_mut(index),
            self.memory.bus_master(),
        ) {
            let verdict = log.append(text, &self.memory);
            self.record_complaint(verdict);
        }
    }

    /// Cancels all of the firmware's work, and leaves the firmware in `phase`.
    pub(super) fn stop_firmware(&mut self, phase: Phase) {
        self.hw.gsp.core_inactive = false;
        let session = &mut self.hw.session;
        session.phase = phase;
        session.outbox.clear();
        (
            session.held,
            session.partial,
            session.stream,
            session.lockdown,
        ) = (None, None, None, None);
        self.hw
            .tasks
            .retain(|(_, task)| matches!(task, Task::Falcon(_) | Task::FspAnswer | Task::Loaded));
    }

    pub(super) fn apply_fault_once_seen(&mut self, fault: Fault, limit: Duration) {
        if !self.hw.gsp.riscv_seen && self.now() < limit {
            return self.schedule(Duration::from_millis(1), Task::OnceSeen(fault, limit));
        }
        self.apply_fault(fault);
        if self.hw.session.phase == Phase::Starting && !self.hw.gsp.core_inactive {
            self.finish_init();
        }
    }

    /// Stops the firmware, now that the reply to the unload command is in the ring.
    pub(super) fn unloaded(&mut self) {
        if self.faults.strike(FaultKind::UnloadStuck).is_some() {
            return self.stop_firmware(Phase::Hung);
        }
        self.rm.unload();
        self.schedule_awaited(Duration::ZERO, Task::Suspend);
    }

    pub(super) fn suspend(&mut self) {
        self.stop_firmware(Phase::Unloaded);
        let others = self.argument_or_0(FaultKind::UnloadMailbox, 1);
        self.hw.gsp.set(MAILBOX0, SUSPENDED | others);
        self.report.unloads += 1;
        self.record_step(Step::Unloaded);
        if self.firmware.fmc.is_some() {
            self.schedule_awaited(Duration::ZERO, Task::PowerDown);
        }
    }

    pub(super) fn power_down(&mut self) {
        self.hw.gsp.riscv = Riscv::Halted;
        self.hw.wpr2 = Wpr2::Down;
        self.record_step(Step::Wpr2Down);
    }
}
