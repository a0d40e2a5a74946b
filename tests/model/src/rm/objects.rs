// SPDX-License-Identifier: GPL-2.0

//! RM's clients and their objects, with the handle rules of NVIDIA's resource server.

use std::collections::HashMap;

use super::params::{Outcome, Params, Status};

pub(super) const INTERNAL_CLIENT: u32 = 0xc200_0005;
pub(super) const INTERNAL_DEVICE: u32 = 0xabcd_0080;
pub(super) const INTERNAL_SUBDEVICE: u32 = 0xabcd_2080;

/// The top 12 bits of the handles that RM generates itself, which a driver must not use.
const RM_CLIENTS: u32 = 0xc1e;
const RM_OBJECTS: [u32; 2] = [0xcaf, 0xc9f];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Class {
    Client,
    Device,
    Subdevice,
    AddressSpace,
}

struct Object {
    class: Class,
    parent: u32,
}

/// The driver's objects, by client. The firmware's three internal objects are not stored here.
#[derive(Default)]
pub(super) struct Objects {
    clients: HashMap<u32, HashMap<u32, Object>>,
    successes_left: Option<u32>,
}

impl Objects {
    pub fn clients(&self) -> usize {
        self.clients.len()
    }

    pub fn handles(&self) -> usize {
        self.clients.values().map(|objects| 1 + objects.len()).sum()
    }

    pub fn clear(&mut self) {
        self.clients.clear();
    }

    pub fn fail_after(&mut self, successes: u32) {
        self.successes_left = Some(successes);
    }

    pub fn class_of(&self, client: u32, object: u32) -> Outcome<Class> {
        let class = match (client, object) {
            (INTERNAL_CLIENT, INTERNAL_CLIENT) => Some(Class::Client),
            (INTERNAL_CLIENT, INTERNAL_DEVICE) => Some(Class::Device),
            (INTERNAL_CLIENT, INTERNAL_SUBDEVICE) => Some(Class::Subdevice),
            (INTERNAL_CLIENT, _) => None,
            _ => match self.clients.get(&client) {
                None => {
                    return Status::InvalidClient.breach(format!("there is no client {client:#x}"))
                }
                Some(_) if object == client => Some(Class::Client),
                Some(objects) => objects.get(&object).map(|object| object.class),
            },
        };
        match class {
            Some(class) => Ok(class),
            None => {
                Status::NotFound.breach(format!("client {client:#x} has no object {object:#x}"))
            }
        }
    }

    pub fn alloc(
        &mut self,
        client: u32,
        parent: u32,
        object: u32,
        class: u32,
        params: &Params<'_>,
    ) -> Outcome {
        let (class, size, parent_class) = match class {
            0 => return self.alloc_client(client, parent, object, params),
            0x80 => (Class::Device, 56, Class::Client),
            0x2080 => (Class::Subdevice, 4, Class::Device),
            0x90f1 => (Class::AddressSpace, 48, Class::Device),
            _ => return Err(Status::InvalidClass.into()),
        };
        params.expect_len(size)?;
        if client == INTERNAL_CLIENT {
            return Status::InvalidClient
                .breach("no object may be allocated under the firmware's internal client");
        }
        let found = self.class_of(client, parent)?;
        if found != parent_class {
            return Status::InvalidParent.breach(format!("a {found:?} cannot hold a {class:?}"));
        }
        if object == 0 || object == client || RM_OBJECTS.contains(&(object >> 20)) {
            return Status::InvalidHandle
                .breach(format!("{object:#x} is not a valid handle for an object"));
        }
        if self.clients[&client].contains_key(&object) {
            return Status::DuplicateHandle.breach(format!("object {object:#x} exists already"));
        }
        if class != Class::AddressSpace && params.u32(0) != 0 {
            return Status::InvalidArgument.breach(format!("the only {class:?} is instance 0"));
        }
        // hClientShare names the client whose address space the device shares.
        if class == Class::Device && params.u32(4) != 0 {
            self.class_of(params.u32(4), params.u32(4))?;
        }
        self.take_memory()?;
        let objects = self.clients.entry(client).or_default();
        objects.insert(object, Object { class, parent });
        Ok(())
    }

    fn alloc_client(&mut self, client: u32, parent: u32, object: u32, params: &Params) -> Outcome {
        params.expect_len(120)?;
        // NVIDIA's driver sends 0 as the parent and the object, while nouveau sends the new handle.
        let agreed = [parent, object].iter().all(|&it| it == 0 || it == client);
        if !agreed || params.u32(0) != client {
            return Status::InvalidArgument
                .breach("the handles in the request for a new client do not match");
        }
        if client == 0 || client >> 20 == RM_CLIENTS {
            return Status::InvalidHandle
                .breach(format!("{client:#x} is not a valid handle for a client"));
        }
        if client == INTERNAL_CLIENT || self.clients.contains_key(&client) {
            return Status::DuplicateHandle.breach(format!("client {client:#x} exists already"));
        }
        if params.u64(112) != 0 {
            return Status::InvalidArgument.breach("a new client carries a kernel pointer");
        }
        self.take_memory()?;
        self.clients.insert(client, HashMap::new());
        Ok(())
    }

    fn take_memory(&mut self) -> Outcome {
        let left = self.successes_left;
        self.successes_left = left.and_then(|left| left.checked_sub(1));
        match left {
            Some(0) => Err(Status::NoMemory.into()),
            _ => Ok(()),
        }
    }

    /// Frees an object and all of its descendants.
    pub fn free(&mut self, client: u32, object: u32) -> Outcome {
        if client == INTERNAL_CLIENT {
            return Status::InvalidClient.breach("the firmware's own objects must not be freed");
        }
        if self.class_of(client, object)? == Class::Client {
            self.clients.remove(&client);
        } else if let Some(objects) = self.clients.get_mut(&client) {
            // Objects are at most two levels below their client, so removing the children is
            // enough.
            objects.retain(|&handle, other| handle != object && other.parent != object);
        }
        Ok(())
    }
}
