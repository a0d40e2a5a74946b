// SPDX-License-Identifier: GPL-2.0

//! What the model has seen, measured alike for every driver.
//!
//! Times count from the start of the model, on the host's monotonic clock.

use std::time::Duration;

use crate::{rm, Fault};

/// What the GSP is doing.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GspState {
    /// Not started since the last reset, or stopped by the driver.
    #[default]
    Off,
    Booting,
    Running,
    /// It has answered the unload command and stopped.
    Unloaded,
    Hung,
    Halted,
    /// An earlier kernel left it running.
    Stale,
}

/// A milestone of a boot or an unload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    FrtsStarted,
    FrtsDone,
    BooterStarted,
    /// The FSP has the chain-of-trust message.
    FspAsked,
    /// Booter or the FMC is done.
    GspStarted,
    SequencerPosted,
    SequencerDone,
    InitDone,
    StaticInfoAnswered,
    StaticInfoTaken,
    UnloadAsked,
    Unloaded,
    SbDone,
    Wpr2Down,
    Reset,
}

/// The WPR meta's account of VRAM. Drivers of FSP chips give only sizes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Layout {
    pub reserved_start: u64,
    pub non_wpr_heap: u64,
    pub non_wpr_heap_size: u64,
    pub wpr_start: u64,
    pub heap: u64,
    pub heap_size: u64,
    pub image: u64,
    pub bootloader: u64,
    pub frts: u64,
    pub frts_size: u64,
    pub wpr_end: u64,
    pub vram_size: u64,
    pub vga_workspace: u64,
    pub vga_workspace_size: u64,
    pub pmu_reserve: u64,
}

/// What the driver last handed over and the model accepted, as SHA-256 in hex.
///
/// The hashes of falcon programs cover their signature and their patched command.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Handover {
    pub fwsec_frts: Option<String>,
    pub fwsec_sb: Option<String>,
    pub booter_load: Option<String>,
    pub booter_unload: Option<String>,
    pub fmc: Option<String>,
    pub bootloader: Option<String>,
    pub image: Option<String>,
    pub signature: Option<String>,
    pub layout: Option<Layout>,
    /// On FSP chips, how far below the end of VRAM the driver asked for FRTS.
    pub frts_from_end: Option<u64>,
}

/// What NVIDIA's driver gives the firmware and nouveau does not, as of the last boot.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    /// The names of all the logs in the LIBOS table.
    pub logs: Vec<&'static str>,
    pub crash_queue: bool,
    pub notify_page: bool,
    /// Whether boosted clocks were asked for, in the WPR meta or of the FSP.
    pub clock_boost: bool,
    /// Whether `SET_GUEST_SYSTEM_INFO` came.
    pub guest_info: bool,
    /// How far below its usual place WPR2 ends.
    pub wpr_margin: u64,
    /// What the GPU's timer showed when the GSP started: if it was set, the time since 1970.
    pub time: Duration,
    /// The system info, as it came.
    pub system_info: Vec<u8>,
}

/// One command, with its continuation records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rpc {
    pub function: u32,
    /// The control's id, if the function is `GSP_RM_CONTROL`.
    pub control: Option<u32>,
    /// The bytes of payload in all its records.
    pub size: usize,
    /// The slot of the command queue in which it began.
    pub slot: u32,
    /// The slot of the status queue in which its reply began.
    pub reply_slot: Option<u32>,
    pub doorbell: Duration,
    /// When the last record of the reply was in the ring.
    pub posted: Option<Duration>,
    /// When the host's read pointer was seen past it: see [`crate::Config::watch_replies`].
    pub taken: Option<Duration>,
    /// BAR0 reads and writes from its doorbell up to the next command's.
    pub reads: u64,
    pub writes: u64,
}

/// The GPU's state, and the measurements since the last [`crate::Model::reset_report`].
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub gsp: GspState,
    pub wpr2_up: bool,
    pub bus_master: bool,
    /// Whether the function is in D3hot.
    pub asleep: bool,
    /// BAR0 reads, those of the ROM included.
    pub register_reads: u64,
    /// BAR0 writes. With none, and no reset, the GPU is unchanged.
    pub register_writes: u64,
    pub rom_reads: u64,
    /// The words of VRAM that were written and read through BAR0's window.
    pub vram_words_written: u64,
    pub vram_words_read: u64,
    /// At the last reset, even an ignored one: the longest run of usable VRAM, in bytes, with no
    /// word that was written back since the reset before. A retired page ends a run.
    pub vram_widest_gap: u64,
    /// The size of the free regions of the last boot, without the retired pages.
    pub free_vram_bytes: u64,
    /// The bytes of free VRAM that still hold the data of the fault `tenant-data`. Before the
    /// first boot, all of VRAM counts as free.
    pub tenant_bytes: u64,
    /// The 4 KiB pages that hold any of [`Self::tenant_bytes`].
    pub tenant_pages: u64,
    /// The calls of the firmware's fill control that wrote to VRAM.
    pub fills: u64,
    /// The bytes that the firmware's fill control wrote.
    pub fill_bytes: u64,
    /// Whether the host has put BAR1 in physical mode since the firmware booted.
    pub bar1_physical: bool,
    /// The size of the pages that the host accessed through BAR1 and left all zero. The pages are
    /// counted when physical mode ends.
    pub bar1_bytes: u64,
    /// The writes to BAR1 that arrived as messages, as all do under the fault `bar1-slow`.
    pub bar1_slow_writes: u64,
    /// The words of FWSEC's code, data and signatures in the ROM.
    pub fwsec_words: u64,
    /// The bytes of the GSP's image.
    pub image_size: u64,
    /// Boots that reached a good INIT_DONE.
    pub boots: u64,
    /// Resets of the function or its bus by the guest.
    pub resets: u64,
    /// Those of them that took effect.
    pub real_resets: u64,
    /// Those of them that were of the bus.
    pub bus_resets: u64,
    /// The function level resets that took effect.
    pub real_function_resets: u64,
    /// The bus resets that took effect.
    pub real_bus_resets: u64,
    /// Resets, and losses of power in D3hot, that cut off a healthy running firmware.
    pub resets_without_unload: u64,
    /// The highest address that the GPU's DMA has ever reached.
    pub highest_address: u64,
    /// How often the function was put in D3hot.
    pub sleeps: u64,
    /// BAR0 accesses that met a frozen link.
    pub frozen_accesses: u64,
    /// Writes to the configuration space of a function that has not returned from its reset.
    pub dead_config_writes: u64,
    /// CrashCat reports that were queued, and the bytes that the host has not taken from the queue.
    pub crash_reports: u64,
    pub crash_bytes_unread: u32,
    /// Loads of the firmware that failed on the bad page.
    pub bad_page_hits: u64,
    /// Acknowledgements of ECC errors that came, and those that this firmware still awaits.
    pub ecc_acks: u64,
    pub ecc_acks_due: u64,
    pub unloads: u64,
    pub interrupts: u64,
    pub events: u64,
    pub handover: Handover,
    pub extras: Extras,
    pub first_access: Option<Duration>,
    pub steps: Vec<(Step, Duration)>,
    /// The sum of the delays that the timing profile has imposed.
    pub delays: Duration,
    /// The same up to the last static info.
    pub floor: Duration,
    pub rpcs: Vec<Rpc>,
    /// The faults that have struck, in order. Held faults are not listed.
    pub struck: Vec<Fault>,
    /// The firmware's objects, and the controls that reached it.
    pub rm: rm::Report,
    /// When this report was made.
    pub now: Duration,
}

impl Report {
    /// Whether the driver has done anything but read.
    pub fn changed(&self) -> bool {
        self.register_writes > 0 || self.resets > 0
    }

    /// When a step was last reached.
    pub fn time_of(&self, step: Step) -> Option<Duration> {
        self.steps
            .iter()
            .rfind(|(other, _)| *other == step)
            .map(|&(_, time)| time)
    }

    /// The time from the first register access until the driver took the static info.
    pub fn probe_time(&self) -> Option<Duration> {
        self.time_of(Step::StaticInfoTaken)?
            .checked_sub(self.first_access?)
    }
}
