// SPDX-License-Identifier: GPL-2.0

//! Starts, stops and resets the firmware. The supervisor decides when each of these happens.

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

/// The minimum timeout for the driver's own commands during a boot or an unload. It applies even if
/// `rpc_timeout_ms` is shorter.
const MIN_OWN_TIMEOUT: Delta = Delta::from_secs(2);

/// The driver's information about the running firmware, which is valid for one boot.
pub(super) struct Running {
    internal: Tree,
    pub(super) info: KBox<raw::gsp_static_info>,
    pub(super) since: Instant,
    pub(super) features: Features,
    pub(super) vgpu_types: TypeCount,
}

/// The state of the firmware on the GPU.
enum Firmware {
    /// No firmware is loaded, and its protected region of VRAM (WPR2) does not exist.
    Absent,
    Running(Running),
    /// The firmware has failed, and its access to host memory has been cut off.
    Crashed,
}

/// The message queue and the boot resources of one GPU. Only the task that holds the controller's
/// lock may communicate with the firmware.
pub(super) struct Controller {
    pub(super) queue: Queue,
    bootstrap: Bootstrap,
    firmware: Firmware,
    /// The number of recovery attempts since the firmware last showed that it works.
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

    /// Returns a handle for sending commands that must finish by `deadline`, and the information
    /// about the firmware. Fails with `EIO` if the firmware is not running.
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

    /// Boots the firmware, and retries lower in VRAM if the boot hits memory errors. If the boot
    /// fails after it has changed the GPU, the GPU is reset.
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
            *bad_vram = gsp.diag.health.found_memory_errors();
            self.stop(gsp, Some(locked));
            return Err(err);
        }
        gpu.begin_attempt();
        Ok(())
    }

    /// Completes a boot once the firmware has initialised. This reads the GPU's static information,
    /// enables the interrupt and recreates the clients of open files.
    #[inline(never)]
    fn init_rm(&mut self, gsp: &Gsp) -> Result {
        let (gpu, queue) = (&*gsp.gpu, &mut self.queue);
        gsp.diag.health.note_initialised();
        let info = rm::static_info(queue, own_deadline(gsp))?.map_err(|status| {
            fail!(
                gpu,
                EIO,
                "the firmware refused to describe the GPU: status {:#x}",
                status.0
            )
        })?;
        let (internal, deadline) = (Tree::internal(&info), own_deadline(gsp));
        let mut rm = Rm {
            queue,
            internal,
            deadline,
        };

        // From here on, a command that the firmware refuses does not fail the boot. A queue error
        // does.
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
        // Ignore errors: a client that is missing is allocated again at its next call.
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

    /// Returns whether the firmware is running and has not failed.
    pub(super) fn is_running(&self) -> bool {
        matches!(self.firmware, Firmware::Running(_))
    }

    /// Stops a failed firmware's DMA, collects its crash evidence and saves a dump.
    #[cold]
    pub(super) fn contain(&mut self, gsp: &Gsp) {
        let gpu = &*gsp.gpu;
        self.firmware = Firmware::Crashed;
        // Freeing the interrupt writes to the GPU, so on a frozen link that is left until the
        // reset.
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

    /// Stops the firmware and its DMA. This unloads the firmware, and resets the GPU if the
    /// firmware has failed or cannot be unloaded. Without `locked`, that reset is left to the next
    /// boot.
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
                // Ignore errors: `reset` has logged them, and the next boot checks the GPU again.
                let _ = self.reset(gsp, locked, FirstStep::Function);
            }
        }
    }

    /// Removes any firmware from the GPU, with a reset if one is possible.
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
        // If no reset worked, run the host's half of an unload as a last resort.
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
        // Wait only the minimum timeout for a reply that is still outstanding.
        self.queue.settle(Deadline::after(MIN_OWN_TIMEOUT))?;

        // The unload frees clients and stops sampling anyway, so only a queue error matters here.
        let (mut rm, _) = self.rm(own_deadline(gsp))?;
        let _ = gsp.clients.reap(&mut rm);
        let _ = gsp.sensors.detach(&mut rm);
        // Save the ECC counts, which the unload discards. A GPU without ECC refuses the control.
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
        // Tear down even after an error, as NVIDIA's driver does, so that the VBIOS's programs are
        // restored.
        told.and(self.bootstrap.tear_down(gpu))
    }
}
