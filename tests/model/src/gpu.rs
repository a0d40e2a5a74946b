// SPDX-License-Identifier: GPL-2.0

//! The state of one GPU, and the scheduler for its delayed work.
//!
//! No method here blocks. Work that takes time is queued as a [`Task`], which [`Gpu::advance`] runs
//! once it is due.

mod bar1;
mod booter;
mod bus;
mod cells;
mod clear;
mod clock;
mod crash;
mod events;
mod faults;
mod fill;
mod flash;
mod fsp;
mod gsp;
mod power;
mod registers;
mod replay_mode;
mod rpc;
mod scratch;
mod vram;
mod window;

use std::{
    collections::HashMap,
    sync::Arc,
    time::{Duration, Instant},
};

use crate::{
    bytes::MIB,
    error::CheckResult,
    falcon::{self, Falcon},
    firmware::Firmware,
    handover::ImageCheck,
    interrupts::Tree,
    layout,
    memory::Memory,
    pci::{self, ConfigSpace},
    rm::{self, Rm},
    rom::{Fwsec, Rom},
    sequencer::{self, Op},
    Config, Error, Fault, FaultKind, Layout, Progress, Report, Step, Timing,
};
use gsp::Session;
use power::{Link, Startup};
pub(crate) use registers::PROM;
pub(crate) use replay_mode::Comparison;

pub(crate) const GSP_BASE: u32 = 0x11_0000;
const SEC2_BASE: u32 = 0x84_0000;

/// These times come from the logs of real GPUs.
const FWSEC_TIME: Duration = Duration::from_millis(220);
const BOOTER_TIME: Duration = Duration::from_millis(250);
const INIT_TIME: Duration = Duration::from_millis(1400);
const REPLY_TIME: Duration = Duration::from_micros(270);
const UNLOAD_TIME: Duration = Duration::from_millis(200);

/// The extra time that work takes if the driver never polls for its completion.
const UNWATCHED_TIME: Duration = Duration::from_secs(1);

/// The code in mailbox 0 when the model has rejected a signed program.
const REJECTED: u32 = 0xbad;
/// The code in mailbox 0 when loading the firmware has hit a bad page of VRAM.
const LOAD_FAILED: u32 = 0xecc;
const MAX_COMPLAINTS: usize = 100;

#[derive(Clone, Copy, PartialEq)]
enum Task {
    Falcon(booter::Work),
    FspAnswer,
    /// The time that Booter or the FMC needs has passed.
    Loaded,
    Sequencer,
    InitDone,
    /// A boot fault that waits until the driver has seen the GSP running, or until the given time.
    OnceSeen(Fault, Duration),
    CrashReports,
    CoreBack,
    Reply,
    RmTick,
    Storm(Duration),
    EndLockdown,
    EndRingFull,
    /// The firmware suspends itself after answering the unload. On FSP chips, `PowerDown` follows.
    Suspend,
    PowerDown,
}

impl Task {
    /// Returns whether a driver polls this register to wait for the task.
    fn is_awaited_at(self, register: u32) -> bool {
        let core = GSP_BASE + falcon::RISCV_CONTROL;
        match self {
            Self::Falcon(work) => register == work.completion_register(),
            Self::FspAnswer => register == fsp::ANSWER_TAIL,
            Self::Suspend => register == GSP_BASE + falcon::MAILBOX0 || register == core,
            Self::PowerDown => register == core,
            _ => false,
        }
    }
}

/// The state of WPR2, the write-protected region of VRAM that holds the firmware.
#[derive(Clone, Copy, PartialEq)]
enum Wpr2 {
    Down,
    Frts,
    Firmware,
}

/// The state that every reset clears.
struct Hardware {
    gsp: Falcon,
    sec2: Falcon,
    fsp: fsp::Mailbox,
    tree: Tree,
    /// The values of the registers that simply store what is written to them.
    plain: HashMap<u32, u32>,
    wpr2: Wpr2,
    /// Whether FWSEC-SB has run since WPR2 was set up.
    sb_run: bool,
    /// The number of bytes by which the driver has moved the end of WPR2 down.
    margin: u64,
    /// Whether Ada's scrubber program has cleared the VRAM that the boot firmware skips.
    scrubbed: bool,
    clear: clear::Clear,
    ecc_errors: u32,
    startup: Startup,
    /// Whether the GPU has lost power in D3hot, and so starts from cold when it wakes.
    unpowered: bool,
    clock: clock::Clock,
    flash_asked: Option<Duration>,
    tasks: Vec<(Duration, Task)>,
    /// A task that the driver has not polled for yet, and the time at which it is due once the
    /// driver has.
    awaited: Option<(Duration, Task)>,
    load: Option<gsp::Load>,
    session: Session,
}

pub(crate) struct Gpu {
    config: Config,
    firmware: Arc<Firmware>,
    rom: Rom,
    program: Vec<Op>,
    pub memory: Arc<Memory>,
    pub pci: ConfigSpace,
    pub lines: bus::Lines,
    pub bar1: bar1::Bar1,
    hw: Hardware,
    rm: Rm,
    faults: faults::FaultSet,
    link: Link,
    cells: cells::Cells,
    /// Whether `tenant-data` has ever struck.
    had_tenant: bool,
    /// Whether `window-blind` was held at the last reset.
    window_blind: bool,
    /// The value of the scratch register that only a bus reset clears.
    bus_scratch: u32,
    /// The causes of a security fault, which no reset clears.
    sec_fault: Option<u32>,
    /// Whether a driver has ever accessed BAR0.
    touched: bool,
    /// Numbers the firmware loads, so that a late check of an abandoned load can be ignored.
    loads: u64,
    image_check: Option<ImageCheck>,
    epoch: Instant,
    /// The time that a replay has skipped instead of waiting.
    skipped: Duration,
    replay_mode: Option<replay_mode::ReplayMode>,
    report: Report,
    /// The number of RPCs that have been dropped from the report.
    forgotten_rpcs: usize,
    complaints: Vec<String>,
}

impl Hardware {
    fn new(config: &Config, startup: Startup) -> Self {
        let (family, traits) = (config.chip.family(), config.chip.traits());
        let mut gsp = Falcon::new("the GSP falcon", family);
        // The boot firmware has run on the falcon core, and leaves that core selected.
        gsp.select_falcon();
        Self {
            gsp,
            sec2: Falcon::new("SEC2", family),
            fsp: fsp::Mailbox::default(),
            tree: Tree::new(traits.leaves),
            plain: HashMap::new(),
            wpr2: Wpr2::Down,
            sb_run: false,
            margin: 0,
            scrubbed: false,
            clear: clear::Clear::default(),
            ecc_errors: 0,
            startup,
            unpowered: false,
            clock: clock::Clock::default(),
            flash_asked: None,
            tasks: Vec::new(),
            awaited: None,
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
        let faults = faults::FaultSet::new(&config.faults);
        let plan = Layout::plan(chip.family(), vram::vram(&config, &faults), &firmware);
        let held = |kind, default| faults.held(kind).map(|fault| fault.or(default));
        let quirks = pci::Quirks {
            no_msi: faults.held(FaultKind::NoMsi).is_some(),
            full_bar1: faults.held(FaultKind::FullBar1).is_some(),
            huge_bar: held(FaultKind::BarUnassigned, 1).map(|index| index as usize),
            device: held(FaultKind::DeviceId, 0x2342).map(|id| id as u16),
        };
        let pci = ConfigSpace::gpu(&config, quirks);
        let slow_bar1 = faults.held(FaultKind::Bar1Slow).is_some();
        let bar1 = bar1::Bar1::new(pci.bar_size(pci.bar1_index()), slow_bar1)
            .map_err(|cause| Error::new(format!("cannot create BAR1's memory: {cause}")))?;
        let mut gpu = Self {
            rom: Rom::open(&config)?,
            program: match &config.sequencer {
                Some(path) => sequencer::captured(path)?,
                None => sequencer::own(traits.loader, plan.heap),
            },
            memory: Arc::new(Memory::new(traits.dma_bits)),
            pci,
            bar1,
            lines: bus::Lines::default(),
            hw: Hardware::new(&config, Startup::new(&faults, None)),
            rm: Rm::new(rm::Board {
                chip,
                vram_size: mib * MIB,
                serial: config.serial,
            }),
            firmware,
            config,
            faults,
            link: Link::Up,
            cells: cells::Cells::default(),
            had_tenant: false,
            window_blind: false,
            bus_scratch: 0,
            sec_fault: None,
            touched: false,
            loads: 0,
            image_check: None,
            epoch: Instant::now(),
            skipped: Duration::ZERO,
            replay_mode: None,
            report: Report::default(),
            forgotten_rpcs: 0,
            complaints: Vec::new(),
        };
        gpu.apply_immediate_faults();
        Ok(gpu)
    }

    pub fn now(&self) -> Duration {
        self.epoch.elapsed() + self.skipped
    }

    fn complain(&mut self, complaint: String) {
        if self.complaints.len() < MAX_COMPLAINTS && !self.complaints.contains(&complaint) {
            self.complaints.push(complaint);
        }
    }

    fn record_complaint<T>(&mut self, verdict: CheckResult<T>) -> Option<T> {
        verdict.map_err(|complaint| self.complain(complaint)).ok()
    }

    pub fn complaints(&mut self) -> &mut Vec<String> {
        self.check_bar1();
        for complaint in self.rm.take_complaints() {
            self.complain(complaint);
        }
        &mut self.complaints
    }

    fn record_step(&mut self, step: Step) {
        self.report.steps.push((step, self.now()));
    }

    pub fn report(&mut self) -> Report {
        self.advance();
        let (tenant_bytes, tenant_pages) = self.count_tenant_data();
        let free = self.free_ranges().into_iter();
        Report {
            tenant_bytes,
            tenant_pages,
            free_vram_bytes: free.map(|range| range.end - range.start).sum(),
            bar1_physical: self.bar1.is_physical(),
            gsp: self.hw.session.phase.state(),
            wpr2_up: self.hw.wpr2 != Wpr2::Down,
            bus_master: self.pci.bus_master(),
            highest_address: self.memory.highest_address(),
            asleep: self.pci.in_d3(),
            crash_bytes_unread: (self.hw.session.crash_queue).map_or(0, |queue| queue.unread()),
            ecc_acks_due: self.hw.session.acks_due,
            struck: self.faults.struck.clone(),
            fwsec_words: self.rom.fwsec.as_ref().map_or(0, Fwsec::words),
            image_size: self.firmware.image.bytes().len() as u64,
            now: self.now(),
            rm: self.rm.report(),
            ..self.report.clone()
        }
    }

    pub fn progress(&self) -> Progress {
        Progress {
            steps: self.report.steps.clone(),
            struck: self.faults.struck.clone(),
            now: self.now(),
        }
    }

    pub fn rm(&mut self) -> &mut Rm {
        &mut self.rm
    }

    pub fn forget_rpcs(&mut self) {
        self.forgotten_rpcs += self.report.rpcs.drain(..).len();
    }

    pub fn reset_report(&mut self) {
        self.forget_rpcs();
        self.report = Report::default();
        self.faults.struck.clear();
        self.rm.reset_report();
    }

    /// Returns the delay that the timing profile gives to work that takes `real` on a real GPU.
    fn profile_delay(&mut self, real: Duration) -> Duration {
        let delay = if self.config.timing == Timing::Real {
            real
        } else {
            Duration::ZERO
        };
        self.report.delays += delay;
        delay
    }

    fn schedule(&mut self, delay: Duration, task: Task) {
        self.hw.tasks.push((self.now() + delay, task));
    }

    fn schedule_real(&mut self, real: Duration, task: Task) {
        let delay = self.profile_delay(real);
        self.schedule(delay, task);
    }

    /// Schedules a task that is still unfinished at the driver's first poll, which forces the
    /// driver to wait.
    fn schedule_awaited(&mut self, real: Duration, task: Task) {
        let delay = self.profile_delay(real);
        self.hw.awaited = Some((self.now() + delay, task));
        self.schedule(delay + UNWATCHED_TIME, task);
    }

    fn note_poll(&mut self, register: u32) {
        let hw = &mut self.hw;
        if let Some((due, task)) = hw.awaited.take_if(|(_, task)| task.is_awaited_at(register)) {
            let mut entries = hw.tasks.iter_mut();
            if let Some(entry) = entries.find(|(_, other)| *other == task) {
                entry.0 = due;
            }
        }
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

    /// Runs every task that is due.
    pub fn advance(&mut self) {
        // Interrupts are edge-triggered, so a cause that the driver has just cleared must be seen
        // low before a task raises it again.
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
                Task::OnceSeen(fault, limit) => self.apply_fault_once_seen(fault, limit),
                Task::CrashReports => self.announce_reports(),
                Task::CoreBack => self.return_to_core(),
                Task::Reply => self.release_reply(),
                Task::RmTick => self.rm_tick(),
                Task::Storm(until) => self.storm(until),
                Task::Suspend => self.suspend(),
                Task::PowerDown => self.power_down(),
                Task::EndLockdown => self.end_lockdown(),
                Task::EndRingFull => self.end_ring_full(),
            }
        }
        self.signal();
    }

    /// Returns when to call [`Self::advance`] next, and whether that time must be met precisely.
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

    /// Returns a pending image check and the number of its load. The check is slow, so the caller
    /// runs it without holding the GPU's lock.
    pub fn take_image_check(&mut self) -> Option<(u64, ImageCheck)> {
        Some((self.loads, self.image_check.take()?))
    }
}
