// SPDX-License-Identifier: GPL-2.0

//! Telling a firmware that has crashed from one that is only quiet.
//!
//! A crash raises the halt interrupt and leaves the core active. A core that is inactive with no
//! such sign may be lending itself to the falcon, so that is left to the timeout of a call.

use kernel::{
    prelude::*,
    sync::{new_mutex, Arc, Mutex},
    time::Delta,
};

use super::{
    crashcat::{CrashCat, Verdict},
    xids::{self, Xids},
};
use crate::{
    falcon::{Code, Falcon, Riscv},
    gpu::{ecc, fail, Gpu},
    sys::time::Instant,
};

/// How long a core may stand still after a halt interrupt.
const STOP_LIMIT: Delta = Delta::from_millis(500);
/// The same during a boot, in which the core stops and starts again.
const BOOT_STOP_LIMIT: Delta = Delta::from_secs(2);

/// What has been seen of one boot of the firmware.
#[derive(Default)]
struct Seen {
    initialised: bool,
    /// When the last one came, unless the core has run on since.
    halt_interrupt: Option<Instant>,
    stopped_since: Option<Instant>,
    bad_memory: bool,
    lost: bool,
}

/// The health checks of one GPU. Only the holder of the queue runs them.
#[pin_data]
pub(crate) struct Health {
    gpu: Arc<Gpu>,
    xids: Arc<Xids>,
    #[pin]
    pub(crate) crashcat: CrashCat,
    #[pin]
    seen: Mutex<Seen>,
}

impl Health {
    pub(super) fn new(gpu: &Arc<Gpu>, xids: Arc<Xids>) -> impl PinInit<Self, Error> + '_ {
        try_pin_init!(Self {
            gpu: Arc::clone(gpu),
            xids,
            crashcat <- CrashCat::new(gpu),
            seen <- new_mutex!(Seen::default()),
        })
    }

    pub(super) fn restart(&self) -> Result {
        *self.seen.lock() = Seen::default();
        self.crashcat.restart()
    }

    /// The boot is over, and with it the halts of the programs that ran in it.
    pub(crate) fn note_initialised(&self) {
        Falcon::gsp(&self.gpu).clear_halt_interrupt();
        *self.seen.lock() = Seen {
            initialised: true,
            ..Seen::default()
        };
    }

    /// The core has stopped on purpose, and is about to be started again.
    pub(crate) fn note_resume(&self) {
        self.seen.lock().stopped_since = None;
    }

    /// Acts on the GSP's interrupts for errors. It fails if only a reset helps.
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

    /// The same, and it also fails if the core has stopped with no last message to say why.
    pub(crate) fn check(&self, has_message: &dyn Fn() -> bool) -> Result {
        // Whatever the firmware said before it stopped comes first.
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

    /// Saves what a reset would wipe out after a firmware has failed in any way: its last reports,
    /// unless its registers are `locked_down`, and the errors in the memory that it ran in.
    pub(crate) fn examine(&self, locked_down: bool) {
        let gsp = Falcon::gsp(&self.gpu);
        let in_view = !locked_down && gsp.riscv().is_ok_and(|core| core != Riscv::Hidden);
        if in_view && self.crashcat.collect(&self.gpu) != Verdict::None {
            self.xids.record(xids::GSP_ERROR, self.crashcat.xid_text());
        }
        if let Ok(Some(errors)) = ecc::Errors::read(&self.gpu) {
            self.xids.record(ecc::Errors::XID, errors);
            self.seen.lock().bad_memory = true;
        }
    }

    /// Whether [`Self::examine`] has found errors in memory.
    pub(crate) fn met_bad_memory(&self) -> bool {
        self.seen.lock().bad_memory
    }

    /// The GPU has left the bus or shut itself off. That is counted once until it is back.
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
            // The falcon's programs raise the same interrupt when they end.
            Verdict::None if !initialised => return Ok(()),
            Verdict::None => return Err(self.halted()),
            Verdict::Contained => Ok(()),
            Verdict::Uncontained => Err(fail!(self.gpu, EIO, "the GSP has crashed: {text}")),
        };
        self.xids.record(xids::GSP_ERROR, text);
        result
    }

    #[cold]
    fn halted(&self) -> Error {
        let gsp = Falcon::gsp(&self.gpu);
        let (first, second) = match (gsp.mailbox0(), gsp.mailbox1()) {
            (Ok(first), Ok(second)) => (Code(first), Code(second)),
            (Err(err), _) | (_, Err(err)) => return err,
        };
        let err = match first.is_shown() {
            true => fail!(
                self.gpu,
                EIO,
                "the GSP has halted: mailboxes {first:#010x} {second:#010x}"
            ),
            // The second would be the rest of an address.
            false => fail!(self.gpu, EIO, "the GSP has halted: mailboxes {first:#x}"),
        };
        self.xids.record(xids::GSP_ERROR, self.crashcat.xid_text());
        err
    }
}
