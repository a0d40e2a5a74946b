// SPDX-License-Identifier: GPL-2.0

//! Sends commands to the firmware one at a time, receives their replies, and handles events.
//!
//! Firmware 570.144 does not reliably copy a command's sequence number into the reply. A reply is
//! therefore matched to its command only by its order and its function number. This is safe because
//! no command is sent while a reply is outstanding. If a caller stops waiting, the next caller
//! first waits for the outstanding reply and discards it.

use core::fmt;

use kernel::{
    prelude::*,
    sync::{
        barrier::{dma_mb, Full},
        Arc,
    },
    task::might_sleep,
    time::{delay::fsleep, Delta},
};

use super::{
    event::{self, Event, Handler},
    irq::IrqState,
    reply::{Destination, Progress, Shape},
    ring::{self, Message, Ring},
    trace::{Entry, Kind, Trace},
    wait::Waiter,
};
use crate::{
    abi::{arguments, raw},
    gpu::{fail, regs, Gpu},
    sys::{dma::Buffer, time::Instant, wait::Deadline},
};

/// How many times an invalid message is read again, as in NVIDIA's driver. The ring's write pointer
/// may have become visible before the message's contents.
const REREADS: u32 = 2;
const REREAD_PAUSE: Delta = Delta::from_micros(100);
/// How long after a timeout the driver still reads queued messages, in case the reply is among
/// them.
const BACKLOG_TIME: Delta = Delta::from_millis(20);

impl ring::Memory for Buffer {
    fn read(&self, offset: usize, out: &mut [u8]) -> Option<()> {
        Buffer::read(self, offset, out).ok()
    }

    fn write(&self, offset: usize, bytes: &[u8]) -> Option<()> {
        Buffer::write(self, offset, bytes).ok()
    }

    fn acquire(&self, offset: usize) -> Option<u32> {
        let value = self.load32(offset).ok();
        // A full barrier, because the driver may next write to the slots that this pointer frees.
        dma_mb(Full);
        value
    }

    fn release(&self, offset: usize, value: u32) -> Option<()> {
        // A full barrier, because earlier reads of the slots that this pointer frees must finish
        // first.
        dma_mb(Full);
        self.store32(offset, value).ok()
    }
}

/// A command for the firmware. The reply overwrites `head`, and overwrites `body` only on success.
pub(crate) struct Command<'a> {
    pub(crate) function: u32,
    /// The ID of the RM control, for the trace and for error messages. It is 0 for other commands.
    pub(crate) control: u32,
    pub(crate) head: &'a mut [u8],
    pub(crate) body: &'a mut [u8],
    /// Returns whether the head of a reply reports success. If this is `None`, only the reply's
    /// result code matters, and the reply may have any length.
    pub(crate) succeeded: Option<fn(&[u8]) -> bool>,
}

/// A reply that the firmware has not yet sent completely.
#[derive(Clone, Copy)]
struct OutstandingReply {
    progress: Progress,
    control: u32,
    since: Instant,
    /// The time after which the firmware is considered hung.
    due: Deadline,
}

impl fmt::Display for OutstandingReply {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.progress.function {
            raw::GSP_EVENT_INIT_DONE => write!(f, "INIT_DONE"),
            raw::GSP_FN_CONTROL => write!(f, "the reply to control {:#010x}", self.control),
            raw::GSP_FN_UNLOAD => write!(f, "the reply to the unload command"),
            function => write!(f, "the reply to function {function}"),
        }
    }
}

/// The outcome of one attempt to receive a message from the status queue.
enum Step {
    Empty,
    Consumed,
    /// The outstanding reply is complete, with this RPC result.
    Replied(u32),
}

/// The host's end of the command and status queues, with the state of the outstanding command.
pub(crate) struct Queue {
    gpu: Arc<Gpu>,
    irq: Arc<IrqState>,
    trace: Arc<Trace>,
    ring: Ring<Buffer>,
    /// A buffer for the message being sent or received, so that a command needs no allocation.
    scratch: KVVec<u8>,
    pub(crate) waiter: Waiter,
    timeout: Delta,
    outstanding: Option<OutstandingReply>,
    /// The number of acknowledgements that the firmware has requested and not yet been sent.
    acks_due: u32,
    /// The error that stopped the queue. Only a new boot clears it.
    fault: Option<Error>,
}

impl Queue {
    /// Creates a queue that passes the firmware's events to `handler`.
    #[inline(never)]
    pub(crate) fn new(
        gpu: &Arc<Gpu>,
        irq: &Arc<IrqState>,
        trace: &Arc<Trace>,
        handler: Arc<dyn Handler>,
    ) -> Result<Self> {
        Ok(Self {
            gpu: gpu.clone(),
            irq: irq.clone(),
            trace: trace.clone(),
            ring: Ring::new(Buffer::zeroed(&gpu.pci, ring::MEMORY_SIZE)?),
            scratch: KVVec::zeroed(ring::MAX_ELEMENT, GFP_KERNEL)?,
            waiter: Waiter::new(gpu.clone(), irq.clone(), trace.clone(), handler),
            timeout: Delta::ZERO,
            outstanding: None,
            acks_due: 0,
            fault: None,
        })
    }

    /// Sets the timeout for all later commands.
    pub(crate) fn set_timeout(&mut self, timeout: Delta) {
        self.timeout = timeout;
    }

    /// Returns the deadline that a command would have if it were sent now.
    pub(crate) fn fresh_deadline(&self) -> Deadline {
        Deadline::after(self.timeout)
    }

    /// Resets the queue for a firmware that is about to start. Returns the boot arguments
    /// (`RMARGS`) that tell the firmware where the queue is.
    pub(crate) fn restart(&mut self) -> Result<raw::gsp_arguments> {
        (self.outstanding, self.acks_due, self.fault) = (None, 0, None);
        self.waiter.restart();
        self.ring.memory().clear()?;
        self.ring.reset().map_err(|_| EINVAL)?;
        arguments::list_own_pages(self.ring.memory(), 0)?;
        arguments::rm_arguments(self.ring.memory(), ring::COMMAND_QUEUE, ring::STATUS_QUEUE)
    }

    /// Returns the error that stopped the queue, if any. The firmware must then be booted again.
    pub(crate) fn check(&self) -> Result {
        self.fault.map_or(Ok(()), Err)
    }

    /// Stops the queue because the firmware sent invalid data, logs `cause` and returns the error.
    #[cold]
    pub(crate) fn broken(&mut self, cause: impl fmt::Display) -> Error {
        // On some platforms, invalid data is the first sign that the GPU has left the bus.
        let err = self.gpu.check_present().err();
        let err = err.unwrap_or_else(|| fail!(self.gpu, EIO, "broken message queue: {cause}"));
        self.stop_with(err)
    }

    fn stop_with(&mut self, err: Error) -> Error {
        *self.fault.get_or_insert(err)
    }

    pub(crate) fn has_message(&self) -> bool {
        self.ring.has_message()
    }

    /// Returns whether [`Self::settle`] or [`Self::service`] has work to do: an outstanding reply,
    /// an acknowledgement to send, an unread message or a pending interrupt.
    pub(crate) fn needs_service(&self) -> bool {
        self.outstanding.is_some()
            || self.acks_due > 0
            || self.has_message()
            || self.irq.is_pending()
    }

    /// Queues a command that gets no reply. This is used before the firmware starts.
    pub(crate) fn post(&mut self, function: u32, payload: &[u8]) -> Result {
        match self.try_send(function, 0, [payload, &[]])? {
            true => Ok(()),
            false => Err(ENOSPC),
        }
    }

    /// Waits for the INIT_DONE event that ends the boot, and returns its result code.
    pub(crate) fn wait_for_init(&mut self, timeout: Delta) -> Result<u32> {
        let due = Deadline::after(timeout);
        self.expect_reply(Progress::new(raw::GSP_EVENT_INIT_DONE, None), 0, due);
        self.wait_for_reply(None, due)
    }

    /// Waits for the outstanding reply that an earlier caller abandoned, if any, and discards it.
    pub(crate) fn settle(&mut self, deadline: Deadline) -> Result {
        self.check()?;
        match self.outstanding {
            Some(_) => self.wait_for_reply(None, deadline).map(drop),
            None => Ok(()),
        }
    }

    /// Sends `command`, waits for its reply and returns the RPC result code.
    pub(crate) fn exchange(&mut self, command: Command<'_>, mut deadline: Deadline) -> Result<u32> {
        self.settle(deadline)?;
        // A reply that is already queued cannot belong to this command, so consume it first.
        self.drain()?;
        let Command {
            function,
            control,
            head,
            body,
            succeeded,
        } = command;

        // The firmware always gets the full timeout, even if the caller's deadline is earlier. If
        // at least half of the timeout is left, the caller's deadline is extended to match, so that
        // the caller whose command hangs is the one that reports the hang.
        let due = Deadline::after(self.timeout).at_least(deadline);
        if due.beyond(deadline) * 2 <= self.timeout {
            deadline = deadline.at_least(due);
        }
        let shape = succeeded.map(|succeeded| Shape {
            head: head.len(),
            body: body.len(),
            succeeded,
        });
        self.expect_reply(Progress::new(function, shape), control, due);

        let (first, rest) = body.split_at(body.len().min(ring::MAX_PAYLOAD - head.len()));
        self.send(function, control, [head, first], due)?;
        for record in rest.chunks(ring::MAX_PAYLOAD) {
            self.send(raw::GSP_FN_CONTINUATION, control, [&[], record], due)?;
        }

        let mut destination = Destination::new(head, body, succeeded.unwrap_or(|_| false));
        self.wait_for_reply(Some(&mut destination), deadline)
    }

    /// Handles the queued events, re-arms the interrupt, and checks that the firmware is running.
    pub(crate) fn service(&mut self) -> Result {
        // Handle events first, because a lockdown notice forbids access to the interrupt registers.
        self.drain()?;
        let ring = &self.ring;
        let checked = self.waiter.resync();
        let checked = checked.and_then(|()| self.waiter.check_if_due(|| ring.has_message()));
        checked.map_err(|err| self.stop_with(err))
    }

    /// Handles the queued messages. It stops after one full ring, in case the firmware keeps
    /// sending.
    fn drain(&mut self) -> Result {
        for _ in 0..ring::SLOTS {
            if !self.has_message() {
                break;
            }
            self.step(None)?;
        }
        self.acknowledge()
    }

    /// Sends as many of the requested acknowledgements as fit in the command queue.
    ///
    /// Acknowledgements get no reply, so they may be sent while a reply is outstanding. They must
    /// not be sent between the records of a long command.
    fn acknowledge(&mut self) -> Result {
        while self.acks_due > 0 && self.try_send(raw::GSP_FN_ECC_ACK, 0, [&[], &[]])? {
            self.acks_due -= 1;
        }
        Ok(())
    }

    fn expect_reply(&mut self, progress: Progress, control: u32, due: Deadline) {
        let since = Instant::now();
        self.outstanding = Some(OutstandingReply {
            progress,
            control,
            since,
            due,
        });
        self.waiter.postpone_check();
    }

    fn try_send(&mut self, function: u32, control: u32, parts: [&[u8]; 2]) -> Result<bool> {
        let sent = self.ring.send(function, &parts, &mut self.scratch);
        if !sent.map_err(|cause| self.broken(cause))? {
            return Ok(false);
        }
        // No barrier is needed: a register write is ordered after all earlier writes to memory.
        self.gpu.write(regs::DOORBELL::zeroed());
        let kind = match function {
            raw::GSP_FN_CONTINUATION => Kind::Continuation,
            _ => Kind::Command,
        };
        let len = parts.iter().map(|part| part.len()).sum();
        self.trace.message(Entry {
            kind,
            function,
            control,
            len,
            result: 0,
        });
        Ok(true)
    }

    /// Sends one record of the current command, and waits for room in the queue if necessary. The
    /// wait is not killable, because a partly sent command cannot be withdrawn.
    fn send(&mut self, function: u32, control: u32, parts: [&[u8]; 2], due: Deadline) -> Result {
        let len = parts.iter().map(|part| part.len()).sum();
        let since = Instant::now();
        while !self.try_send(function, control, parts)? {
            if self.irq.is_aborted() {
                return Err(self.stop_with(ENODEV));
            }
            if due.has_passed() {
                return Err(self.timed_out("room in the command queue, which is full"));
            }
            // Receive messages meanwhile, because the firmware may be blocked on a full status
            // queue.
            match self.step(None)? {
                Step::Consumed => continue,
                Step::Replied(_) => {
                    return Err(self.broken("a reply arrived before its command was fully sent"))
                }
                Step::Empty => {}
            }
            let ring = &self.ring;
            let ready = || ring.has_message() || ring.has_room(len) != Ok(false);
            let waited = self.waiter.wait(since, due, false, ready);
            waited.map_err(|err| self.stop_with(err))?;
        }
        Ok(())
    }

    /// Waits for the outstanding reply, and returns its RPC result code. If the caller's `deadline`
    /// passes first, the reply stays outstanding for the next caller to discard.
    fn wait_for_reply(
        &mut self,
        mut destination: Option<&mut Destination<'_>>,
        deadline: Deadline,
    ) -> Result<u32> {
        let outstanding = self.outstanding.ok_or(EINVAL)?;
        let mut quiet_since = Instant::now();
        loop {
            // The firmware may not reply until it has received the acknowledgements.
            self.acknowledge()?;
            // Read the clock before the ring, so that preemption cannot cause a false timeout.
            let overdue = outstanding.due.has_passed();
            let step = self.step(destination.as_deref_mut())?;
            if let Step::Replied(result) = step {
                // The reply is valid even if the firmware has crashed since sending it.
                if let Err(err) = self.waiter.done(outstanding.since.elapsed()) {
                    self.stop_with(err);
                }
                return Ok(result);
            }
            // A reply that arrived in time may be queued behind a full ring of other messages.
            if overdue
                && (matches!(step, Step::Empty)
                    || outstanding.due.extended(BACKLOG_TIME).has_passed())
            {
                return Err(self.timed_out(outstanding));
            }
            // Waits that are not killable belong to a boot or an unload, which an unbind must let
            // finish.
            if deadline.is_killable() && self.irq.is_aborted() {
                return Err(ENODEV);
            }
            match deadline.check() {
                Err(err) if err == EINTR || deadline.beyond(outstanding.due).is_negative() => {
                    return Err(err)
                }
                _ => {}
            }

            if let Step::Consumed = step {
                quiet_since = Instant::now();
                continue;
            }
            let (ring, deadline) = (&self.ring, deadline.at_most(outstanding.due));
            let waited = self
                .waiter
                .wait(quiet_since, deadline, true, || ring.has_message());
            waited.map_err(|err| self.stop_with(err))?;
        }
    }

    #[cold]
    fn timed_out(&mut self, what: impl fmt::Display) -> Error {
        let ms = self
            .outstanding
            .map_or(0, |outstanding| outstanding.since.elapsed().as_millis());
        let err = self.gpu.check_present().err().unwrap_or_else(|| {
            self.trace.count_timeout();
            let err = fail!(
                self.gpu,
                ETIMEDOUT,
                "the GSP does not answer: timed out after {ms} ms waiting for {what}"
            );
            self.waiter
                .handler
                .event(Event::Timeout)
                .err()
                .unwrap_or(err)
        });
        self.stop_with(err)
    }

    fn receive(&mut self) -> Result<Option<Message>> {
        let mut outcome = self.ring.receive(&mut self.scratch);
        for _ in 0..REREADS {
            if outcome.is_err() {
                fsleep(REREAD_PAUSE);
                outcome = self.ring.receive(&mut self.scratch);
            }
        }
        outcome.map_err(|cause| self.broken(cause))
    }

    /// Receives and handles one message from the status queue.
    fn step(&mut self, destination: Option<&mut Destination<'_>>) -> Result<Step> {
        // Allow rescheduling, so that an endless stream of events cannot monopolise the CPU.
        might_sleep();
        let Some(message) = self.receive()? else {
            return Ok(Step::Empty);
        };
        self.waiter.note_message();
        let Message {
            function,
            result,
            len,
        } = message;
        let payload = message.payload(&self.scratch);
        let mut entry = Entry {
            kind: Kind::Dropped,
            function,
            control: 0,
            len,
            result,
        };
        let is_event = function >= raw::GSP_EVENT_FIRST;
        if is_event {
            entry.kind = Kind::Event;
        }

        let Some(outstanding) = self
            .outstanding
            .as_mut()
            .filter(|outstanding| outstanding.progress.wants(&message))
        else {
            self.trace.message(entry);
            if !is_event
                && self
                    .outstanding
                    .is_some_and(|outstanding| outstanding.progress.has_started())
            {
                return Err(self.broken(format_args!(
                    "a message for function {function} interrupted a multi-part reply"
                )));
            }
            if function == raw::GSP_EVENT_LOCKDOWN_NOTICE {
                let notice: raw::gsp_lockdown_notice = event::read_padded(payload);
                self.waiter.lockdown = notice.engaged != 0;
                return Ok(Step::Consumed);
            }
            if event::awaits_ack(function, payload) {
                self.acks_due = self.acks_due.saturating_add(1);
                return Ok(Step::Consumed);
            }
            return event::dispatch(&*self.waiter.handler, function, payload)
                .map(|()| Step::Consumed)
                .map_err(|err| self.stop_with(err));
        };

        entry.control = outstanding.control;
        if let Some(destination) = destination {
            destination.accept(&message, payload);
            entry.kind = if outstanding.progress.has_started() {
                Kind::Continuation
            } else {
                Kind::Reply
            };
        }
        self.trace.message(entry);
        match outstanding.progress.add(&message, payload) {
            Ok(None) => Ok(Step::Consumed),
            Ok(Some(result)) => {
                self.outstanding = None;
                Ok(Step::Replied(result))
            }
            Err(cause) => Err(self.broken(cause)),
        }
    }
}
