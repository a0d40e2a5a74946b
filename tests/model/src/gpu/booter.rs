// SPDX-License-Identifier: GPL-2.0

//! The boot and unload from Turing to Ada, where FWSEC runs on the GSP's falcon and Booter on the
//! falcon SEC2.

use std::time::Duration;

use super::{
    gsp::Phase,
    registers::{FRTS_RESULT, HANDOFF, SB_RESULT},
    Gpu, Task, Wpr2, BOOTER_TIME, FWSEC_TIME, GSP_BASE, INIT_TIME, LOAD_FAILED, REJECTED,
    SEC2_BASE,
};
use crate::{
    error::{demand, expect, CheckResult},
    falcon::{Falcon, CPU_CONTROL, MAILBOX0},
    firmware::Booters,
    program::Program,
    rom::Command,
    sequencer::DriverAction,
    FaultKind, Loader, Step,
};

const RESUMED: u32 = 1 << 26;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Engine {
    Gsp,
    Sec2,
}

/// A signed program that the model has accepted and that is now running.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    Frts,
    Sb,
    Scrub,
    Unload,
    Resume,
}

impl Work {
    /// Returns the register that the driver polls to see that the program has finished.
    pub fn completion_register(self) -> u32 {
        match (self, self.engine()) {
            (Self::Resume, _) => HANDOFF,
            (_, Engine::Gsp) => GSP_BASE + CPU_CONTROL,
            (_, Engine::Sec2) => SEC2_BASE + CPU_CONTROL,
        }
    }

    fn engine(self) -> Engine {
        match self {
            Self::Frts | Self::Sb => Engine::Gsp,
            Self::Scrub | Self::Unload | Self::Resume => Engine::Sec2,
        }
    }
}

impl Gpu {
    pub(super) fn falcon(&mut self, engine: Engine) -> &mut Falcon {
        match engine {
            Engine::Gsp => &mut self.hw.gsp,
            Engine::Sec2 => &mut self.hw.sec2,
        }
    }

    pub(super) fn falcon_was_reset(&mut self, engine: Engine) {
        self.hw
            .tasks
            .retain(|(_, task)| !matches!(task, Task::Falcon(work) if work.engine() == engine));
        if engine == Engine::Gsp {
            self.hw.session.crash_queue = None;
            if self.hw.tasks.iter().any(|(_, task)| *task == Task::Suspend) {
                self.complain(
                    "the GSP was reset without waiting for it to stop after the unload".into(),
                );
            }
        }
        match engine {
            Engine::Sec2 => self.hw.load = None,
            // The suspended firmware has asked for this reset in its sequencer program.
            Engine::Gsp if self.hw.session.phase == Phase::Sequencing => {
                self.observe(DriverAction::Reset)
            }
            Engine::Gsp if self.hw.session.phase == Phase::Unloaded => {}
            Engine::Gsp => self.stop_firmware(Phase::Off),
        }
    }

    pub(super) fn falcon_started(&mut self, engine: Engine) {
        let firmware = self.firmware.clone();
        let verdict = match (&firmware.booters, engine) {
            _ if self.falcon(engine).load_failed => return self.falcon(engine).halt(REJECTED),
            (None, _) => {
                Err("the GSP falcon was started on a chip where only the FSP may do that".into())
            }
            (Some(booters), Engine::Gsp) => self.run_on_gsp(booters),
            (Some(_), Engine::Sec2) if self.hw.sec2.alias => self.run_resume(),
            (Some(booters), Engine::Sec2) => self.run_booter(booters),
        };
        if self.record_complaint(verdict).is_none() {
            self.falcon(engine).halt(REJECTED);
        }
    }

    fn run_on_gsp(&mut self, booters: &Booters) -> CheckResult {
        let falcon = &mut self.hw.gsp;
        if !falcon.is_empty() {
            return self.run_fwsec(booters);
        }
        if falcon.fetched_from_vram {
            demand!(
                self.hw.session.phase == Phase::Sequencing,
                "the GSP falcon's DMA reads from VRAM instead of system memory"
            );
            falcon.halt(0);
        } else {
            // nova-core starts the empty falcon before Booter. A real falcon then halts and keeps
            // its mailboxes.
            falcon.halt(falcon.get(MAILBOX0));
        }
        self.observe(DriverAction::Start);
        Ok(())
    }

    /// Checks the FWSEC in the GSP's falcon, and returns its command and its hash.
    fn check_fwsec(&mut self, booters: &Booters) -> CheckResult<(Command, Option<String>)> {
        let falcon = &self.hw.gsp;
        let broken = [FaultKind::RomShort, FaultKind::RomNoFwsec]
            .iter()
            .any(|&kind| self.faults.held(kind).is_some());
        let fwsec = self.rom.fwsec.as_ref().filter(|_| !broken);
        let fwsec =
            fwsec.ok_or("a program was started on the GSP falcon, but the ROM has no FWSEC")?;
        let data = match &booters.generic {
            Some(loader) => fwsec.program.fetch_through(loader, falcon, &self.memory)?,
            None => {
                demand!(
                    self.faults.held(FaultKind::RomNoSignature).is_none(),
                    "FWSEC was started, but none of its signatures matches the fuses"
                );
                fwsec
                    .program
                    .check_fetched(falcon)
                    .map(|()| falcon.data().to_vec())?
            }
        };
        let command = fwsec.command(&data)?;
        let fwsec = fwsec.clone();
        if command == Command::Frts && self.hw.wpr2 == Wpr2::Down {
            self.choose_margin(fwsec.frts_end(&data));
        }
        let plan = self.plan();
        let hash = Some(fwsec.check_data(&data, plan.frts)?);
        Ok((command, hash))
    }

    /// Checks FWSEC during a replay, and infers its command from the state of WPR2, since a trace
    /// does not show the command.
    fn guess_fwsec(&self, booters: &Booters, has_rom: bool) -> CheckResult<Command> {
        match (&booters.generic, &self.rom.fwsec) {
            (Some(loader), _) => loader.check_in(&self.hw.gsp)?,
            (None, Some(fwsec)) if has_rom => fwsec.program.check_fetched(&self.hw.gsp)?,
            _ => {}
        }
        let needs_frts = self.hw.wpr2 == Wpr2::Down && self.config.chip.traits().has_frts;
        Ok(if needs_frts {
            Command::Frts
        } else {
            Command::Sb
        })
    }

    fn run_fwsec(&mut self, booters: &Booters) -> CheckResult {
        if self.hw.session.phase == Phase::Sequencing {
            self.stop_firmware(Phase::Off);
        }
        self.check_prepared("FWSEC")?;
        self.hw.gsp.check_chip_id(self.boot0())?;
        let (command, hash) = match self.replay_mode {
            Some(replay_mode) => (self.guess_fwsec(booters, replay_mode.has_rom)?, None),
            None => self.check_fwsec(booters)?,
        };
        if command == Command::Sb {
            self.report.handover.fwsec_sb = hash;
            self.hw.sb_run = true;
            self.schedule_awaited(FWSEC_TIME, Task::Falcon(Work::Sb));
            return Ok(());
        }
        demand!(
            self.config.chip.traits().has_frts,
            "FWSEC-FRTS was started on a chip that has no FRTS"
        );
        demand!(
            self.hw.wpr2 == Wpr2::Down,
            "FWSEC-FRTS was started with WPR2 already up"
        );
        self.report.handover.fwsec_frts = hash;
        self.record_step(Step::FrtsStarted);
        if self.faults.strike(FaultKind::FwsecHang).is_none() {
            self.schedule_awaited(FWSEC_TIME, Task::Falcon(Work::Frts));
        }
        Ok(())
    }

    fn check_booter(&self, program: &Program, written: bool) -> CheckResult<String> {
        let falcon = &self.hw.sec2;
        self.check_prepared(program.name)?;
        falcon.check_chip_id(self.boot0())?;
        if written {
            program.check_written(falcon)
        } else {
            program.check_fetched(falcon)
        }?;
        if falcon.fetched_in_replay {
            return Ok(String::new());
        }
        program.check_data(falcon.data(), program.data.clone())
    }

    fn run_booter(&mut self, booters: &Booters) -> CheckResult {
        let written = booters.generic.is_some();
        let argument = self.hw.sec2.mailboxes();
        if let Some(scrubber) = booters
            .scrubber
            .as_ref()
            .filter(|it| it.is_in(&self.hw.sec2))
        {
            self.check_booter(scrubber, written)?;
            self.schedule_awaited(BOOTER_TIME, Task::Falcon(Work::Scrub));
            return Ok(());
        }
        if booters.unload.is_in(&self.hw.sec2) || argument == 0xff_0000_00ff {
            let hash = self.check_booter(&booters.unload, written)?;
            expect(
                "booter_unload's pair of mailboxes",
                argument,
                0xff_0000_00ff,
            )?;
            demand!(
                self.hw.wpr2 != Wpr2::Down,
                "booter_unload was started with WPR2 down"
            );
            demand!(self.hw.sb_run, "booter_unload was started before FWSEC-SB");
            self.report.handover.booter_unload = Some(hash);
            self.schedule_awaited(BOOTER_TIME, Task::Falcon(Work::Unload));
            return Ok(());
        }

        let hash = self.check_booter(&booters.load, written)?;
        demand!(
            self.hw.wpr2 != Wpr2::Firmware,
            "booter_load was started while WPR2 holds an earlier firmware"
        );
        demand!(
            self.hw.wpr2 == Wpr2::Frts || !self.config.chip.traits().has_frts,
            "booter_load was started before FWSEC-FRTS had set up WPR2"
        );
        self.check_gsp_waiting("booter_load")?;
        self.begin_load(self.hw.sec2.argument()?, self.hw.gsp.argument()?)?;
        self.report.handover.booter_load = Some(hash);
        self.record_step(Step::BooterStarted);
        if self.faults.strike(FaultKind::BooterHang).is_none() {
            self.schedule_real(BOOTER_TIME, Task::Loaded);
        }
        Ok(())
    }

    /// Checks that the driver has reset the GSP. Either core may be selected: NVIDIA's driver
    /// selects RISC-V and nova-core does not, and real GPUs boot with both.
    fn check_gsp_waiting(&self, what: &str) -> CheckResult {
        self.hw
            .gsp
            .check_clean()
            .map_err(|_| format!("{what} was started before the GSP had been reset"))
    }

    /// Finishes Booter. `libos` is `None` if the model rejected the image.
    pub(super) fn booter_loaded(&mut self, libos: Option<u64>) {
        let Some(libos) = libos else {
            return self.hw.sec2.halt(REJECTED);
        };
        if let Some(fault) = self.faults.strike(FaultKind::BooterError) {
            return self.hw.sec2.halt(fault.or(0x31));
        }
        if self.meets_bad_page() {
            return self.hw.sec2.halt(LOAD_FAILED);
        }
        (self.hw.wpr2, self.hw.sb_run) = (Wpr2::Firmware, false);
        self.hw.plain.remove(&HANDOFF);
        if self.faults.strike(FaultKind::RiscvInactive).is_none() {
            self.start_firmware(libos);
        }
        self.hw.sec2.alias = true;
        self.hw.sec2.halt(0);
    }

    fn run_resume(&mut self) -> CheckResult {
        let session = &mut self.hw.session;
        demand!(
            session.phase == Phase::Sequencing,
            "SEC2 was restarted, but the GSP has not asked to be resumed"
        );
        session.run.check_finished()?;
        expect(
            "the LIBOS address in the GSP's mailboxes at the resume",
            self.hw.gsp.argument()?,
            session.libos,
        )?;
        self.check_gsp_waiting("the resume")?;
        self.check_os_version();
        // From GA10x on, NVIDIA's driver writes the version again after the resume.
        if self.config.chip.traits().loader == Loader::Dma {
            self.hw.session.os_version = None;
        }
        self.schedule_awaited(Duration::ZERO, Task::Falcon(Work::Resume));
        Ok(())
    }

    pub(super) fn finish_work(&mut self, work: Work) {
        let mut error = |kind, default| {
            self.faults
                .strike(kind)
                .map_or(0, |fault| fault.or(default))
        };
        let mut mailbox = 0;
        match work {
            Work::Frts => {
                let code = error(FaultKind::FwsecError, 0xbe);
                if code == 0 && error(FaultKind::FwsecNoWpr2, 1) == 0 {
                    (self.hw.wpr2, self.hw.sb_run) = (Wpr2::Frts, false);
                }
                self.hw.plain.insert(FRTS_RESULT, code << 16);
                self.record_step(Step::FrtsDone);
            }
            Work::Sb => {
                self.hw
                    .plain
                    .insert(SB_RESULT, error(FaultKind::SbError, 0xbe) & 0xffff);
                self.record_step(Step::SbDone);
            }
            Work::Scrub => self.hw.scrubbed = error(FaultKind::ScrubberError, 1) == 0,
            Work::Unload => {
                mailbox = error(FaultKind::BooterUnloadError, 0x31);
                if mailbox == 0 {
                    self.hw.wpr2 = Wpr2::Down;
                    self.record_step(Step::Wpr2Down);
                }
            }
            Work::Resume => {
                mailbox = error(FaultKind::ResumeError, 0x31);
                self.hw.plain.insert(HANDOFF, RESUMED);
                if mailbox == 0 {
                    self.hw.gsp.start_riscv();
                    self.hw.session.phase = Phase::Starting;
                    self.record_step(Step::SequencerDone);
                    self.schedule_real(INIT_TIME / 2, Task::InitDone);
                }
            }
        }
        self.falcon(work.engine()).halt(mailbox);
    }
}
