// SPDX-License-Identifier: GPL-2.0

//! Decodes the messages that the firmware sends on its own initiative, and passes them to a
//! handler.

use kernel::prelude::*;

use crate::{abi::raw, sys::text::Cursor};

/// Something that the queue reports to its handler, other than the reply to a command.
pub(crate) enum Event<'a> {
    /// The firmware has stopped, and waits for the host to run this sequencer program.
    Sequencer(&'a [u8]),
    /// The firmware reports a numbered error (an Xid).
    Xid(&'a raw::gsp_error_log),
    /// The firmware has stopped a channel because of an error, which it also reports as an Xid.
    ChannelStopped(raw::gsp_rc_triggered),
    /// The firmware reports which action the GPU needs in order to recover.
    RecoveryAction(raw::gsp_recovery_action),
    /// The firmware reports an NVLink error.
    Nvlink(NvlinkError),
    /// The firmware sends an entry from its error journal (NOCAT).
    Nocat(&'a raw::gsp_nocat_record),
    /// An event that this driver does not know.
    Unknown { function: u32, len: usize },
    /// A reply arrived that matches no outstanding command.
    StrayReply { function: u32 },
    /// The firmware did not reply to a command within the timeout.
    Timeout,
}

/// An NVLink error that the firmware has reported.
#[derive(Clone, Copy)]
pub(crate) enum NvlinkError {
    /// An error that the firmware could not contain.
    Fatal,
    /// An error on the link with this number has put all links out of use.
    Degraded(u32),
    /// The link with this number is down, and needs to be trained again.
    Fault(u32),
}

/// The callbacks through which the queue reports to the layers above it. An error from a callback
/// means that the firmware can no longer be used.
pub(crate) trait Handler: Send + Sync {
    /// Handles an event.
    fn event(&self, event: Event<'_>) -> Result;

    /// Handles the causes of an interrupt other than a new message, such as a crash.
    fn interrupt(&self) -> Result;

    /// Checks that the firmware is still running after it has been silent for a while.
    ///
    /// The GSP also stops on purpose after sending certain messages. A stopped GSP is therefore not
    /// an error while `has_message` returns true.
    fn check_health(&self, has_message: &dyn Fn() -> bool) -> Result;
}

/// Decodes a message and passes it to `handler`. Routine messages are dropped.
#[inline(never)]
pub(super) fn dispatch(handler: &dyn Handler, function: u32, payload: &[u8]) -> Result {
    let log;
    let unknown = Event::Unknown {
        function,
        len: payload.len(),
    };
    handler.event(match function {
        raw::GSP_EVENT_RUN_SEQUENCER => Event::Sequencer(payload),
        raw::GSP_EVENT_ERROR_LOG => {
            log = read_padded(payload);
            Event::Xid(&log)
        }
        raw::GSP_EVENT_RC_TRIGGERED => Event::ChannelStopped(read_padded(payload)),
        raw::GSP_EVENT_RECOVERY_ACTION => Event::RecoveryAction(read_padded(payload)),
        raw::GSP_EVENT_NVLINK_FATAL => Event::Nvlink(NvlinkError::Fatal),
        raw::GSP_EVENT_NVLINK_FAULT => Event::Nvlink(NvlinkError::Fault(read_padded(payload))),
        raw::GSP_EVENT_NVLINK_DEGRADED => match payload.get(raw::GSP_NVLINK_DEGRADED_FLAG as usize)
        {
            Some(1..) => Event::Nvlink(NvlinkError::Degraded(read_padded(payload))),
            _ => return Ok(()),
        },
        raw::GSP_EVENT_NOCAT_RECORD => raw::gsp_nocat_record::ref_from_prefix(payload)
            .map_or(unknown, |(record, _)| Event::Nocat(record)),
        // These events are routine, or concern objects that this driver never creates.
        raw::GSP_EVENT_LIBOS_PRINT | raw::GSP_EVENT_POST_EVENT => return Ok(()),
        raw::GSP_EVENT_FIRST.. => unknown,
        _ => Event::StrayReply { function },
    })
}

/// Returns whether this message asks for an acknowledgement. The firmware sends such a message to
/// delay an ECC error report until the host has handled all earlier events.
pub(super) fn awaits_ack(function: u32, payload: &[u8]) -> bool {
    function == raw::GSP_EVENT_RC_TRIGGERED
        && read_padded::<raw::gsp_rc_triggered>(payload).xid == raw::GSP_RC_AWAITS_ACK
}

/// Reads a `T` from `payload`. If `payload` is too short, the missing bytes are zero.
pub(super) fn read_padded<T: FromBytes + IntoBytes>(payload: &[u8]) -> T {
    let mut value = T::new_zeroed();
    Cursor::new(value.as_mut_bytes()).push(payload);
    value
}
