// SPDX-License-Identifier: GPL-2.0

//! What is done about messages that answer no command.

use kernel::prelude::*;

use super::{
    listener::Listener,
    sequencer::{self, Resume},
};
use crate::{
    abi::raw,
    gpu::Gpu,
    sys::{
        text::{Cursor, Printable},
        time::RateLimit,
    },
};

pub(super) struct Events {
    pub(super) resume: Resume,
    /// Xids have a limit of their own, so that chatter cannot hide them.
    xids: RateLimit,
    others: RateLimit,
}

impl Events {
    pub(super) fn new() -> Self {
        Self {
            resume: Resume::default(),
            xids: RateLimit::new(),
            others: RateLimit::new(),
        }
    }

    /// Acts on a message. An error means that the firmware cannot go on.
    #[inline(never)]
    pub(super) fn handle(
        &mut self,
        gpu: &Gpu,
        listener: &mut Listener,
        function: u32,
        payload: &[u8],
    ) -> Result {
        let dev = gpu.dev();
        match function {
            raw::GSP_EVENT_RUN_SEQUENCER => sequencer::run(gpu, self.resume, payload)?,
            raw::GSP_EVENT_LOCKDOWN_NOTICE => {
                listener.lockdown = lenient::<raw::gsp_lockdown_notice>(payload).engaged != 0;
            }
            raw::GSP_EVENT_ERROR_LOG if self.xids.allows() => {
                let log = lenient::<raw::gsp_error_log>(payload);
                dev_warn!(
                    dev,
                    "{}\n",
                    format_args!("Xid {}: {}", log.xid, Printable(&log.text))
                );
            }
            raw::GSP_EVENT_RC_TRIGGERED if self.xids.allows() => {
                let fault = lenient::<raw::gsp_rc_triggered>(payload);
                dev_warn!(
                    dev,
                    "Xid {}: channel {} was stopped\n",
                    fault.xid,
                    fault.channel
                );
            }
            raw::GSP_EVENT_RECOVERY_ACTION if self.others.allows() => {
                let action = lenient::<raw::gsp_recovery_action>(payload);
                dev_warn!(
                    dev,
                    "the firmware sets recovery action {} to {}\n",
                    action.kind,
                    action.value
                );
            }
            // Routine, or about objects that this driver does not make.
            raw::GSP_EVENT_LIBOS_PRINT
            | raw::GSP_EVENT_NOCAT_RECORD
            | raw::GSP_EVENT_POST_EVENT => {}
            raw::GSP_EVENT_ERROR_LOG | raw::GSP_EVENT_RC_TRIGGERED => {}
            _ if !self.others.allows() => {}
            raw::GSP_EVENT_FIRST.. => {
                dev_info!(
                    dev,
                    "ignoring event {:#x} of {} bytes\n",
                    function,
                    payload.len()
                )
            }
            _ => dev_warn!(
                dev,
                "dropping a reply to function {} that nobody waits for\n",
                function
            ),
        }
        Ok(())
    }
}

/// Reads a `T` from `payload`, with zeros for whatever is missing.
fn lenient<T: FromBytes + IntoBytes>(payload: &[u8]) -> T {
    let mut value = T::new_zeroed();
    Cursor::new(value.as_mut_bytes()).push(payload);
    value
}
