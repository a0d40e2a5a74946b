// SPDX-License-Identifier: GPL-2.0

//! Starting, stopping and resetting the firmware. When to do which is for the supervisor to say.

use kernel::{prelude::*, sync::Arc, time::Delta};

use super::{events::Events, Gsp};
use crate::{
    abi::{self, raw},
    falcon::fsp::BootFailure,
    gpu::{
        fail, memory,
        reset::{FirstStep, Outcome, Reset},
        Gpu,
    },
    gsp::{
        boot::Bootstrap,
        diag::{dump, Diagnostics},
        rm::{
            self,
            board::{Features, Identity},
            ecc,
            vgpu::TypeCount,
            Rm, Tree,
        },
        rpc::{IrqState, Queue},
    },
    sys::{pci::DeviceLocked, text::Printable, time::Instant, wait::Deadline},
};

/// The least time for the commands of a boot or an unload, whatever the timeout of calls is.
const MIN_OWN_TIMEOUT: Delta = Delta::from_secs(2);

/// What is known of a firmware that runs.
pub(super) struct Running {
    internal: Tree,
    pub(super) info: KBox<raw::gsp_static_info>,
    pub(super) since: Instant,
    pub(super) features: Features,
    pub(super) vgpu_types: TypeCount,
}

/// What the GPU has of a firmware.
enum Firmware {
    /// Nothing: WPR2 is down.
    Absent,
    Running(Running),
    /// One that has failed, and can reach host memory no more.
    Crashed,
}

/// All that belongs to whoever talks to the firmware.
pub(super) struct Controller {
    pub(super) queue: Queue,
    bootstrap: Bootstrap,
    firmware: Firmware,
    /// Recoveries since the firmware last proved that it works.
    pub(super) attempts: u32,
}

fn own_deadline(gsp: &Gsp) -> Deadline {
    Deadline::after(gsp.settings.rpc_timeout().max(MIN_OWN_TIMEOUT))
}

impl Controller {
    #[inline(never)]
    pub(super) fn new(
        gpu: &Arc<Gpu>,
        diag: &Arc<Diagnostics>,
        irq: &Arc<IrqState>,
    ) -> Result<KBox<Self>> {
        let bootstrap = Bootstrap::new(gpu)?;
        let events = Events::new(gpu.clone(), diag.clone(), irq.clone(), bootstrap.resume());
        let events: Arc<Events> = Arc::pin_init(events, GFP_KERNEL)?;
        let controller = try_init!(Self {
            queue: Queue::new(gpu, irq, &diag.trace, events)?,
            bootstrap,
            firmware: Firmware::Absent,
            attempts: 0,
        });
        KBox::init(controller, GFP_KERNEL)
    }

    /// The running firmware's RM, for commands that end by `deadline`.
    pub(super) fn rm(&mut self, deadline: Deadline) -> Result<(Rm<'_>, &mut Running)> {
        let Firmware::Running(running) = &mut self.firmware else {
            return Err(EIO);
        };
        let (queue, internal) = (&mut self.queue, running.internal);
        Ok((
            Rm {
                queue,
                internal,
                deadline,
            },
            running,
        ))
    }

    /// Boots, and tries again lower down if VRAM has errors. After a failure the GPU has been
    /// reset, if it was changed at all.
    pub(super) fn start(&mut self, gsp: &Gsp, locked: &DeviceLocked<'_>) -> Result {
        loop {
            let mut bad_vram = false;
            let started = self.start_once(gsp, locked, &mut bad_vram);
            let is_reset = matches!(self.firmware, Firmware::Absent);
            if !(bad_vram && is_reset && self.bootstrap.move_lower(&gsp.gpu)) {
                return started;
            }
        }
    }

    #[inline(never)]
    fn start_once(&mut self, gsp: &Gsp, locked: &DeviceLocked<'_>, bad_vram: &mut bool) -> Result {
        let (gpu, times) = (&*gsp.gpu, &gsp.boot_times);
        gpu.begin_attempt();
        times.clear();
        let unexplained = |err: &Error| gpu.explain(format_args!("the boot failed: {err:?}"));
        let report = |reset| gsp.diag.history.note_reset(reset);
        let crash_queue = gsp.diag.health.crashcat.queue();
        let prepared = self
            .bootstrap
            .prepare(gpu, times, crash_queue, locked, &report);
        if let Some(failure) = self.bootstrap.take_fsp_failure() {
            gsp.diag.xids.record(BootFailure::XID, failure);
        }
        let payload = prepared.inspect_err(unexplained)?;
        gsp.diag.history.unmark(gpu)?;
        gsp.sensors.restart()?;
        gsp.diag.restart()?;

        let logs = gsp.diag.logs.regions();
        let started = self
            .bootstrap
            .start(gpu, times, &mut self.queue, logs, &payload);
        if let Err(err) = started.and_then(|()| times.step("rm", || self.init_rm(gsp))) {
            unexplained(&err);
            self.contain(gsp);
            *bad_vram = gsp.diag.health.met_bad_memory();
            self.stop(gsp, Some(locked));
            return Err(err);
        }
        gpu.begin_attempt();
        Ok(())
    }

    /// The first commands to a firmware that has initialised.
    #[inline(never)]
    fn init_rm(&mut self, gsp: &Gsp) -> Result {
        let (gpu, queue) = (&*gsp.gpu, &mut self.queue);
        gsp.diag.health.note_initialised();
        let info = rm::static_info(queue, own_deadline(gsp))?.map_err(|status| {
            fail!(
                gpu,
                EIO,
                "the firmware refuses its static info: status {:#x}",
                status.0
            )
        })?;
        let (internal, deadline) = (Tree::internal(&info), own_deadline(gsp));
        let mut rm = Rm {
            queue,
            internal,
            deadline,
        };

        // From here on only a fault of the queue fails the boot.
        let vector = rm.interrupt_vector();
        let interrupt = vector.and_then(|vector| rm.queue.waiter.use_interrupt(vector));
        rm.queue.check()?;
        if let Err(err) = interrupt {
            dev_notice!(gpu.dev(), "no interrupt ({:?}); polling instead\n", err);
        }
        rm.deadline = own_deadline(gsp);
        let features = Features::discover(gpu, &info, &mut rm);
        let (history, identity) = (&gsp.diag.history, Identity::new(&info));
        history.note_boot(identity.uuid.0, self.bootstrap.avoids_bad_vram());
        history.recovery.refresh(gpu)?;
        rm.deadline = own_deadline(gsp);
        history.take_lifetime_baseline(|| ecc::uncorrected_in_lifetime(&mut rm).ok());
        // A client that the firmware refuses now is asked for again at its next call.
        rm.deadline = own_deadline(gsp);
        let _ = gsp.clients.rebuild(&mut rm);
        rm.queue.check()?;

        gsp.identity.populate(identity);
        let (name, chip, mib) = (Printable(&info.name), gpu.chip, info.vram_size >> 20);
        let version = abi::VERSION;
        dev_info!(
            gpu.dev(),
            "{}\n",
            format_args!("{name} ({chip}), {mib} MiB, running firmware {version}")
        );
        self.firmware = Firmware::Running(Running {
            internal,
            info,
            since: Instant::now(),
            features,
            vgpu_types: TypeCount::default(),
        });
        Ok(())
    }

    /// Whether a firmware runs that has not failed.
    pub(super) fn is_running(&self) -> bool {
        matches!(self.firmware, Firmware::Running(_))
    }

    /// Cuts a failed firmware off from host memory, and saves what it has left.
    #[cold]
    pub(super) fn contain(&mut self, gsp: &Gsp) {
        let gpu = &*gsp.gpu;
        self.firmware = Firmware::Crashed;
        // Giving up the interrupt writes to the device, so on a frozen link it waits for the reset.
        if !gpu.pci.is_frozen() {
            self.queue.waiter.use_polling();
            gpu.pci.stop_dma();
            if !gpu.is_present() {
                gsp.diag.health.note_lost();
            } else {
                gsp.diag.health.examine(self.queue.waiter.is_locked_down());
            }
        }
        dump::save(&gsp.diag, &gsp.dump_context(true));
    }

    /// Resets the GPU and boots it, and returns the result of the reset.
    ///
    /// A working firmware is unloaded first, since it may have records to write to the board. The
    /// firmware may boot although the reset was not verified.
    pub(super) fn restart(
        &mut self,
        gsp: &Gsp,
        locked: &DeviceLocked<'_>,
        first: FirstStep,
    ) -> Result<Reset> {
        gsp.gpu.begin_attempt();
        if self.is_running() {
            self.stop(gsp, None);
            gsp.gpu.begin_attempt();
        }
        let reset = self.reset(gsp, locked, first)?;
        self.start(gsp, locked).map(|()| reset)
    }

    /// Leaves the GPU with no DMA and no firmware: in good order if it can, else by a reset.
    /// Without the device lock that reset is left to the next boot.
    pub(super) fn stop(&mut self, gsp: &Gsp, locked: Option<&DeviceLocked<'_>>) {
        let gpu = &*gsp.gpu;
        self.queue.waiter.use_polling();
        if self.is_running() {
            self.firmware = match self.unload(gsp) {
                Ok(()) => Firmware::Absent,
                Err(_) => Firmware::Crashed,
            };
        }
        gpu.pci.stop_dma();
        if let (Firmware::Crashed, Some(locked)) = (&self.firmware, locked) {
            if gpu.is_present() {
                // It has said why if it fails, and the next boot looks at WPR2 again.
                let _ = self.reset(gsp, locked, FirstStep::Function);
            }
        }
    }

    /// Removes whatever runs on the GPU, by a reset if one is possible.
    fn reset(&mut self, gsp: &Gsp, locked: &DeviceLocked<'_>, first: FirstStep) -> Result<Reset> {
        let (gpu, history) = (&*gsp.gpu, &gsp.diag.history);
        let first = match history.summary().since_reset.needs_bus_reset {
            true => FirstStep::Bus,
            false => first,
        };
        self.firmware = Firmware::Crashed;
        self.queue.waiter.use_polling();
        let report = |reset| history.note_reset(reset);
        let reset = self.bootstrap.reset(gpu, first, locked, &report)?;
        // The last resort is the steps of an unload, with no help from the firmware.
        if matches!(reset.outcome, Outcome::Failed | Outcome::Unavailable)
            && memory::wpr2_is_up(gpu)?
        {
            gpu.pci.allow_dma();
            let torn_down = self.bootstrap.tear_down(gpu);
            gpu.pci.stop_dma();
            torn_down?;
        }
        self.firmware = Firmware::Absent;
        Ok(reset)
    }

    fn unload(&mut self, gsp: &Gsp) -> Result {
        let gpu = &*gsp.gpu;
        gpu.check_present()?;
        // A firmware that is late already gets no more than the least time.
        self.queue.settle(Deadline::after(MIN_OWN_TIMEOUT))?;

        // The unload ends these too, so only a fault of the queue matters.
        let (mut rm, _) = self.rm(own_deadline(gsp))?;
        let _ = gsp.clients.reap(&mut rm);
        let _ = gsp.sensors.detach(&mut rm);
        // The counts end with the firmware. A board without ECC refuses the control.
        if let Ok(count) = ecc::uncorrected_since_boot(&mut rm) {
            gsp.diag.history.note_uncorrected_errors(count);
        }
        rm.queue.check()?;

        rm.deadline = own_deadline(gsp);
        let told = rm.unload().and_then(|status| match status.is_ok() {
            true => self.bootstrap.wait_for_suspend(gpu),
            false => Err(fail!(
                gpu,
                EIO,
                "the firmware refuses to unload: status {:#x}",
                status.0
            )),
        });
        // Goes on regardless, as NVIDIA's driver does: the VBIOS should get the board back.
        told.and(self.bootstrap.tear_down(gpu))
    }
}
