// SPDX-License-Identifier: GPL-2.0

//! Typed handles for the objects of the firmware's resource manager (RM).

use core::marker::PhantomData;

use crate::abi::raw;

/// The class of a client, which is the root of a tree of objects.
pub(crate) enum Client {}
/// The class of a device, which is a child of a client and represents a GPU.
pub(crate) enum Device {}
/// The class of a subdevice, which is a child of a device and receives most controls.
pub(crate) enum Subdevice {}

/// The handle of an object of class `T`. It is valid only within one client.
pub(crate) struct Handle<T>(pub(super) u32, PhantomData<T>);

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
pub(crate) struct Object {
    pub(super) client: Handle<Client>,
    pub(super) handle: u32,
}

/// The handles of a client, its device and its subdevice.
#[derive(Clone, Copy)]
pub(crate) struct Tree {
    pub(super) client: Handle<Client>,
    pub(super) device: Handle<Device>,
    pub(super) subdevice: Handle<Subdevice>,
}

impl Tree {
    /// Returns the handles that the driver assigns to its client number `index`.
    pub(crate) fn numbered(index: u16) -> Self {
        Self {
            client: Handle::new(raw::RM_CLIENT_HANDLE_BASE + u32::from(index)),
            // These two need to be unique only within their client.
            device: Handle::new(0x5c00_0080),
            subdevice: Handle::new(0x5c00_2080),
        }
    }

    /// Returns the handles of the firmware's internal objects, which the driver never allocates or
    /// frees.
    pub(crate) fn internal(info: &raw::gsp_static_info) -> Self {
        Self {
            client: Handle::new(info.internal_client),
            device: Handle::new(info.internal_device),
            subdevice: Handle::new(info.internal_subdevice),
        }
    }

    pub(crate) fn device(self) -> Object {
        Object {
            client: self.client,
            handle: self.device.0,
        }
    }

    pub(crate) fn subdevice(self) -> Object {
        Object {
            client: self.client,
            handle: self.subdevice.0,
        }
    }
}
