// SPDX-License-Identifier: GPL-2.0 OR MIT

//! An open fwctl device.

use crate::bytes::{array_at, string_at, u32_at};
use crate::remote::{Node, Remote};
use crate::{controls, Address, Control, Error, Gpu, Info, Scope, Status};
use std::sync::Arc;

/// The size of `struct fwctl_rpc_nvgsp`.
const HEADER: usize = 8;

/// The firmware's answer to a control.
#[derive(Clone, Debug)]
pub struct Reply {
    /// The scope at which the request was sent.
    pub scope: Scope,
    /// The firmware's verdict.
    pub status: Status,
    /// The parameters as the firmware left them, or as they were sent if it failed.
    pub params: Vec<u8>,
}

#[derive(Debug)]
enum Link {
    Local(Node),
    Remote(Arc<dyn Remote>, Address),
}

/// An open GPU, with an RM client of its own.
#[derive(Debug)]
pub struct Device {
    link: Link,
    info: Info,
    may_taint: bool,
}

impl Device {
    /// Opens the GPU's fwctl device and reads its description.
    pub fn open(gpu: &Gpu) -> Result<Self, Error> {
        let (link, data) = match gpu.remote() {
            Some(remote) => {
                let failed = |error| Error::Open("its device in the guest".into(), error);
                let data = remote.open(gpu.address()).map_err(failed)?;
                (Link::Remote(remote.clone(), gpu.address()), data)
            }
            None => {
                let path = gpu.device_node().ok_or(Error::NoDevice(gpu.address()))?;
                let failed = |error| Error::Open(path.clone(), error);
                let node = Node::open(&path).map_err(failed)?;
                let data = node.info().map_err(failed)?;
                let data = data.ok_or(Error::Protocol("the fwctl device is of another type"))?;
                (Link::Local(node), data)
            }
        };
        let info = Info::parse(&data).ok_or(Error::Protocol("FWCTL_INFO is too short"))?;
        Ok(Self {
            link,
            info,
            may_taint: false,
        })
    }

    /// What the driver says about this GPU.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Lets later calls use the scopes that taint the kernel.
    pub fn allow_taint(&mut self) {
        self.may_taint = true;
    }

    /// The policy table's row for control `id`.
    pub fn control(&self, id: u32) -> Result<&Control, Error> {
        self.info
            .controls
            .iter()
            .find(|control| control.id == id)
            .ok_or(Error::NotAllowed(id))
    }

    /// Sends a control at the least scope that its parameters need, and returns any verdict.
    pub fn send(&self, id: u32, params: &[u8]) -> Result<Reply, Error> {
        // The fwctl core taints before the driver looks, so refuse here what the driver would.
        let control = self.control(id)?;
        if params.len() != control.size {
            return Err(Error::Size {
                control: id,
                expected: control.size,
                given: params.len(),
            });
        }
        let scope = controls::least_scope(control, params);
        if scope > self.info.max_scope {
            return Err(Error::AboveMaxScope {
                control: id,
                needed: scope,
                max: self.info.max_scope,
            });
        }
        if scope.taints() && !self.may_taint {
            return Err(Error::WouldTaint(id, scope));
        }

        let message = [&id.to_ne_bytes(), &[0; 4], params].concat();
        let reply = match &self.link {
            Link::Local(node) => node.rpc(scope, message),
            Link::Remote(remote, gpu) => remote.rpc(*gpu, scope, &message),
        };
        let mut message = reply.map_err(|e| Error::Rpc(id, e))?;
        let status = array_at(&message, 4)
            .filter(|_| message.len() == HEADER + params.len())
            .ok_or(Error::Protocol("the reply is not of the request's size"))?;
        Ok(Reply {
            scope,
            status: Status(u32::from_ne_bytes(status)),
            params: message.split_off(HEADER),
        })
    }

    /// As [`send`](Self::send), but any verdict other than `NV_OK` is an error.
    pub fn call(&self, id: u32, params: &[u8]) -> Result<Reply, Error> {
        let reply = self.send(id, params)?;
        match reply.status {
            Status::OK => Ok(reply),
            status => Err(Error::Firmware(id, status)),
        }
    }

    /// Calls a control whose parameters start with `words` and are otherwise zero.
    pub fn query(&self, id: u32, words: &[u32]) -> Result<Vec<u8>, Error> {
        Ok(self
            .call(id, &controls::request(self.control(id)?, words))?
            .params)
    }

    /// As [`query`](Self::query), and gives what `parse` makes of the reply.
    pub(crate) fn read<T>(
        &self,
        id: u32,
        words: &[u32],
        parse: impl FnOnce(&[u8]) -> Option<T>,
    ) -> Result<T, Error> {
        parse(&self.query(id, words)?).ok_or(Error::Malformed(id))
    }

    /// Reads one item from a control that takes a count, and then pairs of index and value.
    pub(crate) fn list_item(&self, id: u32, index: u32) -> Result<u32, Error> {
        self.read(id, &[1, index], |list| u32_at(list, 8))
    }

    /// Asks the running firmware for its version.
    pub fn firmware_version(&self) -> Result<String, Error> {
        let features = self.query(controls::GSP_GET_FEATURES, &[])?;
        string_at(&features, 6, 64).ok_or(Error::Protocol("GSP_GET_FEATURES is too short"))
    }
}
