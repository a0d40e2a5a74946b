// SPDX-License-Identifier: GPL-2.0

//! The GPU's system processor, as something that many callers can use while it comes and goes.
//!
//! Two locks order everything. The device lock keeps boots, unloads and resets apart, as it already
//! does probe, unbind and suspend. Under it comes the turnstile around the [`Link`], which callers
//! pass one at a time, each for one command.

pub(crate) mod health;
pub(crate) mod keeper;
pub(crate) mod logs;
pub(crate) mod telemetry;

mod boot;
mod clients;
mod dump;
mod events;
mod layout;
mod lifecycle;
mod listener;
mod queue;
mod reply;
mod ring;
mod rm;
mod sequencer;
mod signal;
mod trace;

pub(crate) use boot::Declaration as FirmwareDeclaration;
pub(crate) use clients::MAX_CLIENTS;
pub(crate) use rm::Status;

use kernel::{
    prelude::*,
    sync::{Arc, SetOnce},
    time::Delta,
};

use crate::{
    gpu::Gpu,
    sys::{time::Moment, turnstile::Turnstile, wait::Patience},
};
use clients::{ClientId, Clients};
use health::Health;
use lifecycle::{Firmware, Identity};
use logs::Logs;
use queue::Queue;
use rm::Tree;
use signal::Signal;
use trace::Trace;

/// A caller in line outwaits the one ahead by this much, to hear of a hang rather than time out too.
const LINE_GRACE: Delta = Delta::from_millis(250);
/// How long a close waits for its client to be freed, before it leaves that to the keeper.
const CLOSE_PATIENCE: Delta = Delta::from_millis(50);

/// What the administrator has chosen.
#[derive(Clone, Copy)]
pub(crate) struct Config {
    /// How long the firmware has for a command.
    pub(crate) timeout: Delta,
    /// Whether a failed firmware is booted again without being asked.
    pub(crate) auto_recover: bool,
}

/// All that belongs to whoever talks to the firmware.
struct Link {
    queue: Queue,
    feed: telemetry::Feed,
    starter: boot::Starter,
    firmware: Firmware,
    /// Recoveries since the firmware last proved that it works.
    attempts: u32,
}

impl Link {
    #[inline(never)]
    fn new(
        gpu: &Arc<Gpu>,
        signal: &Arc<Signal>,
        trace: &Arc<Trace>,
        timeout: Delta,
    ) -> Result<KBox<Self>> {
        let link = try_init!(Self {
            starter: boot::Starter::new(gpu)?,
            queue: Queue::new(gpu, signal, trace, timeout)?,
            feed: telemetry::Feed::new()?,
            firmware: Firmware::Absent,
            attempts: 0,
        });
        KBox::init(link, GFP_KERNEL)
    }
}

/// One GPU's system processor.
#[pin_data]
pub(crate) struct Gsp {
    pub(crate) gpu: Arc<Gpu>,
    pub(crate) trace: Arc<Trace>,
    pub(crate) logs: Logs,
    #[pin]
    pub(crate) health: Health,
    config: Config,
    signal: Arc<Signal>,
    page: telemetry::Page,
    identity: SetOnce<Identity>,
    #[pin]
    clients: Clients,
    #[pin]
    link: Turnstile<KBox<Link>>,
}

impl Gsp {
    /// Allocates what every boot needs, and leaves the GPU as it is.
    pub(crate) fn new(gpu: Arc<Gpu>, config: Config) -> Result<Arc<Self>> {
        let signal = Arc::pin_init(Signal::new(), GFP_KERNEL)?;
        let trace = Arc::pin_init(Trace::new(), GFP_KERNEL)?;
        let link = Link::new(&gpu, &signal, &trace, config.timeout)?;
        let gsp = try_pin_init!(Self {
            logs: Logs::new(&gpu)?,
            page: telemetry::Page::new(&gpu)?,
            health <- Health::new(),
            identity: SetOnce::new(),
            clients <- Clients::new(),
            link <- Turnstile::new(link),
            config,
            signal,
            trace,
            gpu,
        });
        Arc::pin_init(gsp, GFP_KERNEL)
    }

    /// What the firmware said of the GPU at its first boot.
    pub(crate) fn identity(&self) -> Result<&Identity> {
        self.identity.as_ref().ok_or(ENODEV)
    }

    /// The one deadline of a call that starts now.
    fn patience(&self) -> Patience {
        Patience::killable(Moment::after(self.config.timeout))
    }

    /// Runs `talk` with the queue to itself, once the firmware runs and owes nothing. It is also
    /// given the firmware's internal objects.
    fn converse<R>(
        &self,
        patience: Patience,
        talk: impl FnOnce(&mut Link, Tree) -> Result<R>,
    ) -> Result<R> {
        let in_line = Patience {
            until: patience.until.plus(LINE_GRACE),
            ..patience
        };
        loop {
            self.health.admit(patience, || self.signal.is_leaving())?;
            let mut link = self.link.enter(in_line)?;
            // Things may have changed while we stood in line.
            let Some(verdict) = self.health.state().verdict() else {
                continue;
            };
            verdict?;
            let Firmware::Running { internal, .. } = link.firmware else {
                return Err(EIO);
            };

            let settled = link.queue.settle(patience);
            if link.queue.check().is_err() {
                // The failure is another's command's. Ours was never sent, and is told so.
                self.hand_over(&mut link);
                continue;
            }
            let result = settled
                .and_then(|()| patience.check())
                .and_then(|()| talk(&mut link, internal));
            self.hand_over(&mut link);
            return result;
        }
    }

    /// Sees to what a conversation has left behind.
    fn hand_over(&self, link: &mut Link) {
        if link.queue.check().is_err() {
            self.note_failure(link);
        } else if link.queue.is_owed() || link.queue.has_message() || self.signal.has_fired() {
            self.signal.nudge();
        }
    }
}

/// The object that a control goes to.
#[derive(Clone, Copy)]
pub(crate) enum Recipient {
    Device,
    Subdevice,
    /// The firmware's own subdevice.
    Internal,
}

/// An RM client with its device and subdevice. It outlives any one boot of the firmware.
pub(crate) struct Client {
    gsp: Arc<Gsp>,
    id: ClientId,
}

impl Client {
    /// Makes a client. While the firmware is down, that is finished at its first call.
    pub(crate) fn new(gsp: Arc<Gsp>) -> Result<Self> {
        let client = Self {
            id: gsp.clients.reserve()?,
            gsp,
        };
        let Self { gsp, id } = &client;
        if gsp.health.state() == health::State::Running {
            let patience = gsp.patience();
            let made = gsp.converse(patience, |link, _| {
                gsp.clients.tree(*id, &mut link.queue, patience)
            });
            if gsp.health.state() == health::State::Running {
                made?;
            }
        }
        Ok(client)
    }

    pub(crate) fn gsp(&self) -> &Gsp {
        &self.gsp
    }

    /// Sends a control, at most once. `params` is replaced by the reply's if the status is 0.
    pub(crate) fn control(
        &self,
        recipient: Recipient,
        control: u32,
        params: &mut [u8],
    ) -> Result<Status> {
        let patience = self.gsp.patience();
        self.gsp.converse(patience, |link, internal| {
            let own = self.gsp.clients.tree(self.id, &mut link.queue, patience)?;
            let object = match recipient {
                Recipient::Device => own.device(),
                Recipient::Subdevice => own.subdevice(),
                Recipient::Internal => internal.subdevice(),
            };
            let status = link.queue.control(object, control, params, patience)?;
            link.attempts = 0;
            Ok(status)
        })
    }
}

impl Drop for Client {
    fn drop(&mut self) {
        let gsp = &*self.gsp;
        gsp.clients.release(self.id);
        // A dying task closes its files too, and must not be held up by a firmware that hangs.
        let patience = Patience::killable(Moment::after(CLOSE_PATIENCE));
        if gsp
            .converse(patience, |link, _| {
                gsp.clients.reap(&mut link.queue, patience)
            })
            .is_err()
        {
            gsp.signal.nudge();
        }
    }
}
