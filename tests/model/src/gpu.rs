// SPDX-License-Identifier: GPL-2.0

//! The GPU: its state, its clock and its resets.
//!
//! Nothing here blocks. What takes time is a [`Task`] that falls due later.

mod booter;
mod bus;
mod faults;
mod fsp;
mod gsp;
mod registers;
mod rpc;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    bytes::MIB,
    error::Verdict,
    falcon::Falcon,
    firmware::Firmware,
    handover::ImageCheck,
    interrupts::Tree,
    layout::{self, Vram},
    memory::Memory,
    pci::ConfigSpace,
    rm::{self, Rm},
    rom::{Fwsec, Rom},
    sequencer::{self, Op},
    Config, Error, FaultKind, Layout, Report, Step, Timing,
};
use gsp::{Phase, Session};

pub(crate) const GSP_BASE: u32 = 0x11_0000;
const SEC2_BASE: u32 = 0x84_0000;

/// What real GPUs were seen to take.
const FWSEC_TIME: Duration = Duration::from_millis(220);
const BOOTER_TIME: Duration = Duration::from_millis(250);
const INIT_TIME: Duration = Duration::from_millis(1400);
const REPLY_TIME: Duration = Duration::from_micros(270);
const UNLOAD_TIME: Duration = Duration::from_millis(200);
/// Longer than the 100 ms that Linux waits after a reset, so that a driver has to wait too.
const RESET_TIME: Duration = Duration::from_millis(130);

/// What a signed program leaves in mailbox 0 when the model rejects it.
const REJECTED: u32 = 0xbad;
const MAX_COMPLAINTS: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Falcon(booter::Work),
    FspAnswer,
    /// Booter or the FMC has had its time.
    Loaded,
    Sequencer,
    InitDone,
    /// A crash in boot, which waits until this time for the host to see the GSP alive.
    Crash(u32, Duration),
    Reply,
    RmTick,
    Storm(Duration),
    EndLockdown,
    EndRingFull,
}

/// Who has set up the protected region.
#[derive(Clone, Copy, PartialEq)]
enum Wpr2 {
    Down,
    Frts,
    Firmware,
}

/// Everything that a function level reset clears.
struct Hardware {
    gsp: Falcon,
    sec2: Falcon,
    fsp: fsp::Mailbox,
    tree: Tree,
    /// The registers that only hold a value.
    plain: HashMap<u32, u32>,
    wpr2: Wpr2,
    /// Whether FWSEC-SB has been run since WPR2 went up.
    sb_run: bool,
    ready_at: Duration,
    ready_seen: bool,
    tasks: Vec<(Duration, Task)>,
    load: Option<gsp::Load>,
    session: Session,
}

pub(crate) struct Gpu {
    config: Config,
    firmware: Arc<Firmware>,
    rom: Rom,
    program: Vec<Op>,
    pub memory: Arc<Memory>,
    pci: ConfigSpace,
    pub lines: bus::Lines,
    hw: Hardware,
    rm: Rm,
    faults: faults::Armed,
    off_bus: bool,
    /// Whether a driver has ever accessed BAR0.
    touched: bool,
    /// Counts the loads, so that the verdict on an abandoned one is dropped.
    loads: u64,
    image_check: Option<ImageCheck>,
    epoch: Instant,
    time_offset: u64,
    report: Report,
    /// How many RPCs have been dropped from the report.
    forgotten_rpcs: usize,
    /// The delays imposed that are not in the report's floor yet.
    imposed: Duration,
    complaints: Vec<String>,
}

impl Hardware {
    fn new(config: &Config, ready_at: Duration) -> Self {
        let traits = config.chip.traits();
        let mut gsp = Falcon::new("the GSP falcon", traits.loader);
        // The boot firmware has run on it.
        gsp.select_falcon();
        Self {
            gsp,
            sec2: Falcon::new("SEC2", traits.loader),
            fsp: fsp::Mailbox::default(),
            tree: Tree::new(traits.leaves),
            plain: HashMap::new(),
            wpr2: Wpr2::Down,
            sb_run: false,
            ready_at,
            ready_seen: false,
            tasks: Vec::new(),
            load: None,
            session: Session::default(),
        }
    }
}

impl Gpu {
    pub fn new(config: Config) -> Result<Self, Error> {
        let (chip, traits) = (config.chip, config.chip.traits());
        let mib = config.vram_mib.unwrap_or(chip.vram_mib());
        if mib >= 1 << 20 || traits.scaled_vram && layout::scaled(mib).is_none() {
            return Err(Error::new(format!(
                "a {chip} cannot report {mib} MiB of VRAM"
            )));
        }
        let firmware = Arc::new(Firmware::open(&config.firmware_dir, chip)?);
        let faults = faults::Armed::new(&config.faults);
        let plan = Layout::plan(traits, vram(&config, &faults), &firmware);
        let mut gpu = Self {
            rom: Rom::open(config.vbios.as_deref(), chip)?,
            program: match &config.sequencer {
                Some(path) => sequencer::captured(path)?,
                None => sequencer::own(traits.loader, plan.heap),
            },
            memory: Arc::new(Memory::new(traits.dma_bits)),
            pci: ConfigSpace::new(chip, faults.held(FaultKind::NoMsi).is_none()),
            lines: bus::Lines::default(),
            hw: Hardware::new(&config, Duration::ZERO),
            rm: Rm::new(rm::Board {
                chip,
                vram_size: mib * MIB,
                serial: config.serial,
            }),
            firmware,
            config,
            faults,
            off_bus: false,
            touched: false,
            loads: 0,
            image_check: None,
            epoch: Instant::now(),
            time_offset: 0,
            report: Report::default(),
            forgotten_rpcs: 0,
            imposed: Duration::ZERO,
            complaints: Vec::new(),
        };
        gpu.strike_unprompted();
        Ok(gpu)
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed()
    }

    fn vram(&self) -> Vram {
        vram(&self.config, &self.faults)
    }

    fn plan(&self) -> Layout {
        Layout::plan(self.config.chip.traits(), self.vram(), &self.firmware)
    }

    fn complain(&mut self, complaint: String) {
        if self.complaints.len() < MAX_COMPLAINTS && !self.complaints.contains(&complaint) {
            self.complaints.push(complaint);
        }
    }

    fn judge<T>(&mut self, verdict: Verdict<T>) -> Option<T> {
        verdict.map_err(|complaint| self.complain(complaint)).ok()
    }

    pub fn complaints(&mut self) -> &mut Vec<String> {
        for complaint in self.rm.take_complaints() {
            self.complain(complaint);
        }
        &mut self.complaints
    }

    fn reach(&mut self, step: Step) {
        self.report.steps.push((step, self.now()));
    }

    pub fn report(&mut self) -> Report {
        self.advance();
        Report {
            gsp: self.hw.session.phase.state(),
            wpr2_up: self.hw.wpr2 != Wpr2::Down,
            bus_master: self.pci.bus_master(),
            struck: self.faults.struck.clone(),
            fwsec_words: self.rom.fwsec.as_ref().map_or(0, Fwsec::words),
            image_size: self.firmware.image.bytes().len() as u64,
            now: self.now(),
            rm: self.rm.report(),
            ..self.report.clone()
        }
    }

    pub fn rm(&mut self) -> &mut Rm {
        &mut self.rm
    }

    pub fn reset_report(&mut self) {
        self.forgotten_rpcs += self.report.rpcs.len();
        self.report = Report::default();
        self.imposed = Duration::ZERO;
        self.faults.struck.clear();
        self.rm.reset_report();
    }

    /// What the timing profile makes of a real GPU's delay.
    fn impose(&mut self, real: Duration) -> Duration {
        let delay = if self.config.timing == Timing::Real {
            real
        } else {
            Duration::ZERO
        };
        self.imposed += delay;
        delay
    }

    fn schedule(&mut self, delay: Duration, task: Task) {
        self.hw.tasks.push((self.now() + delay, task));
    }

    fn schedule_real(&mut self, real: Duration, task: Task) {
        let delay = self.impose(real);
        self.schedule(delay, task);
    }

    fn take_due(&mut self) -> Option<Task> {
        let (index, &(due, _)) = self
            .hw
            .tasks
            .iter()
            .enumerate()
            .min_by_key(|(_, (due, _))| *due)?;
        (due <= self.now()).then(|| self.hw.tasks.remove(index).1)
    }

    /// Does all that has fallen due.
    pub fn advance(&mut self) {
        // A cause that the host has just cleared has to fall before it can rise again.
        self.signal();
        loop {
            self.pump();
            let Some(task) = self.take_due() else { break };
            match task {
                Task::Falcon(work) => self.finish_work(work),
                Task::FspAnswer => self.fsp_answer(),
                Task::Loaded => self.load_time_over(),
                Task::Sequencer => self.post_sequencer(),
                Task::InitDone => self.init_done(),
                Task::Crash(code, limit) => self.crash_once_seen(code, limit),
                Task::Reply => self.release_reply(),
                Task::RmTick => self.rm_tick(),
                Task::Storm(until) => self.storm(until),
                Task::EndLockdown => self.end_lockdown(),
                Task::EndRingFull => self.end_ring_full(),
            }
        }
        self.signal();
    }

    /// When to call [`Self::advance`] next, and whether that must be to the microsecond.
    pub fn next_wake(&self) -> Option<(Duration, bool)> {
        let tasks = self
            .hw
            .tasks
            .iter()
            .map(|&(due, task)| (due, task == Task::Reply));
        let polls = self
            .poll_interval()
            .map(|interval| (self.now() + interval, false));
        let check = self.image_check.as_ref().map(|_| (Duration::ZERO, false));
        tasks.chain(polls).chain(check).min()
    }

    /// The slow check, for the caller to run without the lock, and its number.
    pub fn take_image_check(&mut self) -> Option<(u64, ImageCheck)> {
        Some((self.loads, self.image_check.take()?))
    }

    /// Loses all state, as in a reset or without power.
    fn power_on(&mut self) {
        self.stop_firmware(Phase::Off);
        self.hw = Hardware::new(&self.config, self.now() + RESET_TIME);
        self.image_check = None;
        self.rm.reset();
    }
}

fn vram(config: &Config, faults: &faults::Armed) -> Vram {
    let mib = config.vram_mib.unwrap_or(config.chip.vram_mib());
    let size = faults
        .held(FaultKind::Vram)
        .map_or(mib, |fault| fault.or(0).into())
        * MIB;
    let lock = faults
        .held(FaultKind::VramLock)
        .filter(|_| !config.chip.traits().has_frts);
    Vram {
        size,
        // Not on a boundary of 128 KiB, so that the end of WPR2 has to be rounded.
        workspace: (config.display && config.chip.has_display())
            .then(|| size.saturating_sub(0x5_0000)),
        lock: lock.map(|fault| size.saturating_sub(u64::from(fault.or(16)) * MIB)),
    }
}
