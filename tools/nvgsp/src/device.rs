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
    /// The firmware's result code.
    pub status: Status,
    /// The parameters as the firmware returned them, or as they were sent if the control failed.
    pub params: Vec<u8>,
}

#[derive(Debug)]
enum Link {
    Local(Node),
    Remote(Arc<dyn Remote>, Address),
}

/// An open fwctl device. Each has its own RM client, which is a session with the GPU's firmware.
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
                let failed =
                    |error| Error::Open("the GPU's fwctl device in the helper VM".into(), error);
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

    /// Returns the driver's description of this GPU.
    pub fn info(&self) -> &Info {
        &self.info
    }

    /// Lets later calls use the scopes that taint the kernel.
    pub fn allow_taint(&mut self) {
        self.may_taint = true;
    }

    /// Returns the entry for control `id` in the driver's policy table, the list of allowed
    /// controls.
    pub fn control(&self, id: u32) -> Result<&Control, Error> {
        self.info
            .controls
            .iter()
            .find(|control| control.id == id)
            .ok_or(Error::NotAllowed(id))
    }

    /// Sends a control at the lowest scope that its parameters need. An error status from the
    /// firmware is returned in the [`Reply`], not as an `Err`.
    pub fn send(&self, id: u32, params: &[u8]) -> Result<Reply, Error> {
        // The fwctl core taints the kernel before the driver validates a request, so refuse here
        // any request that the driver would refuse.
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
            .ok_or(Error::Protocol(
                "the reply's size differs from the request's",
            ))?;
        Ok(Reply {
            scope,
            status: Status(u32::from_ne_bytes(status)),
            params: message.split_off(HEADER),
        })
    }

    /// Sends a control like [`send`](Self::send), but returns any status except `NV_OK` as an
    /// error.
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

    /// Calls a control like [`query`](Self::query), and decodes the reply with `parse`.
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
