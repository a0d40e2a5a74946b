// SPDX-License-Identifier: GPL-2.0

//! The GPU's system processor, as something that many callers can use while it comes and goes.
//!
//! The supervisor admits callers, and decides when the firmware is booted, unloaded or reset. Two
//! locks order everything. The device lock keeps boots and resets apart from probe, unbind, sleep
//! and error recovery. Under it comes the lock of the [`Controller`], which callers take in turn,
//! each for one command.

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

/// A caller in line outwaits the one ahead by this much, to hear of a hang rather than time out too.
const LOCK_GRACE: Delta = Delta::from_millis(250);
/// How long someone waits for a boot that they have caused.
const BOOT_TIMEOUT: Delta = Delta::from_secs(120);

/// One GPU's system processor.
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
    /// Allocates what every boot needs, and leaves the GPU as it is.
    pub(crate) fn new(
        gpu: Arc<Gpu>,
        settings: Arc<Settings>,
        history: Arc<History>,
    ) -> Result<Arc<Self>> {
        let workqueue = Workqueue::new(gpu.dev().name())?;
        let event_work = Work::new(&workqueue, new_delayed_work!("nvgsp_event_work"))?;
        let irq = Arc::pin_init(IrqState::new(event_work.clone()), GFP_KERNEL)?;
        // Whoever had the GPU before may have reset it.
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

    /// What the firmware said of the GPU at its first boot.
    pub(crate) fn identity(&self) -> Result<&Identity> {
        self.identity.as_ref().ok_or(ENODEV)
    }

    /// How many recoveries have succeeded.
    pub(crate) fn recoveries(&self) -> u32 {
        self.recoveries.load(Relaxed)
    }

    /// Reads a section of the sensor page. It is `ENODATA` while the firmware does not write it.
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

    /// Writes a dump of the GPU as it is now.
    pub(crate) fn dump(&self, out: &mut Cursor<'_>) -> Result {
        // The lock keeps a reset away from the registers. A GPU that is busy is dumped without.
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

    /// The one deadline of a call that starts now.
    fn call_deadline(&self) -> Deadline {
        Deadline::after(self.settings.rpc_timeout()).killable()
    }

    /// Runs `call` with the controller to itself, once the firmware runs and owes nothing.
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

    /// The same, but it gives `None` rather than wait for the firmware to run.
    fn call_if_running<R>(
        &self,
        deadline: Deadline,
        call: impl FnOnce(&mut Controller) -> Result<R>,
    ) -> Result<Option<R>> {
        if self.state.get() != State::Running {
            return Ok(None);
        }
        self.lock(deadline.extended(LOCK_GRACE), |controller| {
            // Things may have changed while we stood in line.
            if self.state.get() != State::Running {
                return Ok(None);
            }
            let settled = controller.queue.settle(deadline);
            let result = match controller.queue.check() {
                // The failure is another's command's. Ours was never sent, and is told so.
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

    /// Takes the controller after the callers who are in line. Each of them has a deadline.
    fn exclusively(&self, body: impl FnOnce(&mut Controller) -> Result) -> Result {
        self.lock(Deadline::never(), body)
    }

    /// Makes `change`, and starts the work that follows from it. It says whether it had an effect.
    fn change(&self, change: Change) -> bool {
        let changed = self.state.apply(change);
        self.schedule();
        changed
    }
}
