// SPDX-License-Identifier: GPL-2.0

//! The firmware's resource manager, RM: its objects, and the commands that act on them.

use core::marker::PhantomData;

use kernel::prelude::*;
use zerocopy::FromZeros;

use super::queue::{Command, Queue};
use crate::{
    abi::raw,
    sys::{self, wait::Patience},
};

/// The root of a tree of objects.
pub(super) enum Client {}
/// A GPU, under a client.
pub(super) enum Device {}
/// The GPU again, under its device. Most controls go to this.
pub(super) enum Subdevice {}

/// Names an object of class `T` within one client.
pub(super) struct Handle<T>(u32, PhantomData<T>);

impl<T> Handle<T> {
    const fn new(raw: u32) -> Self {
        Self(raw, PhantomData)
    }
}

impl<T> Clone for Handle<T> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T> Copy for Handle<T> {}

/// An object that controls can be sent to.
#[derive(Clone, Copy)]
pub(super) struct Object {
    client: Handle<Client>,
    handle: u32,
}

/// A client with its device and subdevice.
#[derive(Clone, Copy)]
pub(super) struct Tree {
    client: Handle<Client>,
    device: Handle<Device>,
    subdevice: Handle<Subdevice>,
}

impl Tree {
    /// The handles that we choose for client number `index`.
    pub(super) fn numbered(index: u16) -> Self {
        Self {
            client: Handle::new(raw::RM_CLIENT_HANDLE_BASE + u32::from(index)),
            // These two need to be unique only within their client.
            device: Handle::new(0x5c00_0080),
            subdevice: Handle::new(0x5c00_2080),
        }
    }

    /// The firmware's own, which are never allocated or freed.
    pub(super) fn internal(info: &raw::gsp_static_info) -> Self {
        Self {
            client: Handle::new(info.internal_client),
            device: Handle::new(info.internal_device),
            subdevice: Handle::new(info.internal_subdevice),
        }
    }

    pub(super) fn device(self) -> Object {
        Object {
            client: self.client,
            handle: self.device.0,
        }
    }

    pub(super) fn subdevice(self) -> Object {
        Object {
            client: self.client,
            handle: self.subdevice.0,
        }
    }
}

/// The firmware's verdict on a command (`NV_STATUS`).
#[must_use]
#[derive(Clone, Copy)]
pub(crate) struct Status(pub(crate) u32);

impl Status {
    /// From a reply's RPC result and, if it has one, its status word.
    fn of(result: u32, word: u32) -> Result<Self> {
        match (result, word) {
            // The command did not get as far as RM.
            (raw::GSP_RESULT_TRANSPORT_BASE.., _) => Err(EIO),
            (result, raw::RM_OK) => Ok(Self(result)),
            (_, word) => Ok(Self(word)),
        }
    }

    pub(crate) fn is_ok(self) -> bool {
        self.0 == raw::RM_OK
    }

    /// The nearest errno.
    pub(super) fn into_result(self) -> Result {
        match self.0 {
            raw::RM_OK => Ok(()),
            raw::RM_ERR_NO_MEMORY | raw::RM_ERR_INSUFFICIENT_RESOURCES => Err(ENOMEM),
            raw::RM_ERR_BUSY_RETRY | raw::RM_ERR_NOT_READY | raw::RM_ERR_TIMEOUT_RETRY => {
                Err(EAGAIN)
            }
            raw::RM_ERR_NOT_SUPPORTED => Err(EOPNOTSUPP),
            _ => Err(EIO),
        }
    }
}

fn allocation(tree: Tree, class_id: u32, parent: u32, object: u32) -> raw::rm_alloc {
    raw::rm_alloc {
        client: tree.client.0,
        parent,
        object,
        class_id,
        ..FromZeros::new_zeroed()
    }
}

impl Queue {
    /// Sends a control. `params` is replaced by the reply's if the status is 0.
    pub(super) fn control(
        &mut self,
        object: Object,
        control: u32,
        params: &mut [u8],
        patience: Patience,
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
        let status = Status::of(self.exchange(command, patience)?, reply.status)?;

        let subject = |head: raw::rm_control| (head.client, head.object, head.control);
        if subject(reply) != subject(sent)
            || (status.is_ok() && reply.params_size != sent.params_size)
        {
            return Err(self.broken(format_args!(
                "wrong reply to control {control:#010x}: it is for control {:#010x} of {} bytes \
                 on object {:#x} of client {:#x}",
                reply.control, reply.params_size, reply.object, reply.client
            )));
        }
        Ok(status)
    }

    /// Sends one of the driver's own controls, for which a refusal is an error.
    pub(super) fn own_control(
        &mut self,
        internal: Tree,
        control: u32,
        params: &mut (impl FromBytes + IntoBytes),
        patience: Patience,
    ) -> Result {
        let params = params.as_mut_bytes();
        self.control(internal.subdevice(), control, params, patience)?
            .into_result()
    }

    /// Allocates the root of `tree`.
    pub(super) fn allocate_client(&mut self, tree: Tree, patience: Patience) -> Result<Status> {
        let client = tree.client.0;
        let mut params = raw::rm_client_params {
            client,
            pid: raw::RM_KERNEL_PID,
            ..FromZeros::new_zeroed()
        };
        let head = allocation(tree, raw::RM_CLASS_CLIENT, client, client);
        self.allocate(head, params.as_mut_bytes(), patience)
    }

    /// Allocates the rest of `tree`. After an error a part of that may exist.
    pub(super) fn allocate_devices(&mut self, tree: Tree, patience: Patience) -> Result {
        let (client, device, subdevice) = (tree.client.0, tree.device.0, tree.subdevice.0);
        let mut params = raw::rm_device_params {
            share_client: client,
            ..FromZeros::new_zeroed()
        };
        let head = allocation(tree, raw::RM_CLASS_DEVICE, client, device);
        self.allocate(head, params.as_mut_bytes(), patience)?
            .into_result()?;

        let mut params = raw::rm_subdevice_params::new_zeroed();
        let head = allocation(tree, raw::RM_CLASS_SUBDEVICE, device, subdevice);
        self.allocate(head, params.as_mut_bytes(), patience)?
            .into_result()
    }

    fn allocate(
        &mut self,
        mut head: raw::rm_alloc,
        params: &mut [u8],
        patience: Patience,
    ) -> Result<Status> {
        head.params_size = params.len().try_into()?;
        let result = self.order(raw::GSP_FN_ALLOC, head.as_mut_bytes(), params, patience)?;
        Status::of(result, head.status)
    }

    /// Frees a client, and with it all that is under it.
    pub(super) fn free_tree(&mut self, tree: Tree, patience: Patience) -> Result<Status> {
        let client = tree.client.0;
        let mut head = raw::rm_free {
            client,
            object: client,
            ..FromZeros::new_zeroed()
        };
        let result = self.order(raw::GSP_FN_FREE, head.as_mut_bytes(), &mut [], patience)?;
        Status::of(result, head.status)
    }

    /// Tells the firmware to shut down.
    pub(super) fn unload(&mut self, patience: Patience) -> Result<Status> {
        let mut head = raw::gsp_unload::new_zeroed();
        let result = self.order(raw::GSP_FN_UNLOAD, head.as_mut_bytes(), &mut [], patience)?;
        Status::of(result, raw::RM_OK)
    }

    /// Asks what the firmware knows of the GPU.
    pub(super) fn static_info(
        &mut self,
        patience: Patience,
    ) -> Result<Result<KBox<raw::gsp_static_info>, Status>> {
        let mut info = sys::zeroed_box::<raw::gsp_static_info>()?;
        let command = Command {
            function: raw::GSP_FN_GET_STATIC_INFO,
            control: 0,
            head: &mut [],
            body: info.as_mut_bytes(),
            succeeded: Some(|_| true),
        };
        let status = Status(self.exchange(command, patience)?);
        Ok(if status.is_ok() {
            Ok(info)
        } else {
            Err(status)
        })
    }

    /// Asks for the vector on which the GSP interrupts the host.
    pub(super) fn interrupt_vector(&mut self, internal: Tree, patience: Patience) -> Result<u32> {
        let mut table = sys::zeroed_box::<raw::rm_interrupt_table>()?;
        self.own_control(internal, raw::RM_GET_INTERRUPT_TABLE, &mut *table, patience)?;
        let mut entries = table.entries.iter().take(table.count as usize);
        let gsp = entries.find(|entry| u32::from(entry.engine) == raw::RM_ENGINE_GSP);
        gsp.map(|entry| entry.stall_vector).ok_or(ENOENT)
    }

    /// Sends a command whose reply brings nothing back but a verdict.
    fn order(
        &mut self,
        function: u32,
        head: &mut [u8],
        body: &mut [u8],
        patience: Patience,
    ) -> Result<u32> {
        self.exchange(
            Command {
                function,
                control: 0,
                head,
                body,
                succeeded: None,
            },
            patience,
        )
    }
}
