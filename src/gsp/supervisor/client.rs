// SPDX-License-Identifier: GPL-2.0

//! A user of the firmware, such as an open fwctl file, with its own objects in the firmware.

use kernel::{prelude::*, sync::Arc, time::Delta};

use super::{state::State, Gsp, BOOT_TIMEOUT};
use crate::{
    abi::raw::{self, rm_control_id},
    gsp::rm::{board::Features, clients::ClientId, Status},
    sys::{pm::RuntimePmRef, wait::Deadline},
};

/// How long closing a file waits for the firmware to free its client. After that, a work item frees
/// the client.
const CLOSE_TIMEOUT: Delta = Delta::from_millis(50);

/// The firmware object to which a control is sent.
#[derive(Clone, Copy)]
pub(crate) enum Recipient {
    Device,
    Subdevice,
    /// The subdevice of the firmware's internal client.
    Internal,
}

/// A client in the firmware's resource manager, with its device and subdevice. It stays valid
/// across restarts of the firmware, and prevents runtime suspend of the GPU.
pub(crate) struct Client {
    gsp: Arc<Gsp>,
    id: ClientId,
    _pm_ref: RuntimePmRef,
}

impl Client {
    /// Creates a client. If the GPU was suspended, this wakes it and waits for its boot. If the
    /// firmware is not running, the client's objects are allocated at its first call instead.
    pub(crate) fn new(gsp: Arc<Gsp>) -> Result<Self> {
        let client = Self {
            _pm_ref: RuntimePmRef::resume_and_get(&gsp.gpu.pci)?,
            id: gsp.clients.reserve()?,
            gsp,
        };
        let gsp = &*client.gsp;
        let boot = Deadline::after(BOOT_TIMEOUT).killable();
        gsp.state.wait(boot, |state| state != State::Booting)?;

        let deadline = gsp.call_deadline();
        let made = gsp.call_if_running(deadline, |controller| {
            gsp.clients.tree(client.id, &mut controller.rm(deadline)?.0)
        });
        if gsp.state.get() == State::Running {
            made?;
        }
        Ok(client)
    }

    pub(crate) fn gsp(&self) -> &Gsp {
        &self.gsp
    }

    /// Sends a control, and returns the firmware's status. On success, the reply overwrites
    /// `params`. The control is never sent twice.
    ///
    /// If `is_supported` returns false for the GPU's features, this returns
    /// [`Status::NOT_SUPPORTED`] without sending. It fails with `ENOSPC` if an upload of vGPU types
    /// would overflow the firmware's table.
    pub(crate) fn control(
        &self,
        recipient: Recipient,
        control: u32,
        params: &mut [u8],
        is_supported: impl Fn(&Features) -> bool,
    ) -> Result<Status> {
        let deadline = self.gsp.call_deadline();
        self.gsp.call(deadline, |controller| {
            let (mut rm, running) = controller.rm(deadline)?;
            if !is_supported(&running.features) {
                return Ok(Status::NOT_SUPPORTED);
            }
            let own = self.gsp.clients.tree(self.id, &mut rm)?;
            let object = match recipient {
                Recipient::Device => own.device(),
                Recipient::Subdevice => own.subdevice(),
                Recipient::Internal => rm.internal.subdevice(),
            };
            let mut send = |params: &mut [u8]| rm.control(object, control, params);
            let status = match control {
                rm_control_id::VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE => {
                    running.vgpu_types.upload(params, send)
                }
                rm_control_id::INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO => {
                    for_links(running.features.nvlinks, params, send)
                }
                _ => send(params),
            }?;
            controller.attempts = 0;
            Ok(status)
        })
    }
}

/// Removes the links that are not `enabled` from the NVLink request in `params`, as NVIDIA's driver
/// does, and then calls `send`.
fn for_links(
    enabled: u64,
    params: &mut [u8],
    send: impl FnOnce(&mut [u8]) -> Result<Status>,
) -> Result<Status> {
    fn view(params: &mut [u8]) -> Result<&mut raw::rm_nvlink_state> {
        raw::rm_nvlink_state::mut_from_bytes(params).map_err(|_| EINVAL)
    }

    let requested = view(params)?.links;
    view(params)?.links = requested & enabled;
    let status = send(params)?;
    if !status.is_ok() {
        view(params)?.links = requested;
    }
    Ok(status)
}

impl Drop for Client {
    fn drop(&mut self) {
        let gsp = &*self.gsp;
        gsp.clients.release(self.id);
        // Keep the wait short and killable, so that a hung firmware cannot delay a task's exit.
        let deadline = Deadline::after(CLOSE_TIMEOUT).killable();
        let reaped = gsp.call_if_running(deadline, |controller| {
            gsp.clients.reap(&mut controller.rm(deadline)?.0)
        });
        if reaped.is_err() {
            gsp.irq.queue_work();
        }
    }
}
