// SPDX-License-Identifier: GPL-2.0

//! Dispatches each event from the message queue to the part of the driver that handles it.

use core::fmt;

use kernel::{
    prelude::*,
    sync::{new_spinlock, Arc, SpinLock},
};

use crate::{
    gpu::Gpu,
    gsp::{
        boot::sequencer::{self, Resume},
        diag::{xids, Diagnostics},
        rpc::{Event, Handler, IrqState, NvlinkError},
    },
    sys::{text::Printable, time::RateLimit},
};

#[pin_data]
pub(super) struct Events {
    gpu: Arc<Gpu>,
    diag: Arc<Diagnostics>,
    irq: Arc<IrqState>,
    resume: Resume,
    #[pin]
    limit: SpinLock<RateLimit>,
    /// A separate rate limit for NVLink errors, so that a flood of minor events cannot hide why the
    /// GPU needs a reset.
    #[pin]
    nvlink_limit: SpinLock<RateLimit>,
}

impl Events {
    pub(super) fn new(
        gpu: Arc<Gpu>,
        diag: Arc<Diagnostics>,
        irq: Arc<IrqState>,
        resume: Resume,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            gpu,
            diag,
            irq,
            resume,
            limit <- new_spinlock!(RateLimit::new()),
            nvlink_limit <- new_spinlock!(RateLimit::new()),
        })
    }

    fn log(&self, text: fmt::Arguments<'_>) {
        if self.limit.lock().allows() {
            dev_notice!(self.gpu.dev(), "{}\n", text);
        }
    }

    /// Logs an NVLink error, and marks the GPU for a reset unless only one link is down. NVIDIA's
    /// driver fixes some of these errors by retraining links, but this driver never trains links.
    fn nvlink_error(&self, error: NvlinkError) -> Result {
        let needs_reset = |cause: fmt::Arguments<'_>| {
            if self.nvlink_limit.lock().allows() {
                dev_err!(self.gpu.dev(), "{}; the GPU needs a reset\n", cause);
            }
            self.diag.history.recovery.mark_for_reset(&self.gpu)?;
            self.diag.history.note_action();
            // The work item announces the new recovery action to user space.
            self.irq.queue_work();
            Ok(())
        };
        self.diag.history.note_nvlink_fault(&self.gpu);
        match error {
            NvlinkError::Fatal => needs_reset(format_args!("fatal NVLink error")),
            NvlinkError::Degraded(link) => needs_reset(format_args!(
                "an error on NVLink {} has put all links out of use",
                // CAST: The firmware reports -1 if the error does not belong to one link.
                link as i32
            )),
            // Do not request a reset. A peer GPU's reset can cause this fault, so two GPUs could
            // reset each other for ever.
            NvlinkError::Fault(link) => {
                self.log(format_args!(
                    "NVLink {link} has had a fault, and stays down"
                ));
                Ok(())
            }
        }
    }
}

impl Handler for Events {
    fn event(&self, event: Event<'_>) -> Result {
        let diag = &*self.diag;
        match event {
            Event::Sequencer(program) => {
                diag.health.note_resume();
                sequencer::run(&self.gpu, self.resume, program)?;
            }
            Event::Xid(log) => diag.xids.record(log.xid, Printable(&log.text)),
            Event::Timeout => diag.xids.record(xids::RPC_TIMEOUT, "GSP RPC timeout"),
            Event::RecoveryAction(event) => match diag.history.recovery.note(&self.gpu, event)? {
                true => {
                    diag.history.note_action();
                    // The work item announces the new recovery action to user space.
                    self.irq.queue_work();
                }
                false => self.log(format_args!("ignoring recovery event {}", event.kind)),
            },
            Event::Nvlink(error) => self.nvlink_error(error)?,
            Event::Nocat(record) => diag.nocat.record(record),
            Event::ChannelStopped(fault) => self.log(format_args!(
                "channel {} was stopped for Xid {}",
                fault.channel, fault.xid
            )),
            Event::Unknown { function, len } => {
                self.log(format_args!("ignoring event {function:#x} of {len} bytes"))
            }
            Event::StrayReply { function } => self.log(format_args!(
                "dropping a reply to function {function} that nobody waits for"
            )),
        }
        Ok(())
    }

    fn interrupt(&self) -> Result {
        self.diag.health.check_interrupts()
    }

    fn check_health(&self, has_message: &dyn Fn() -> bool) -> Result {
        self.diag.health.check(has_message)
    }
}
