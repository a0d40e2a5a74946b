// SPDX-License-Identifier: GPL-2.0

//! From one state of health to the next: boot, unload, failure and recovery.

use kernel::{
    prelude::*,
    time::{delay::fsleep, Delta},
};

use super::{boot, dump, health::State, rm::Tree, Gsp, Link};
use crate::{
    abi::{self, raw},
    gpu::fail,
    sys::{
        pci::DeviceLocked,
        text::{set_field, Printable},
        time::Moment,
        turnstile::Turn,
        wait::Patience,
    },
};

/// How often in a row a firmware that keeps failing is booted again.
const MAX_ATTEMPTS: u32 = 3;
/// The least time for the commands of a boot or an unload, whatever the timeout of calls is.
const MIN_OWN_TIMEOUT: Delta = Delta::from_secs(2);
const LOCK_RETRY: Delta = Delta::from_millis(10);

/// What the GPU has of a firmware.
#[derive(Clone, Copy)]
pub(super) enum Firmware {
    /// Nothing: WPR2 is down.
    Absent,
    Running {
        internal: Tree,
        since: Moment,
    },
    /// One that has failed, and can reach host memory no more.
    Wrecked,
}

/// What the firmware knows of the GPU.
pub(crate) struct Identity {
    /// Printable, and ended by a NUL.
    pub(crate) name: [u8; 64],
    pub(crate) uuid: [u8; 16],
    pub(crate) vram_size: u64,
}

impl Identity {
    fn new(info: &raw::gsp_static_info) -> Self {
        let mut name = [0; 64];
        set_field(&mut name, Printable(&info.name));
        let uuid = info.gid.data.first_chunk().copied().unwrap_or_default();
        Self {
            name,
            uuid,
            vram_size: info.vram_size,
        }
    }
}

impl Gsp {
    /// Boots the firmware: at probe, or after [`Self::quiesce`].
    pub(crate) fn boot(&self, locked: &DeviceLocked<'_>) -> Result {
        let mut link = self.seize()?;
        self.health.set(&self.gpu, State::Booting);
        link.attempts = 0;
        let booted = self.start(&mut link, locked);
        let first = self.identity.as_ref().is_none();
        self.conclude(booted, self.config.auto_recover && !first);
        booted
    }

    /// Unloads the firmware, because the GPU is about to lose its state. Callers wait meanwhile.
    pub(crate) fn quiesce(&self, locked: &DeviceLocked<'_>) {
        if let Ok(mut link) = self.seize() {
            self.health.set(&self.gpu, State::Suspended);
            self.stop(&mut link, locked);
        }
    }

    /// Has the keeper boot the firmware once user space runs again, and with it the disks.
    pub(crate) fn boot_later(&self) {
        self.health.set(&self.gpu, State::Booting);
        self.signal.nudge();
    }

    /// Turns every caller away, those who are waiting too.
    pub(crate) fn refuse_callers(&self) {
        self.signal.leave();
        self.health.wake_waiters();
    }

    /// Unloads the firmware for good. Afterwards the GPU cannot reach host memory.
    pub(crate) fn retire(&self, locked: &DeviceLocked<'_>) {
        if let Ok(mut link) = self.seize() {
            self.health.set(&self.gpu, State::Gone);
            self.stop(&mut link, locked);
        }
        self.gpu.pci.stop_dma();
    }

    /// Resets the GPU and boots the firmware again, because someone asks.
    pub(crate) fn recover_now(&self) -> Result {
        let patience = Patience::killable(Moment::after(Delta::from_secs(120)));
        loop {
            let recovered = self.gpu.pci.try_locked(|locked| {
                let mut link = self.link.enter_last(patience)?;
                link.attempts = 0;
                self.health.set(&self.gpu, State::Recovering);
                dev_notice!(self.gpu.dev(), "resetting the GPU on request\n");
                let recovered = self.restart(&mut link, locked);
                self.conclude(recovered, false);
                recovered
            });
            match recovered {
                Some(result) => return result,
                // Unbinding holds the device lock, and waits for us.
                None if self.signal.is_leaving() => return Err(ENODEV),
                None => patience.check()?,
            }
            fsleep(LOCK_RETRY);
        }
    }

    /// Makes one of the bounded tries at a recovery.
    pub(super) fn try_to_recover(&self, locked: &DeviceLocked<'_>) {
        let Ok(mut link) = self.seize() else {
            return;
        };
        if link.attempts >= MAX_ATTEMPTS {
            self.gpu.add_advice(format_args!(
                "gave up after {MAX_ATTEMPTS} resets; a power cycle is needed"
            ));
            self.health.set(&self.gpu, State::Failed);
            return;
        }
        link.attempts += 1;
        dev_notice!(
            self.gpu.dev(),
            "resetting the GPU, try {} of {}\n",
            link.attempts,
            MAX_ATTEMPTS
        );
        let recovered = self.restart(&mut link, locked);
        // For want of a file or of memory, which no power cycle brings.
        let hosts_fault = matches!(recovered, Err(err) if [ENOENT, EINVAL, ENOMEM].contains(&err));
        let give_up = hosts_fault && link.attempts == MAX_ATTEMPTS;
        if give_up {
            self.gpu
                .add_advice(format_args!("mend that, and run `gspctl recover`"));
        }
        self.conclude(recovered, !give_up);
    }

    /// Contains a running firmware whose queue has a fault, and calls the keeper.
    #[cold]
    pub(super) fn note_failure(&self, link: &mut Link) {
        if self.signal.is_leaving() {
            // The unload that follows resets the GPU.
            return;
        }
        self.wreck(link);
        self.conclude(Err(EIO), self.config.auto_recover);
        if self.health.state() == State::Failed {
            dev_notice!(
                self.gpu.dev(),
                "automatic recovery is off; run `gspctl recover`\n"
            );
        }
    }

    /// Takes the link after those who are in line. Each of them has a deadline.
    fn seize(&self) -> Result<Turn<'_, KBox<Link>>> {
        self.link.enter_last(Patience::firm(Moment::NEVER))
    }

    fn own_patience(&self) -> Patience {
        Patience::firm(Moment::after(self.config.timeout.max(MIN_OWN_TIMEOUT)))
    }

    /// Sets the state that follows from `outcome`. With `retry`, the keeper takes over a failure.
    fn conclude(&self, outcome: Result, retry: bool) {
        let state = match outcome {
            Ok(()) => State::Running,
            Err(_) if !self.gpu.is_present() => State::Gone,
            Err(_) if retry => State::Recovering,
            Err(_) => State::Failed,
        };
        self.health.set(&self.gpu, state);
        self.signal.nudge();
    }

    /// Cuts a failed firmware off from host memory, and saves what it has left.
    fn wreck(&self, link: &mut Link) {
        link.firmware = Firmware::Wrecked;
        link.queue.listener.use_polling();
        self.gpu.pci.stop_dma();
        dump::save(self);
    }

    /// Resets the GPU, whatever runs on it.
    fn reset(&self, link: &mut Link, locked: &DeviceLocked<'_>) -> Result {
        link.firmware = Firmware::Wrecked;
        link.queue.listener.use_polling();
        boot::reset(&self.gpu, locked)?;
        link.firmware = Firmware::Absent;
        Ok(())
    }

    fn restart(&self, link: &mut Link, locked: &DeviceLocked<'_>) -> Result {
        self.gpu.begin_attempt();
        if self.reset(link, locked).is_err() {
            self.dismantle(link)?;
        }
        self.start(link, locked)?;
        self.health.count_recovery();
        Ok(())
    }

    /// The last resort on a GPU that cannot be reset: an unload with no help from the firmware.
    fn dismantle(&self, link: &mut Link) -> Result {
        self.gpu.check_present()?;
        self.gpu.pci.allow_dma();
        let dismantled = link.starter.tear_down(&self.gpu);
        self.gpu.pci.stop_dma();
        dismantled.inspect(|()| link.firmware = Firmware::Absent)
    }

    /// Boots. After a failure the GPU has been reset, if it was changed at all.
    #[inline(never)]
    fn start(&self, link: &mut Link, locked: &DeviceLocked<'_>) -> Result {
        let gpu = &*self.gpu;
        gpu.begin_attempt();
        self.trace.begin_boot();
        let unexplained = |err: &Error| gpu.explain(format_args!("the boot failed: {err:?}"));
        link.feed.restart(&self.page)?;
        let payload = link
            .starter
            .prepare(gpu, &self.trace, locked)
            .inspect_err(unexplained)?;

        let started = link
            .starter
            .start(gpu, &self.trace, &mut link.queue, &self.logs, &payload);
        if let Err(err) = started.and_then(|()| self.trace.step("rm", || self.introduce(link))) {
            unexplained(&err);
            self.wreck(link);
            if gpu.is_present() && self.reset(link, locked).is_err() {
                // It has said why if it fails too, and the first error is the one to return.
                let _ = self.dismantle(link);
            }
            return Err(err);
        }
        gpu.begin_attempt();
        Ok(())
    }

    /// The first commands to a firmware that has initialised.
    #[inline(never)]
    fn introduce(&self, link: &mut Link) -> Result {
        let (gpu, queue) = (&*self.gpu, &mut link.queue);
        let info = queue.static_info(self.own_patience())?.map_err(|status| {
            fail!(
                gpu,
                EIO,
                "the firmware refuses its static info: status {:#x}",
                status.0
            )
        })?;
        let internal = Tree::internal(&info);

        let vector = queue.interrupt_vector(internal, self.own_patience());
        let interrupt = vector.and_then(|vector| queue.listener.use_interrupt(vector));
        queue.check()?;
        if let Err(err) = interrupt {
            dev_notice!(gpu.dev(), "no interrupt ({:?}); polling instead\n", err);
        }
        // A client that the firmware refuses now is asked for again at its next call.
        let _ = self.clients.rebuild(queue, self.own_patience());
        queue.check()?;

        self.identity.populate(Identity::new(&info));
        link.firmware = Firmware::Running {
            internal,
            since: Moment::now(),
        };
        let (name, chip, mib) = (Printable(&info.name), gpu.chip, info.vram_size >> 20);
        let version = abi::VERSION;
        dev_info!(
            gpu.dev(),
            "{}\n",
            format_args!("{name} ({chip}), {mib} MiB, running firmware {version}")
        );
        Ok(())
    }

    /// Leaves the GPU with no firmware and no DMA: in good order if it can, else by a reset.
    fn stop(&self, link: &mut Link, locked: &DeviceLocked<'_>) {
        let gpu = &*self.gpu;
        link.queue.listener.use_polling();
        let clean = match link.firmware {
            Firmware::Absent => true,
            Firmware::Running { internal, .. } => self.unload(link, internal).is_ok(),
            Firmware::Wrecked => false,
        };
        gpu.pci.stop_dma();
        link.firmware = Firmware::Absent;
        if !clean && gpu.is_present() && self.reset(link, locked).is_err() {
            // It has said why if it fails too, and the next boot looks at WPR2 again.
            let _ = self.dismantle(link);
        }
    }

    fn unload(&self, link: &mut Link, internal: Tree) -> Result {
        let (gpu, queue) = (&*self.gpu, &mut link.queue);
        gpu.check_present()?;
        // A firmware that is late already gets no more than the least time.
        queue.settle(Patience::firm(Moment::after(MIN_OWN_TIMEOUT)))?;

        // The unload ends these too, so only a fault of the queue matters.
        let patience = self.own_patience();
        let _ = self.clients.reap(queue, patience);
        let _ = link.feed.detach(queue, internal, patience);
        queue.check()?;

        let told = queue
            .unload(self.own_patience())
            .and_then(|status| match status.is_ok() {
                true => link.starter.wait_for_suspend(gpu),
                false => Err(fail!(
                    gpu,
                    EIO,
                    "the firmware refuses to unload: status {:#x}",
                    status.0
                )),
            });
        // Goes on regardless, as NVIDIA's driver does: the VBIOS should get the board back.
        told.and(link.starter.tear_down(gpu))
    }
}
