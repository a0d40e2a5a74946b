// SPDX-License-Identifier: GPL-2.0

//! Messages that answer no command, as values for the layers above.

use kernel::prelude::*;

use crate::{abi::raw, sys::text::Cursor};

/// What has happened.
pub(crate) enum Event<'a> {
    /// The firmware has stopped, and waits for the host to run this program.
    Sequencer(&'a [u8]),
    /// It reports an error.
    Xid(&'a raw::gsp_error_log),
    /// It has stopped a channel, for an error that it reports as an Xid too.
    ChannelStopped(raw::gsp_rc_triggered),
    /// It has something to say about what the GPU needs in order to recover.
    RecoveryAction(raw::gsp_recovery_action),
    /// It reports trouble with NVLink.
    Nvlink(NvlinkError),
    /// It hands over an entry of its journal of errors.
    Nocat(&'a raw::gsp_nocat_record),
    /// An event that this driver does not know.
    Unknown { function: u32, len: usize },
    /// A reply that nobody waits for.
    StrayReply { function: u32 },
    /// The firmware has let a command's deadline pass.
    Timeout,
}

/// What has gone wrong with NVLink.
#[derive(Clone, Copy)]
pub(crate) enum NvlinkError {
    /// An error that the firmware could not contain.
    Fatal,
    /// An error on this link has put all links out of use.
    Degraded(u32),
    /// This link is down, and waits to be trained again.
    Fault(u32),
}

/// What the queue needs from above. An error from it means that the firmware cannot go on.
pub(crate) trait Handler: Send + Sync {
    /// Acts on an event.
    fn event(&self, event: Event<'_>) -> Result;

    /// Looks at the causes of an interrupt other than messages.
    fn interrupt(&self) -> Result;

    /// Checks on a firmware that has been silent for a while.
    ///
    /// The core also stops on purpose after a last message, so `has_message` has the last word.
    fn check_health(&self, has_message: &dyn Fn() -> bool) -> Result;
}

/// Decodes a message, and hands it to `handler` unless it is of no interest.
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
        // Routine, or about objects that this driver does not make.
        raw::GSP_EVENT_LIBOS_PRINT | raw::GSP_EVENT_POST_EVENT => return Ok(()),
        raw::GSP_EVENT_FIRST.. => unknown,
        _ => Event::StrayReply { function },
    })
}

/// Whether the firmware says with this message that it holds an ECC error back until the host has
/// seen the events before it.
pub(super) fn awaits_ack(function: u32, payload: &[u8]) -> bool {
    function == raw::GSP_EVENT_RC_TRIGGERED
        && read_padded::<raw::gsp_rc_triggered>(payload).xid == raw::GSP_RC_AWAITS_ACK
}

/// Reads a `T` from `payload`, with zeros for whatever is missing.
pub(super) fn read_padded<T: FromBytes + IntoBytes>(payload: &[u8]) -> T {
    let mut value = T::new_zeroed();
    Cursor::new(value.as_mut_bytes()).push(payload);
    value
}
