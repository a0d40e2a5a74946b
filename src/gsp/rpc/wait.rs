// SPDX-License-Identifier: GPL-2.0

//! Waits for the firmware by spinning, by sleeping until its interrupt, or by polling.
//!
//! Most replies take a few hundred microseconds, which is less than the cost of a sleep and an
//! interrupt. A wait therefore starts by spinning if the previous reply was fast. It is not
//! confirmed that replies raise the interrupt on real GPUs, so every sleep ends with a timed poll.

use kernel::{prelude::*, processor::cpu_relax, sync::Arc, time::Delta};

use super::{event::Handler, irq::IrqState, trace::Trace};
use crate::{
    falcon::Falcon,
    gpu::{interrupt, interrupt::Vector, pause_after, Gpu},
    sys::{irq::Interrupt, time::Instant, wait::Deadline},
};

/// The maximum time that a wait spins before it sleeps.
const SPIN: Delta = Delta::from_micros(600);
/// If a reply takes at least this long, the next wait sleeps without spinning first.
const FAST_REPLY: Delta = Delta::from_millis(2);
/// The longest single sleep, and the interval between health checks while the firmware is silent.
const POLL: Delta = Delta::from_millis(25);
/// The number of interrupts without a message above which the driver switches to polling.
const STORM_THRESHOLD: u32 = 1000;

/// The state of the GSP's interrupt while the driver uses it.
struct Msi {
    interrupt: Interrupt<IrqState>,
    vector: Vector,
    /// Whether the interrupt has fired, and must be re-armed before it can fire again.
    needs_rearm: bool,
    /// Whether the interrupt announced the last message that a task slept for.
    reliable: bool,
    /// Whether a message has arrived since the last interrupt. If so, an interrupt may have been
    /// lost.
    maybe_lost: bool,
    spurious: u32,
}

/// Waits for messages from one GPU's firmware, and chooses between the interrupt and polling.
pub(crate) struct Waiter {
    gpu: Arc<Gpu>,
    irq: Arc<IrqState>,
    trace: Arc<Trace>,
    pub(super) handler: Arc<dyn Handler>,
    msi: Option<Msi>,
    /// Whether the firmware has temporarily blocked the host's access to the GSP's registers.
    pub(super) lockdown: bool,
    last_was_fast: bool,
    slept: bool,
    next_check: Deadline,
}

impl Waiter {
    pub(super) fn new(
        gpu: Arc<Gpu>,
        irq: Arc<IrqState>,
        trace: Arc<Trace>,
        handler: Arc<dyn Handler>,
    ) -> Self {
        Self {
            gpu,
            irq,
            handler,
            trace,
            msi: None,
            lockdown: false,
            last_was_fast: true,
            slept: false,
            next_check: Deadline::after(POLL),
        }
    }

    /// Switches from polling to the GPU's interrupt vector `number`. If this fails, polling
    /// continues.
    pub(crate) fn use_interrupt(&mut self, number: u32) -> Result {
        let gpu = &*self.gpu;
        let vector = Vector::new(gpu, number).ok_or(ERANGE)?;
        interrupt::silence(gpu);
        let interrupt = Interrupt::request(gpu.pci.clone(), vector.subtree(), self.irq.clone())?;
        Falcon::gsp(gpu).clear_halt_interrupt();
        vector.enable(gpu);
        self.msi = Some(Msi {
            interrupt,
            vector,
            needs_rearm: true,
            reliable: true,
            maybe_lost: false,
            spurious: 0,
        });
        self.trace.set_interrupt_driven(true);
        self.irq.queue_work();
        Ok(())
    }

    /// Frees the interrupt, and switches to polling.
    pub(crate) fn use_polling(&mut self) {
        if let Some(msi) = self.msi.take() {
            msi.vector.disable(&self.gpu);
        }
        self.irq.take_pending();
        self.trace.set_interrupt_driven(false);
    }

    /// Returns whether the interrupt is in use.
    pub(crate) fn has_interrupt(&self) -> bool {
        self.msi.is_some()
    }

    /// Returns whether the firmware currently blocks the host's access to the GSP's registers.
    pub(crate) fn is_locked_down(&self) -> bool {
        self.lockdown
    }

    /// Resets the state for a new boot of the firmware.
    pub(super) fn restart(&mut self) {
        self.use_polling();
        self.lockdown = false;
    }

    /// Records that a message has arrived, which shows that the firmware is running.
    pub(super) fn note_message(&mut self) {
        self.postpone_check();
        if let Some(msi) = &mut self.msi {
            msi.maybe_lost = true;
            msi.spurious = msi.spurious.saturating_sub(2);
        }
    }

    /// Restarts the interval until the next health check of the firmware.
    pub(super) fn postpone_check(&mut self) {
        self.next_check = Deadline::after(POLL);
    }

    /// Spins or sleeps once, until `ready` returns true or a short time has passed. Callers loop.
    ///
    /// `since` is the time from which the firmware has been silent. `interrupts` says whether an
    /// interrupt is expected when `ready` becomes true. An error means that the firmware has failed
    /// or that the GPU is gone.
    pub(super) fn wait(
        &mut self,
        since: Instant,
        deadline: Deadline,
        interrupts: bool,
        ready: impl Fn() -> bool,
    ) -> Result {
        while self.last_was_fast && since.elapsed() < SPIN {
            if ready() {
                return Ok(());
            }
            cpu_relax();
        }

        self.slept = true;
        self.rearm()?;
        let reliable = self.msi.as_ref().is_some_and(|msi| msi.reliable);
        let pause = if interrupts && reliable && !self.lockdown {
            POLL
        } else {
            pause_after(since.elapsed())
        };
        if ready() {
            return Ok(());
        }
        self.irq
            .wait(deadline.at_most(Deadline::after(pause)), &ready);

        if !ready() {
            return self.check_if_due(ready);
        }
        if let Some(msi) = self.msi.as_mut().filter(|_| interrupts) {
            msi.reliable = self.irq.is_pending();
        }
        Ok(())
    }

    /// Ends a wait that took `latency`, and re-arms the interrupt if the wait slept.
    pub(super) fn done(&mut self, latency: Delta) -> Result {
        self.last_was_fast = latency < FAST_REPLY;
        if core::mem::take(&mut self.slept) {
            self.rearm()?;
        }
        Ok(())
    }

    /// Re-arms the interrupt like [`Self::rearm`], and also does so if an interrupt may have been
    /// lost. A lost interrupt would block all later ones. This costs register accesses, so it is
    /// not done for every command.
    pub(super) fn resync(&mut self) -> Result {
        if let Some(msi) = &mut self.msi {
            msi.needs_rearm |= core::mem::take(&mut msi.maybe_lost);
        }
        self.rearm()
    }

    /// Re-arms the interrupt if it has fired. The caller must check the ring afterwards, because a
    /// message may have arrived before the interrupt was re-armed.
    pub(super) fn rearm(&mut self) -> Result {
        let count = self.irq.take_pending();
        let Some(msi) = &mut self.msi else {
            return Ok(());
        };
        if count > 0 {
            self.trace.count_interrupts(count);
            (msi.needs_rearm, msi.maybe_lost) = (true, false);
            msi.spurious = msi.spurious.saturating_add(count);
        }
        if msi.spurious > STORM_THRESHOLD {
            dev_warn!(self.gpu.dev(), "interrupt storm; polling from now on\n");
            self.use_polling();
        } else if msi.needs_rearm && !self.lockdown {
            msi.needs_rearm = false;
            msi.vector.acknowledge(&self.gpu);
            Falcon::gsp(&self.gpu).clear_message_interrupt();
            msi.vector.rearm(&self.gpu, msi.interrupt.kind());
            // The handler's first register read also flushes these writes before the ring is
            // checked.
            self.handler.interrupt()?;
        }
        Ok(())
    }

    /// Checks the firmware's health if it has been silent for [`POLL`]. Fails if the firmware has
    /// halted or the GPU is gone.
    pub(super) fn check_if_due(&mut self, has_message: impl Fn() -> bool) -> Result {
        if !self.next_check.has_passed() {
            return Ok(());
        }
        self.postpone_check();
        if self.lockdown {
            return self.gpu.check_present();
        }
        self.handler.check_health(&has_message)
    }
}
