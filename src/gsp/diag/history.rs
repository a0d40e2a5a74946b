// SPDX-License-Identifier: GPL-2.0

//! What has happened to a GPU, kept for longer than the driver is bound to it.
//!
//! Booting the firmware again cures nothing in the hardware, so a fault is forgotten only after a
//! verified reset. The history ends with the module. A fault that user space has not yet stored is
//! therefore left on the GPU itself, as its mark for a reset, whenever the driver lets go of it.

use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

use super::{
    recovery::{self, Action, Recovery},
    xids::Table,
};
use crate::{
    gpu::{
        reset::{Outcome, Reset, ScratchCanary},
        Gpu,
    },
    sys::time::wall_clock_ns,
};

/// The number of recent crashes whose times are kept.
const TIMED_CRASHES: usize = 16;
/// This many crashes are a fault, although a reset has followed each of them.
const CRASH_LIMIT: u64 = 5;

/// The counters and times of a history. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub(crate) start: u64,
    pub(crate) resets: u64,
    pub(crate) last_reset: Option<Reset>,
    pub(crate) crashes: u64,
    /// The times of the latest crashes, with the newest last.
    crash_times: [Option<u64>; TIMED_CRASHES],
    pub(crate) since_reset: SinceReset,
    /// Names the newest fault, or is 0 if user space has stored every fault.
    pub(crate) unread: u64,
    uuid: Option<[u8; 16]>,
}

/// The part of a history that a verified reset clears.
#[derive(Clone, Copy, Default)]
pub(crate) struct SinceReset {
    /// A firmware has been booted around bad VRAM.
    pub(crate) bad_vram: bool,
    /// An NVLink has failed on a chip whose function level reset does not cover NVLink.
    pub(crate) needs_bus_reset: bool,
    /// The uncorrected ECC errors that firmwares had counted when they were unloaded.
    pub(crate) uncorrected_errors: u64,
    /// The board's lifetime count of uncorrected ECC errors right after the reset.
    pub(crate) lifetime_baseline: Option<u64>,
    /// Nothing has run on the GPU since the reset, so the baseline can still be taken.
    is_fresh: bool,
    fatal_xid: bool,
    /// The GPU's mark for a reset was set only to outlive the module.
    marked: bool,
}

impl Summary {
    fn new() -> Self {
        Self {
            start: wall_clock_ns(),
            ..Self::default()
        }
    }

    /// Gives `unread` a new value. A time is unlikely to be that of an earlier history too.
    fn note_unread(&mut self) {
        self.unread = wall_clock_ns().max(self.unread.saturating_add(1));
    }

    /// Returns the times of the latest crashes, oldest first.
    pub(crate) fn crash_times(&self) -> impl Iterator<Item = u64> + '_ {
        self.crash_times.iter().copied().flatten()
    }
}

/// The history of the board at one PCI address.
#[pin_data]
pub(crate) struct History {
    /// The Xids since the last reset.
    pub(crate) xids: Arc<Table>,
    pub(crate) recovery: Recovery,
    #[pin]
    summary: Mutex<Summary>,
    /// This is left on the GPU while others may reset it.
    #[pin]
    canary: Mutex<Option<ScratchCanary>>,
}

impl History {
    #[inline(never)]
    pub(crate) fn new() -> Result<Arc<Self>> {
        let history = try_pin_init!(Self {
            xids: Arc::pin_init(Table::new(), GFP_KERNEL)?,
            recovery: Recovery::new(),
            summary <- new_mutex!(Summary::new()),
            canary <- new_mutex!(None),
        });
        Arc::pin_init(history, GFP_KERNEL)
    }

    pub(crate) fn summary(&self) -> Summary {
        *self.summary.lock()
    }

    /// Records a successful boot on the board with `uuid`. If a different board was at this address
    /// before, the history starts again.
    pub(crate) fn note_boot(&self, uuid: [u8; 16], around_bad_vram: bool) {
        let mut summary = self.summary.lock();
        if summary.uuid.is_some_and(|known| known != uuid) {
            *summary = Summary::new();
            self.xids.keep_this_boot();
            self.recovery.clear();
        }
        summary.uuid = Some(uuid);
        summary.since_reset.bad_vram |= around_bad_vram;
    }

    /// Records that a running firmware has failed.
    pub(crate) fn note_crash(&self) {
        let mut summary = self.summary.lock();
        summary.crashes = summary.crashes.saturating_add(1);
        summary.crash_times.rotate_left(1);
        summary.crash_times[TIMED_CRASHES - 1] = Some(wall_clock_ns());
        summary.note_unread();
    }

    pub(super) fn note_fatal_xid(&self) {
        let mut summary = self.summary.lock();
        summary.since_reset.fatal_xid = true;
        summary.note_unread();
    }

    /// Notes that the recovery action may have changed.
    pub(crate) fn note_action(&self) {
        self.summary.lock().note_unread();
    }

    pub(crate) fn note_nvlink_fault(&self, gpu: &Gpu) {
        self.summary.lock().since_reset.needs_bus_reset = gpu.chip.nvlink_needs_bus_reset();
    }

    /// Keeps the count of uncorrected ECC errors of a firmware that is about to be unloaded.
    pub(crate) fn note_uncorrected_errors(&self, count: u64) {
        if count > 0 {
            let mut summary = self.summary.lock();
            let total = &mut summary.since_reset.uncorrected_errors;
            *total = total.saturating_add(count);
            summary.note_unread();
        }
    }

    /// Takes the lifetime baseline from `read`, if this is the first boot after a verified reset.
    pub(crate) fn take_lifetime_baseline(&self, read: impl FnOnce() -> Option<u64>) {
        let is_fresh = core::mem::take(&mut self.summary.lock().since_reset.is_fresh);
        if is_fresh {
            let baseline = read();
            self.summary.lock().since_reset.lifetime_baseline = baseline;
        }
    }

    /// Records an attempt at a reset. A verified reset clears the faults that called for one.
    pub(crate) fn note_reset(&self, reset: Reset) {
        let mut summary = self.summary.lock();
        summary.last_reset = Some(reset);
        if reset.is_verified() {
            summary.resets = summary.resets.saturating_add(1);
            summary.since_reset = SinceReset {
                is_fresh: true,
                ..SinceReset::default()
            };
            self.xids.clear();
            self.recovery.clear();
            *self.canary.lock() = None;
        }
    }

    /// Notes that user space has stored the history as it was when `unread` had that value.
    pub(crate) fn acknowledge(&self, unread: u64) {
        let mut summary = self.summary.lock();
        if summary.unread == unread {
            summary.unread = 0;
        }
    }

    /// Marks the GPU for a reset if it has a fault that would be lost with the module.
    pub(crate) fn mark_unread_fault(&self, gpu: &Gpu) {
        let summary = self.summary();
        let is_faulty = summary.since_reset.fatal_xid
            || summary.since_reset.uncorrected_errors > 0
            || summary.crashes >= CRASH_LIMIT
            || self.recovery.action(false) != Action::None;
        // Nothing is written to a board on which no firmware has ever booted.
        if is_faulty && summary.unread != 0 && summary.uuid.is_some() && gpu.is_present() {
            let changed = recovery::write_reset_mark(gpu, true) == Ok(true);
            self.summary.lock().since_reset.marked |= changed;
        }
    }

    /// Undoes [`Self::mark_unread_fault`] before a boot, since the history still has the fault.
    pub(crate) fn unmark(&self, gpu: &Gpu) -> Result {
        if self.summary().since_reset.marked {
            recovery::write_reset_mark(gpu, false)?;
            self.summary.lock().since_reset.marked = false;
        }
        Ok(())
    }

    /// Sets a canary before others get the GPU. The kernel does not say how their resets end.
    pub(crate) fn set_canary(&self, gpu: &Gpu) {
        self.summary.lock().since_reset.is_fresh = false;
        *self.canary.lock() = ScratchCanary::set(gpu);
    }

    /// Returns whether the canary shows a reset, and counts that reset.
    pub(crate) fn check_canary(&self, gpu: &Gpu) -> Option<bool> {
        let saw_reset = self.canary.lock().as_ref()?.saw_reset(gpu)?;
        if saw_reset {
            self.note_reset(Reset::without_method(Outcome::Verified));
        }
        Some(saw_reset)
    }
}
