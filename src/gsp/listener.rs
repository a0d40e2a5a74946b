// SPDX-License-Identifier: GPL-2.0

//! How to wait for the firmware: spinning, sleeping on its interrupt, or polling.
//!
//! Most replies take a few hundred microseconds, which is less than a sleep and an interrupt cost,
//! so a wait starts by spinning if the last reply was quick. It is not confirmed that replies raise
//! the interrupt at all, so a timed poll is always behind it.

use kernel::{prelude::*, processor::cpu_relax, sync::Arc, time::Delta};

use super::{signal::Signal, trace::Trace};
use crate::{
    falcon::{Falcon, Riscv},
    gpu::{fail, interrupt, interrupt::Vector, pause_after, Gpu},
    sys::{irq::Interrupt, time::Moment, wait::Patience},
};

/// The longest spin.
const SPIN: Delta = Delta::from_micros(600);
/// A reply that took longer than this makes the next wait sleep from its start.
const QUICK: Delta = Delta::from_millis(2);
/// The longest sleep, and the time between two checks on a silent firmware.
const POLL: Delta = Delta::from_millis(25);
/// A core that is inactive for this long has halted, though it does not say so.
const INACTIVE_LIMIT: Delta = Delta::from_millis(500);
/// This many interrupts with no message to explain them are a storm.
const STORM: u32 = 1000;

/// The interrupt, while it is in use.
struct Line {
    interrupt: Interrupt<Signal>,
    vector: Vector,
    /// It has fired, and cannot again until it is acknowledged.
    spent: bool,
    /// The last message that was slept for came with it.
    reliable: bool,
    /// A message has come since it last fired, so it may have been lost.
    overtaken: bool,
    unexplained: u32,
}

/// The state of waiting, for one boot of the firmware at a time.
pub(super) struct Listener {
    gpu: Arc<Gpu>,
    signal: Arc<Signal>,
    trace: Arc<Trace>,
    line: Option<Line>,
    /// The firmware has shut the host out of the GSP's registers for now.
    pub(super) lockdown: bool,
    quick: bool,
    slept: bool,
    inactive_since: Option<Moment>,
    next_check: Moment,
}

impl Listener {
    pub(super) fn new(gpu: Arc<Gpu>, signal: Arc<Signal>, trace: Arc<Trace>) -> Self {
        Self {
            gpu,
            signal,
            trace,
            line: None,
            lockdown: false,
            quick: true,
            slept: false,
            inactive_since: None,
            next_check: Moment::now(),
        }
    }

    /// Goes from polling to the interrupt `number`. If that fails, polling carries on.
    pub(super) fn use_interrupt(&mut self, number: u32) -> Result {
        let gpu = &*self.gpu;
        let vector = Vector::new(gpu, number).ok_or(ERANGE)?;
        interrupt::silence(gpu);
        let interrupt = Interrupt::request(gpu.pci.clone(), vector.subtree(), self.signal.clone())?;
        Falcon::gsp(gpu).clear_halt_interrupt();
        vector.enable(gpu);
        self.line = Some(Line {
            interrupt,
            vector,
            spent: true,
            reliable: true,
            overtaken: false,
            unexplained: 0,
        });
        self.trace.set_interrupt_driven(true);
        self.signal.nudge();
        Ok(())
    }

    /// Gives the interrupt up.
    pub(super) fn use_polling(&mut self) {
        if let Some(line) = self.line.take() {
            line.vector.disable(&self.gpu);
        }
        self.signal.take_interrupts();
        self.trace.set_interrupt_driven(false);
    }

    /// Forgets the firmware that ran before.
    pub(super) fn restart(&mut self) {
        self.use_polling();
        self.lockdown = false;
        self.inactive_since = None;
    }

    /// A message has come, so the firmware lives.
    pub(super) fn heard(&mut self) {
        self.inactive_since = None;
        self.postpone_check();
        if let Some(line) = &mut self.line {
            line.overtaken = true;
            line.unexplained = line.unexplained.saturating_sub(2);
        }
    }

    /// Lets the firmware be silent for a while before it is checked on.
    pub(super) fn postpone_check(&mut self) {
        self.next_check = Moment::after(POLL);
    }

    /// Waits a little for `ready`, about a firmware that has been silent since `since`.
    ///
    /// `interrupts` says whether an interrupt should announce it. An error means that the firmware
    /// is lost.
    pub(super) fn wait(
        &mut self,
        since: Moment,
        patience: Patience,
        interrupts: bool,
        mut ready: impl FnMut() -> bool,
    ) -> Result {
        let spin_end = since.plus(SPIN);
        while self.quick && !spin_end.has_passed() {
            if ready() {
                return Ok(());
            }
            cpu_relax();
        }

        self.slept = true;
        self.rearm()?;
        let reliable = self.line.as_ref().is_some_and(|line| line.reliable);
        let pause = if interrupts && reliable && !self.lockdown {
            POLL
        } else {
            pause_after(since.elapsed())
        };
        if ready() {
            return Ok(());
        }
        self.signal
            .attend(patience.at_most(Moment::after(pause)), &mut ready);

        if !ready() {
            return self.check_if_due(ready);
        }
        if let Some(line) = self.line.as_mut().filter(|_| interrupts) {
            line.reliable = self.signal.has_fired();
        }
        Ok(())
    }

    /// A wait that took `latency` is over.
    pub(super) fn done(&mut self, latency: Delta) -> Result {
        self.quick = latency < QUICK;
        if core::mem::take(&mut self.slept) {
            self.rearm()?;
        }
        Ok(())
    }

    /// As [`Self::rearm`], and also after an interrupt that was lost, which would hold back all
    /// later ones. This costs register accesses, and so is not for each call.
    pub(super) fn revive(&mut self) -> Result {
        if let Some(line) = &mut self.line {
            line.spent |= core::mem::take(&mut line.overtaken);
        }
        self.rearm()
    }

    /// Allows the next interrupt, if one has fired. The ring has to be looked at afterwards.
    pub(super) fn rearm(&mut self) -> Result {
        let count = self.signal.take_interrupts();
        let Some(line) = &mut self.line else {
            return Ok(());
        };
        if count > 0 {
            self.trace.count_interrupts(count);
            (line.spent, line.overtaken) = (true, false);
            line.unexplained = line.unexplained.saturating_add(count);
        }
        if line.unexplained > STORM {
            dev_warn!(self.gpu.dev(), "interrupt storm; polling from now on\n");
            self.use_polling();
        } else if line.spent && !self.lockdown {
            line.spent = false;
            line.vector.acknowledge(&self.gpu);
            Falcon::gsp(&self.gpu).clear_message_interrupt();
            line.vector.rearm(&self.gpu, line.interrupt.kind());
            // This read also pushes the writes out, ahead of our next look at the ring.
            if Falcon::gsp(&self.gpu).signalled_crash()? {
                return Err(self.halted());
            }
        }
        Ok(())
    }

    /// Fails if a firmware that has been silent for a while has halted, or the GPU has gone.
    ///
    /// The core also stops on purpose after a last message, so `has_message` has the last word.
    pub(super) fn check_if_due(&mut self, has_message: impl FnOnce() -> bool) -> Result {
        if !self.next_check.has_passed() {
            return Ok(());
        }
        self.postpone_check();
        if self.lockdown {
            return self.gpu.check_present();
        }

        let gsp = Falcon::gsp(&self.gpu);
        let halted = match gsp.riscv()? {
            Riscv::Halted => true,
            Riscv::Inactive => {
                let since = *self.inactive_since.get_or_insert_with(Moment::now);
                since.elapsed() > INACTIVE_LIMIT
            }
            Riscv::Active | Riscv::Hidden => {
                self.inactive_since = None;
                false
            }
        };
        if halted && !has_message() {
            return Err(self.halted());
        }
        Ok(())
    }

    #[cold]
    fn halted(&self) -> Error {
        let gsp = Falcon::gsp(&self.gpu);
        match (gsp.mailbox0(), gsp.mailbox1()) {
            (Ok(first), Ok(second)) => fail!(
                self.gpu,
                EIO,
                "the GSP has halted: mailboxes {first:#010x} {second:#010x}"
            ),
            (Err(err), _) | (_, Err(err)) => err,
        }
    }
}
