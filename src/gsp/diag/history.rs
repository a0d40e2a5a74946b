// SPDX-License-Identifier: GPL-2.0

//! The history of a GPU's faults and resets, which is kept even while the driver is unbound.
//!
//! Restarting the firmware does not fix a hardware fault, so a fault stays in the history until a
//! verified reset. The history is lost when the module is unloaded. Whenever the driver releases a
//! GPU with a fault that user space has not yet stored, it therefore sets the GPU's own "reset
//! required" bit.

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
/// The number of firmware crashes that counts as a fault, even though a reset followed each crash.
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
    /// A token that identifies the newest fault, or 0 if user space has stored every fault.
    pub(crate) unread: u64,
    uuid: Option<[u8; 16]>,
}

/// The part of a history that a verified reset clears.
#[derive(Clone, Copy, Default)]
pub(crate) struct SinceReset {
    /// A boot had to move the firmware to avoid faulty VRAM.
    pub(crate) bad_vram: bool,
    /// An NVLink has failed on a chip whose function level reset does not cover NVLink.
    pub(crate) needs_bus_reset: bool,
    /// The sum of the firmware's counts of uncorrected ECC errors, read before each unload.
    pub(crate) uncorrected_errors: u64,
    /// The board's lifetime count of uncorrected ECC errors right after the reset.
    pub(crate) lifetime_baseline: Option<u64>,
    /// Nothing has run on the GPU since the reset, so `lifetime_baseline` can still be read.
    is_fresh: bool,
    fatal_xid: bool,
    /// The driver set the GPU's "reset required" bit only so that a fault survives a module unload.
    marked: bool,
}

impl Summary {
    fn new() -> Self {
        Self {
            start: wall_clock_ns(),
            ..Self::default()
        }
    }

    /// Gives `unread` a new value. The value is a timestamp, so that it is unlikely to match a
    /// token from an earlier history.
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
    /// The value left in the GPU's scratch register to detect a reset by other software.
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

    /// Records that the recovery action may have changed, so that user space has something to
    /// store.
    pub(crate) fn note_action(&self) {
        self.summary.lock().note_unread();
    }

    pub(crate) fn note_nvlink_fault(&self, gpu: &Gpu) {
        self.summary.lock().since_reset.needs_bus_reset = gpu.chip.nvlink_needs_bus_reset();
    }

    /// Adds the firmware's count of uncorrected ECC errors to the history, before an unload loses
    /// it.
    pub(crate) fn note_uncorrected_errors(&self, count: u64) {
        if count > 0 {
            let mut summary = self.summary.lock();
            let total = &mut summary.since_reset.uncorrected_errors;
            *total = total.saturating_add(count);
            summary.note_unread();
        }
    }

    /// Stores the board's lifetime ECC error count from `read` as the baseline, if this is the
    /// first boot after a verified reset.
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

    /// Records that user space has stored the faults up to the token `unread`. This has no effect
    /// if a newer fault has occurred since.
    pub(crate) fn acknowledge(&self, unread: u64) {
        let mut summary = self.summary.lock();
        if summary.unread == unread {
            summary.unread = 0;
        }
    }

    /// Sets the GPU's "reset required" bit if it has a fault that user space has not stored, and
    /// that unloading the module would lose.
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

    /// Clears the bit that [`Self::mark_unread_fault`] set. This is done before a boot, because the
    /// history still holds the fault.
    pub(crate) fn unmark(&self, gpu: &Gpu) -> Result {
        if self.summary().since_reset.marked {
            recovery::write_reset_mark(gpu, false)?;
            self.summary.lock().since_reset.marked = false;
        }
        Ok(())
    }

    /// Writes a canary value to the GPU before other software can reset it. The kernel does not
    /// tell the driver whether such a reset worked.
    pub(crate) fn set_canary(&self, gpu: &Gpu) {
        self.summary.lock().since_reset.is_fresh = false;
        *self.canary.lock() = ScratchCanary::set(gpu);
    }

    /// Returns whether the GPU has been reset since [`Self::set_canary`], or `None` if that is
    /// unknown. A detected reset is recorded as verified.
    pub(crate) fn check_canary(&self, gpu: &Gpu) -> Option<bool> {
        let saw_reset = self.canary.lock().as_ref()?.saw_reset(gpu)?;
        if saw_reset {
            self.note_reset(Reset::without_method(Outcome::Verified));
        }
        Some(saw_reset)
    }
}
