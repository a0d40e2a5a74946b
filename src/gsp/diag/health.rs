// SPDX-License-Identifier: GPL-2.0

//! Distinguishes a firmware that has crashed from one that is merely idle.
//!
//! A crash raises the halt interrupt and leaves the RISC-V core active. If the core is inactive
//! without that interrupt, the firmware may be running on the falcon core for a moment. That state
//! is not treated as a crash, and a real hang is then caught by a command's timeout.

use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
};

use super::{
    crashcat::{CrashCat, WorstCrash},
    xids::{self, Xids},
};
use crate::{
    falcon::{Falcon, MailboxCode, Riscv},
    gpu::{ecc, fail, Gpu},
    sys::time::Instant,
};

/// How long the RISC-V core may stay inactive after a halt interrupt before it counts as halted.
const STOP_LIMIT: Delta = Delta::from_millis(500);
/// How long the RISC-V core may stay stopped during a boot, which stops and restarts it on purpose.
const BOOT_STOP_LIMIT: Delta = Delta::from_secs(2);

/// What the health checks have observed during the current boot of the firmware.
#[derive(Default)]
struct Observations {
    initialised: bool,
    /// The time of the last halt interrupt. It is cleared once the core is seen to keep running.
    halt_interrupt: Option<Instant>,
    stopped_since: Option<Instant>,
    bad_memory: bool,
    lost: bool,
}

/// The health checks of one GPU. Only the task that holds the message queue runs them.
#[pin_data]
pub(crate) struct Health {
    gpu: Arc<Gpu>,
    xids: Arc<Xids>,
    #[pin]
    pub(crate) crashcat: CrashCat,
    #[pin]
    seen: Mutex<Observations>,
}

impl Health {
    pub(super) fn new(gpu: &Arc<Gpu>, xids: Arc<Xids>) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            gpu: Arc::clone(gpu),
            xids,
            crashcat <- CrashCat::new(gpu),
            seen <- new_mutex!(Observations::default()),
        })
    }

    pub(super) fn restart(&self) -> Result {
        *self.seen.lock() = Observations::default();
        self.crashcat.restart()
    }

    /// Records that the boot has finished, and clears the halt interrupt that the boot's programs
    /// raised.
    pub(crate) fn note_initialised(&self) {
        Falcon::gsp(&self.gpu).clear_halt_interrupt();
        *self.seen.lock() = Observations {
            initialised: true,
            ..Observations::default()
        };
    }

    /// Records that the core was stopped on purpose and is about to be restarted.
    pub(crate) fn note_resume(&self) {
        self.seen.lock().stopped_since = None;
    }

    /// Handles the GSP's hardware error and crash interrupts. Fails if the GPU needs a reset.
    pub(crate) fn check_interrupts(&self) -> Result {
        let gsp = Falcon::gsp(&self.gpu);
        for error in gsp.take_hardware_errors()? {
            let fatal = error.is_fatal().then(|| fail!(self.gpu, EIO, "{error}"));
            self.xids.record(error.xid(), error);
            fatal.map_or(Ok(()), Err)?;
        }
        match gsp.signalled_crash()? {
            true => self.take_crash(),
            false => Ok(()),
        }
    }

    /// Handles the error interrupts like [`Self::check_interrupts`], and also fails if the core has
    /// stopped without leaving a message.
    pub(crate) fn check(&self, has_message: &dyn Fn() -> bool) -> Result {
        // Handle queued messages first, because they may explain why the firmware stopped.
        if has_message() {
            return Ok(());
        }
        self.check_interrupts()?;

        let core = Falcon::gsp(&self.gpu).riscv()?;
        let mut seen = self.seen.lock();
        seen.halt_interrupt
            .take_if(|at| core == Riscv::Active && at.elapsed() > STOP_LIMIT);
        let limit = match core {
            Riscv::Halted | Riscv::Inactive if !seen.initialised => BOOT_STOP_LIMIT,
            Riscv::Halted => Delta::ZERO,
            _ => STOP_LIMIT,
        };
        let stopped =
            core == Riscv::Halted || (core == Riscv::Inactive && seen.halt_interrupt.is_some());
        if !stopped || has_message() {
            seen.stopped_since = None;
            return Ok(());
        }
        if seen
            .stopped_since
            .get_or_insert_with(Instant::now)
            .elapsed()
            < limit
        {
            return Ok(());
        }
        drop(seen);
        Err(self.halted())
    }

    /// Saves the evidence that a reset would destroy, after any failure of the firmware.
    ///
    /// This records the GPU's uncorrectable memory errors. It also collects the crash reports,
    /// unless the GSP's registers are `locked_down`.
    pub(crate) fn examine(&self, locked_down: bool) {
        let gsp = Falcon::gsp(&self.gpu);
        let in_view = !locked_down && gsp.riscv().is_ok_and(|core| core != Riscv::Hidden);
        if in_view && self.crashcat.collect(&self.gpu) != WorstCrash::None {
            self.xids.record(xids::GSP_ERROR, self.crashcat.xid_text());
        }
        if let Ok(Some(errors)) = ecc::Errors::read(&self.gpu) {
            self.xids.record(ecc::Errors::XID, errors);
            self.seen.lock().bad_memory = true;
        }
    }

    /// Returns whether [`Self::examine`] has found uncorrectable memory errors.
    pub(crate) fn found_memory_errors(&self) -> bool {
        self.seen.lock().bad_memory
    }

    /// Records an Xid for a GPU that has left the bus or shut down after a security fault. Further
    /// calls do nothing until the firmware is booted again.
    pub(crate) fn note_lost(&self) {
        if core::mem::replace(&mut self.seen.lock().lost, true) {
            return;
        }
        match self.gpu.security_fault() {
            Some(fault) => self.xids.record(xids::SECURITY_FAULT, fault),
            None => self
                .xids
                .record(xids::OFF_THE_BUS, "GPU has fallen off the bus."),
        }
    }

    #[cold]
    fn take_crash(&self) -> Result {
        let verdict = self.crashcat.collect(&self.gpu);
        let initialised = {
            let mut seen = self.seen.lock();
            seen.halt_interrupt = Some(Instant::now());
            seen.initialised
        };
        let text = self.crashcat.xid_text();
        let result = match verdict {
            // During a boot, the falcon programs raise the same interrupt when they finish.
            WorstCrash::None if !initialised => return Ok(()),
            WorstCrash::None => return Err(self.halted()),
            WorstCrash::Contained => Ok(()),
            WorstCrash::Uncontained => Err(fail!(self.gpu, EIO, "the GSP has crashed: {text}")),
        };
        self.xids.record(xids::GSP_ERROR, text);
        result
    }

    #[cold]
    fn halted(&self) -> Error {
        let gsp = Falcon::gsp(&self.gpu);
        let (first, second) = match (gsp.mailbox0(), gsp.mailbox1()) {
            (Ok(first), Ok(second)) => (MailboxCode(first), MailboxCode(second)),
            (Err(err), _) | (_, Err(err)) => return err,
        };
        let err = match first.is_shown() {
            true => fail!(
                self.gpu,
                EIO,
                "the GSP has halted: mailboxes {first:#010x} {second:#010x}"
            ),
            // The second mailbox would reveal the other half of a DMA address.
            false => fail!(self.gpu, EIO, "the GSP has halted: mailboxes {first:#x}"),
        };
        self.xids.record(xids::GSP_ERROR, self.crashcat.xid_text());
        err
    }
}
