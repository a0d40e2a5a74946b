// SPDX-License-Identifier: GPL-2.0

//! Commands for the firmware's resource manager (RM), which allocate, free and control its objects.

pub(crate) mod board;
pub(crate) mod clients;
pub(super) mod ecc;
pub(crate) mod sensors;
pub(super) mod vgpu;
pub(super) mod vram;

mod nvlink;
mod object;
mod status;

pub(super) use object::Tree;
pub(crate) use status::Status;

use kernel::prelude::*;
use zerocopy::FromZeros;

use crate::{
    abi::raw,
    gsp::rpc::{Command, Queue},
    sys::wait::Deadline,
};
use object::Object;

fn allocation(tree: Tree, class_id: u32, parent: u32, object: u32) -> raw::rm_alloc {
    raw::rm_alloc {
        client: tree.client.0,
        parent,
        object,
        class_id,
        ..FromZeros::new_zeroed()
    }
}

/// Fetches the firmware's static description of the GPU. The inner error is the status with which
/// the firmware refused the command.
pub(super) fn static_info(
    queue: &mut Queue,
    deadline: Deadline,
) -> Result<Result<KBox<raw::gsp_static_info>, Status>> {
    let mut info = KBox::<raw::gsp_static_info>::zeroed(GFP_KERNEL)?;
    let command = Command {
        function: raw::GSP_FN_GET_STATIC_INFO,
        control: 0,
        head: &mut [],
        body: info.as_mut_bytes(),
        succeeded: Some(|_| true),
    };
    let status = Status(queue.exchange(command, deadline)?);
    Ok(status.is_ok().then_some(info).ok_or(status))
}

/// Sends commands to the resource manager of a running firmware. All commands share one deadline.
pub(crate) struct Rm<'a> {
    pub(super) queue: &'a mut Queue,
    /// The handles of the firmware's internal client, device and subdevice.
    pub(super) internal: Tree,
    pub(super) deadline: Deadline,
}

impl Rm<'_> {
    /// Sends a control to `object`, and returns the firmware's status. On success, the reply
    /// overwrites `params`.
    pub(super) fn control(
        &mut self,
        object: Object,
        control: u32,
        params: &mut [u8],
    ) -> Result<Status> {
        let sent = raw::rm_control {
            client: object.client.0,
            object: object.handle,
            control,
            params_size: params.len().try_into()?,
            ..FromZeros::new_zeroed()
        };
        let mut reply = sent;
        let command = Command {
            function: raw::GSP_FN_CONTROL,
            control,
            head: reply.as_mut_bytes(),
            body: params,
            succeeded: Some(|head| {
                raw::rm_control::read_from_bytes(head).is_ok_and(|head| head.status == raw::RM_OK)
            }),
        };
        let status = Status::of(self.queue.exchange(command, self.deadline)?, reply.status)?;

        let subject = |head: raw::rm_control| (head.client, head.object, head.control);
        if subject(reply) != subject(sent)
            || (status.is_ok() && reply.params_size != sent.params_size)
        {
            return Err(self.queue.broken(format_args!(
                "wrong reply to control {control:#010x}: it is for control {:#010x} of {} bytes \
                 on object {:#x} of client {:#x}",
                reply.control, reply.params_size, reply.object, reply.client
            )));
        }
        Ok(status)
    }

    /// Sends a control for the driver itself to the firmware's internal subdevice, and converts a
    /// failure status to an errno.
    pub(super) fn own_control(
        &mut self,
        control: u32,
        params: &mut (impl FromBytes + IntoBytes + ?Sized),
    ) -> Result {
        self.control(self.internal.subdevice(), control, params.as_mut_bytes())?
            .into_result()
    }

    /// Returns the number of the GPU's interrupt vector on which the GSP interrupts the host.
    pub(super) fn interrupt_vector(&mut self) -> Result<u32> {
        let mut table = KBox::<raw::rm_interrupt_table>::zeroed(GFP_KERNEL)?;
        self.own_control(raw::RM_GET_INTERRUPT_TABLE, &mut *table)?;
        let mut entries = table.entries.iter().take(table.count as usize);
        let gsp = entries.find(|entry| u32::from(entry.engine) == raw::RM_ENGINE_GSP);
        gsp.map(|entry| entry.stall_vector).ok_or(ENOENT)
    }

    /// Tells the firmware to shut down.
    pub(super) fn unload(&mut self) -> Result<Status> {
        let mut head = raw::gsp_unload::new_zeroed();
        let result = self.call(raw::GSP_FN_UNLOAD, head.as_mut_bytes(), &mut [])?;
        Status::of(result, raw::RM_OK)
    }

    /// Allocates the client object of `tree` in the firmware.
    fn allocate_client(&mut self, tree: Tree) -> Result<Status> {
        let client = tree.client.0;
        let mut params = raw::rm_client_params {
            client,
            pid: raw::RM_KERNEL_PID,
            ..FromZeros::new_zeroed()
        };
        let head = allocation(tree, raw::RM_CLASS_CLIENT, client, client);
        self.allocate(head, params.as_mut_bytes())
    }

    /// Allocates the device and subdevice of `tree`. After an error, the device may exist.
    fn allocate_devices(&mut self, tree: Tree) -> Result {
        let (client, device, subdevice) = (tree.client.0, tree.device.0, tree.subdevice.0);
        let mut params = raw::rm_device_params {
            share_client: client,
            ..FromZeros::new_zeroed()
        };
        let head = allocation(tree, raw::RM_CLASS_DEVICE, client, device);
        self.allocate(head, params.as_mut_bytes())?.into_result()?;

        let mut params = raw::rm_subdevice_params::new_zeroed();
        let head = allocation(tree, raw::RM_CLASS_SUBDEVICE, device, subdevice);
        self.allocate(head, params.as_mut_bytes())?.into_result()
    }

    fn allocate(&mut self, mut head: raw::rm_alloc, params: &mut [u8]) -> Result<Status> {
        head.params_size = params.len().try_into()?;
        let result = self.call(raw::GSP_FN_ALLOC, head.as_mut_bytes(), params)?;
        Status::of(result, head.status)
    }

    /// Frees the client of `tree`, which also frees its device and subdevice.
    fn free_tree(&mut self, tree: Tree) -> Result<Status> {
        let client = tree.client.0;
        let mut head = raw::rm_free {
            client,
            object: client,
            ..FromZeros::new_zeroed()
        };
        let result = self.call(raw::GSP_FN_FREE, head.as_mut_bytes(), &mut [])?;
        Status::of(result, head.status)
    }

    /// Sends a command whose reply carries only a status, and returns the RPC result code.
    fn call(&mut self, function: u32, head: &mut [u8], body: &mut [u8]) -> Result<u32> {
        let command = Command {
            function,
            control: 0,
            head,
            body,
            succeeded: None,
        };
        self.queue.exchange(command, self.deadline)
    }
}
