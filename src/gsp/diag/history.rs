// SPDX-License-Identifier: GPL-2.0

//! What has happened to a GPU, kept for longer than the driver is bound to it.
//!
//! Booting the firmware again cures nothing in the hardware, so what calls for a reset is forgotten
//! only when there has been one. What it all means for the GPU is for user space to judge.

use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
};

use super::{recovery::Recovery, xids::Table};
use crate::{
    gpu::{
        reset::{Outcome, Witness},
        Gpu,
    },
    sys::time::wall_clock_ns,
};

/// Of how many crashes the time is kept.
const TIMED_CRASHES: usize = 16;

/// The plain figures of a history. Times are in nanoseconds since 1970.
#[derive(Clone, Copy, Default)]
pub(crate) struct Summary {
    pub(crate) start: u64,
    pub(crate) resets: u64,
    pub(crate) last_reset: Option<Outcome>,
    pub(crate) crashes: u64,
    /// The newest is the last.
    crash_times: [Option<u64>; TIMED_CRASHES],
    /// Whether a firmware has been booted around bad VRAM since the last reset.
    pub(crate) bad_vram: bool,
    uuid: Option<[u8; 16]>,
}

impl Summary {
    fn new() -> Self {
        Self {
            start: wall_clock_ns(),
            ..Self::default()
        }
    }

    /// When the latest crashes were, oldest first.
    pub(crate) fn crash_times(&self) -> impl Iterator<Item = u64> + '_ {
        self.crash_times.iter().copied().flatten()
    }
}

/// The history of the board at one PCI address.
#[pin_data]
pub(crate) struct History {
    /// Those since the last reset.
    pub(crate) xids: Arc<Table>,
    pub(crate) recovery: Recovery,
    #[pin]
    summary: Mutex<Summary>,
    /// Left on the GPU while others may reset it.
    #[pin]
    witness: Mutex<Option<Witness>>,
}

impl History {
    #[inline(never)]
    pub(crate) fn new() -> Result<Arc<Self>> {
        let history = try_pin_init!(Self {
            xids: Arc::pin_init(Table::new(), GFP_KERNEL)?,
            recovery: Recovery::new(),
            summary <- new_mutex!(Summary::new()),
            witness <- new_mutex!(None),
        });
        Arc::pin_init(history, GFP_KERNEL)
    }

    pub(crate) fn summary(&self) -> Summary {
        *self.summary.lock()
    }

    /// A firmware has booted on the board that has `uuid`. Another board gets a new history.
    pub(crate) fn note_boot(&self, uuid: [u8; 16], around_bad_vram: bool) {
        let mut summary = self.summary.lock();
        if summary.uuid.is_some_and(|known| known != uuid) {
            *summary = Summary::new();
            self.xids.keep_this_boot();
            self.recovery.clear();
        }
        summary.uuid = Some(uuid);
        summary.bad_vram |= around_bad_vram;
    }

    /// A firmware that ran has failed.
    pub(crate) fn note_crash(&self) {
        let mut summary = self.summary.lock();
        summary.crashes = summary.crashes.saturating_add(1);
        summary.crash_times.rotate_left(1);
        summary.crash_times[TIMED_CRASHES - 1] = Some(wall_clock_ns());
    }

    /// A reset has been tried. One that was done ends all that called for it.
    pub(crate) fn note_reset(&self, outcome: Outcome) {
        let mut summary = self.summary.lock();
        summary.last_reset = Some(outcome);
        if outcome == Outcome::Done {
            summary.resets = summary.resets.saturating_add(1);
            summary.bad_vram = false;
            self.xids.clear();
            self.recovery.clear();
            *self.witness.lock() = None;
        }
    }

    /// Others are about to have the GPU. The kernel tells nobody how their resets end, so only a
    /// witness can make those count.
    pub(crate) fn leave_witness(&self, gpu: &Gpu) {
        *self.witness.lock() = Witness::set(gpu);
    }

    /// Counts a reset that the witness has seen, and gives what it says.
    pub(crate) fn ask_witness(&self, gpu: &Gpu) -> Option<bool> {
        let saw_reset = self.witness.lock().as_ref()?.saw_reset(gpu)?;
        if saw_reset {
            self.note_reset(Outcome::Done);
        }
        Some(saw_reset)
    }
}
