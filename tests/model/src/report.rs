// SPDX-License-Identifier: GPL-2.0

//! The model's observations of a driver, which are measured in the same way for every driver.
//!
//! Times count from the start of the model, on a monotonic clock.

use std::time::Duration;

use crate::{rm, Fault};

/// The state of the GSP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum GspState {
    /// The GSP has not been started since the last reset, or the driver has stopped it.
    #[default]
    Off,
    Booting,
    Running,
    /// The GSP has answered the unload command and stopped.
    Unloaded,
    Hung,
    Halted,
    /// An earlier kernel left the GSP running.
    Stale,
}

/// A milestone of a boot or an unload.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    FrtsStarted,
    FrtsDone,
    BooterStarted,
    /// The FSP has received the chain-of-trust message.
    FspAsked,
    /// Booter or the FMC has finished loading the firmware.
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

/// The VRAM layout in the WPR metadata. On FSP chips the driver supplies only the sizes.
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

/// The SHA-256, in hex, of each program that the driver last supplied and the model accepted.
///
/// The hash of a falcon program covers its signature and the command that was patched into it.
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
    /// On FSP chips, how far below the end of VRAM the driver asked for the FRTS region.
    pub frts_from_end: Option<u64>,
}

/// The optional data that the driver supplied at the last boot. NVIDIA's driver supplies this data,
/// and nouveau does not.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Extras {
    /// The names of all the logs in the LIBOS table.
    pub logs: Vec<&'static str>,
    pub crash_queue: bool,
    pub notify_page: bool,
    /// Whether the driver asked for boosted clocks, in the WPR metadata or through the FSP.
    pub clock_boost: bool,
    /// Whether the driver sent `SET_GUEST_SYSTEM_INFO`.
    pub guest_info: bool,
    /// The number of bytes by which the driver moved the end of WPR2 down.
    pub wpr_margin: u64,
    /// The GPU's timer when the GSP started. If the driver set the timer, this is the time since
    /// 1970.
    pub time: Duration,
    /// The bytes of the system info that the driver sent.
    pub system_info: Vec<u8>,
}

/// One command from the driver, including its continuation records.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Rpc {
    pub function: u32,
    /// The control's id, if the function is `GSP_RM_CONTROL`.
    pub control: Option<u32>,
    /// The size of the command's payload in bytes, over all its records.
    pub size: usize,
    /// The slot of the command queue in which the command began.
    pub slot: u32,
    /// The slot of the status queue in which the reply began.
    pub reply_slot: Option<u32>,
    pub doorbell: Duration,
    /// The time at which the last record of the reply was written to the ring.
    pub posted: Option<Duration>,
    /// The time at which the driver was seen to have read the reply. See
    /// [`crate::Config::watch_replies`].
    pub taken: Option<Duration>,
    /// The BAR0 reads between this command's doorbell and the next. `writes` counts the writes.
    pub reads: u64,
    pub writes: u64,
}

/// The fields of a [`Report`] that tell what has happened so far.
#[derive(Clone, Debug)]
pub struct Progress {
    pub steps: Vec<(Step, Duration)>,
    pub struck: Vec<Fault>,
    pub now: Duration,
}

/// The GPU's state, and the measurements since the last [`crate::Model::reset_report`].
#[derive(Clone, Debug, Default)]
pub struct Report {
    pub gsp: GspState,
    pub wpr2_up: bool,
    pub bus_master: bool,
    /// Whether the GPU is in D3hot.
    pub asleep: bool,
    /// The number of BAR0 reads, including reads of the ROM.
    pub register_reads: u64,
    /// The number of BAR0 writes.
    pub register_writes: u64,
    pub rom_reads: u64,
    /// The number of VRAM words that were written through BAR0's window.
    pub vram_words_written: u64,
    pub vram_words_read: u64,
    /// The longest run of free VRAM, in bytes, in which the driver stored no marker between the
    /// last two resets. A word counts only once L2 was written back, and a retired page ends a run.
    /// An ignored reset updates this field too.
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
    /// The size of FWSEC's code, data and signatures in the ROM, in 32-bit words.
    pub fwsec_words: u64,
    /// The size of the GSP image in bytes.
    pub image_size: u64,
    /// The number of boots that ended with a successful INIT_DONE.
    pub boots: u64,
    /// The function level resets and bus resets that the guest asked for.
    pub resets: u64,
    /// The resets of either kind that took effect.
    pub real_resets: u64,
    /// The bus resets that the guest asked for.
    pub bus_resets: u64,
    /// The function level resets that took effect.
    pub real_function_resets: u64,
    /// The bus resets that took effect.
    pub real_bus_resets: u64,
    /// The resets, and power losses in D3hot, that hit a healthy firmware which had not been
    /// unloaded.
    pub resets_without_unload: u64,
    /// The highest address that the GPU's DMA has ever reached.
    pub highest_address: u64,
    /// The number of times that the GPU was put in D3hot.
    pub sleeps: u64,
    /// The number of BAR0 accesses while the PCIe link was frozen.
    pub frozen_accesses: u64,
    /// The number of configuration writes while the GPU had not returned from a reset.
    pub dead_config_writes: u64,
    /// The number of crash reports that were queued. `crash_bytes_unread` is how much of them the
    /// driver has yet to read.
    pub crash_reports: u64,
    pub crash_bytes_unread: u32,
    /// The number of firmware loads that failed because of the fault `bad-page`.
    pub bad_page_hits: u64,
    /// The ECC errors that the driver acknowledged. `ecc_acks_due` counts those that the running
    /// firmware still waits for.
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
    /// The sum of the imposed delays up to the last static info. No driver can probe faster than
    /// this.
    pub floor: Duration,
    pub rpcs: Vec<Rpc>,
    /// The faults that have struck, in order. Held faults are not listed.
    pub struck: Vec<Fault>,
    /// The firmware's objects, and the controls that the firmware received.
    pub rm: rm::Report,
    /// The time at which this report was made.
    pub now: Duration,
}

impl Report {
    /// Returns whether the driver has written a register or reset the GPU.
    pub fn changed(&self) -> bool {
        self.register_writes > 0 || self.resets > 0
    }

    /// Returns the time at which a step was last reached.
    pub fn time_of(&self, step: Step) -> Option<Duration> {
        self.steps
            .iter()
            .rfind(|(other, _)| *other == step)
            .map(|&(_, time)| time)
    }

    /// Returns the time from the first register access until the driver read the static info.
    pub fn probe_time(&self) -> Option<Duration> {
        self.time_of(Step::StaticInfoTaken)?
            .checked_sub(self.first_access?)
    }
}
