// SPDX-License-Identifier: GPL-2.0

//! The supervisor, which lets many callers share one GPU's firmware while it is booted, unloaded
//! and recovered.
//!
//! The supervisor admits callers, and decides when to boot, unload or reset. It uses two locks. The
//! kernel's device lock serialises boots and resets against probe, unbind, sleep and PCIe error
//! recovery. The lock of the [`Controller`] nests inside the device lock. Callers take the
//! controller's lock in order of arrival, for one command each.

pub(crate) mod client;

mod controller;
mod events;
mod platform;
mod recovery;
mod state;
mod wipe;
mod work;

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        new_spinlock, Arc, SetOnce, SpinLock,
    },
    time::Delta,
    workqueue::new_delayed_work,
};

use crate::{
    gpu::Gpu,
    gsp::{
        boot::Times,
        diag::{dump, history::History, Diagnostics},
        rm::{
            board::Identity,
            clients::Clients,
            sensors::{Section, Sensors},
        },
        rpc::IrqState,
    },
    settings::Settings,
    sys::{
        fifo_lock::FifoLock,
        text::Cursor,
        wait::Deadline,
        workqueue::{Work, Workqueue},
    },
};
use controller::Controller;
use recovery::Requests;
use state::{Change, State, StateMachine};
use wipe::Wipes;
pub(crate) use work::Workers;

/// How much longer than its own deadline a caller waits for the controller's lock. If the previous
/// caller's command hangs, this caller then sees the failure instead of timing out too.
const LOCK_GRACE: Delta = Delta::from_millis(250);
/// How long a task waits for a boot that it has triggered.
const BOOT_TIMEOUT: Delta = Delta::from_secs(120);

/// The supervisor of one GPU's system processor (GSP), with all the state that its callers share.
#[pin_data]
pub(crate) struct Gsp {
    pub(crate) gpu: Arc<Gpu>,
    pub(crate) settings: Arc<Settings>,
    pub(crate) diag: Arc<Diagnostics>,
    #[pin]
    pub(crate) state: StateMachine,
    #[pin]
    pub(crate) boot_times: Times,
    recoveries: Atomic<u32>,
    identity: SetOnce<Identity>,
    #[pin]
    sensors: Sensors,
    #[pin]
    clients: Clients,
    #[pin]
    requests: SpinLock<Requests>,
    #[pin]
    wipes: SpinLock<Wipes>,
    irq: Arc<IrqState>,
    event_work: Arc<Work>,
    poll_work: Arc<Work>,
    boot_work: Arc<Work>,
    #[pin]
    controller: FifoLock<KBox<Controller>>,
}

impl Gsp {
    /// Allocates the resources that every boot needs. This does not change the GPU.
    pub(crate) fn new(
        gpu: Arc<Gpu>,
        settings: Arc<Settings>,
        history: Arc<History>,
    ) -> Result<Arc<Self>> {
        let workqueue = Workqueue::new(gpu.dev().name())?;
        let event_work = Work::new(&workqueue, new_delayed_work!("nvgsp_event_work"))?;
        let irq = Arc::pin_init(IrqState::new(event_work.clone()), GFP_KERNEL)?;
        // Another driver or a VM may have reset the GPU since this driver last had it.
        history.check_canary(&gpu);
        let diag = Diagnostics::new(&gpu, history)?;
        let controller = Controller::new(&gpu, &diag, &irq)?;
        let class = kernel::static_lock_class!();
        let gsp = try_pin_init!(Self {
            state <- StateMachine::new(gpu.clone(), diag.clone()),
            boot_times <- Times::new(),
            recoveries: Atomic::new(0),
            identity: SetOnce::new(),
            sensors <- Sensors::new(&gpu),
            clients <- Clients::new(),
            requests <- new_spinlock!(Requests::NONE),
            wipes <- new_spinlock!(Wipes::default()),
            poll_work: Work::new(&workqueue, new_delayed_work!("nvgsp_poll_work"))?,
            boot_work: Work::new(&workqueue, new_delayed_work!("nvgsp_boot_work"))?,
            controller <- FifoLock::new(controller, c"nvgsp_controller", class),
            event_work,
            irq,
            settings,
            diag,
            gpu,
        });
        Arc::pin_init(gsp, GFP_KERNEL)
    }

    /// Returns the GPU's name, UUID and VRAM size from its first boot, or `ENODEV` before that
    /// boot.
    pub(crate) fn identity(&self) -> Result<&Identity> {
        self.identity.as_ref().ok_or(ENODEV)
    }

    /// Returns the number of successful recoveries.
    pub(crate) fn recoveries(&self) -> u32 {
        self.recoveries.load(Relaxed)
    }

    /// Reads a section of the sensor page. Fails with `ENODATA` if the firmware is not updating it.
    pub(crate) fn read_sensor<T: FromBytes + IntoBytes>(&self, section: Section<T>) -> Result<T> {
        let request = || match self.state.get() {
            State::Running | State::Booting | State::Suspended => {
                self.irq.queue_work();
                Ok(())
            }
            _ => Err(ENODATA),
        };
        if matches!(self.state.get().verdict(), Some(Err(_))) {
            return Err(ENODATA);
        }
        let reading = self.sensors.read(section, self.call_deadline(), request);
        reading.map_err(|err| if err == EINTR { err } else { ENODATA })
    }

    /// Writes a dump of the GPU's current state.
    pub(crate) fn dump(&self, out: &mut Cursor<'_>) -> Result {
        // Registers are read only under the lock, which excludes a reset. If the lock is busy, the
        // dump omits the registers.
        let soon = Deadline::after(LOCK_GRACE).killable();
        let locked = self.controller.with(soon, |controller| {
            let awake = matches!(self.state.get(), State::Running | State::Failed);
            let registers = awake && !controller.queue.waiter.is_locked_down();
            dump::write(&self.diag, &self.dump_context(registers), out)
        });
        locked.unwrap_or_else(|_| dump::write(&self.diag, &self.dump_context(false), out))
    }

    fn dump_context(&self, registers: bool) -> dump::Context {
        dump::Context {
            state: self.state.get().name(),
            recoveries: self.recoveries(),
            registers,
        }
    }

    /// Returns the deadline for a call that starts now. It covers all of the call's waits.
    fn call_deadline(&self) -> Deadline {
        Deadline::after(self.settings.rpc_timeout()).killable()
    }

    /// Runs `call` with the controller's lock held, once the firmware is running and no reply is
    /// outstanding. Waits while the firmware is booting or suspended.
    fn call<R>(
        &self,
        deadline: Deadline,
        mut call: impl FnMut(&mut Controller) -> Result<R>,
    ) -> Result<R> {
        loop {
            self.state
                .wait(deadline, |state| state.verdict().is_some())?;
            self.state.get().verdict().transpose()?;
            if let Some(result) = self.call_if_running(deadline, &mut call)? {
                return Ok(result);
            }
        }
    }

    /// Runs `call` like [`Self::call`], but returns `None` at once if the firmware is not running.
    fn call_if_running<R>(
        &self,
        deadline: Deadline,
        call: impl FnOnce(&mut Controller) -> Result<R>,
    ) -> Result<Option<R>> {
        if self.state.get() != State::Running {
            return Ok(None);
        }
        self.lock(deadline.extended(LOCK_GRACE), |controller| {
            // The state may have changed while this task waited for the lock.
            if self.state.get() != State::Running {
                return Ok(None);
            }
            let settled = controller.queue.settle(deadline);
            let result = match controller.queue.check() {
                // An earlier caller's command failed. Report that this command was not sent.
                Err(_) => Ok(None),
                Ok(()) => settled
                    .and(deadline.check())
                    .and_then(|()| call(controller))
                    .map(Some),
            };
            if controller.queue.check().is_err() {
                self.handle_failure(controller);
            } else if controller.queue.needs_service() {
                self.irq.queue_work();
            }
            result
        })
    }

    fn lock<R>(
        &self,
        deadline: Deadline,
        body: impl FnOnce(&mut Controller) -> Result<R>,
    ) -> Result<R> {
        self.controller.with(deadline, |controller| {
            controller.queue.set_timeout(self.settings.rpc_timeout());
            body(controller)
        })?
    }

    /// Runs `body` with the controller's lock held, and waits for the lock without a timeout. The
    /// wait is bounded, because every earlier caller has a deadline.
    fn exclusively(&self, body: impl FnOnce(&mut Controller) -> Result) -> Result {
        self.lock(Deadline::never(), body)
    }

    /// Applies `change` to the state, and schedules the work that the new state needs. Returns
    /// whether the change had an effect.
    fn change(&self, change: Change) -> bool {
        let changed = self.state.apply(change);
        self.schedule();
        changed
    }
}
