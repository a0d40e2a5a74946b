// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IOMMU groups: which devices stop a group from being passed to a VM, and which processes use it.

use crate::failure::{Failure, Kind, Result};
use crate::file::{link_name, names};
use crate::function::{Function, STUB, VFIO};
use crate::lock::{self, Lock};
use crate::users::{self, User};
use nvgsp::System;
use std::{fs::File, io::ErrorKind, path::PathBuf};

/// Drivers that do no DMA (`driver_managed_dma`), and so do not stop a VM from using the group.
const HARMLESS: [&str; 3] = [VFIO, "pcieport", STUB];

pub struct Group<'a> {
    system: &'a System,
    pub number: String,
}

/// While this exists, no VM can open the IOMMU group. The node must be closed before the lock is
/// released, so the order of the fields matters.
pub struct GroupLock {
    _node: Option<File>,
    _lock: File,
}

impl<'a> Group<'a> {
    /// Returns the IOMMU groups of these functions, without duplicates.
    pub fn of(functions: &[Function<'a>]) -> Vec<Self> {
        let group = |function: &Function<'a>| {
            Some(Self {
                system: function.system,
                number: link_name(&function.path("iommu_group"))?,
            })
        };
        let mut groups: Vec<Self> = functions.iter().filter_map(group).collect();
        groups.sort_by(|a, b| a.number.cmp(&b.number));
        groups.dedup_by(|a, b| a.number == b.number);
        groups
    }

    /// Returns the name and sysfs directory of each device in the group.
    fn members(&self) -> Vec<(String, PathBuf)> {
        let folder = format!("/sys/kernel/iommu_groups/{}/devices", self.number);
        let folder = self.system.path(&folder);
        let member = |name: String| (name.clone(), folder.join(name));
        names(&folder).into_iter().map(member).collect()
    }

    /// Returns each device whose driver stops a VM from using the group, with the name of that
    /// driver. The functions of `card` are left out.
    pub fn obstacles(&self, card: &[Function<'_>]) -> Vec<(String, String)> {
        let obstacle = |(name, folder): (String, PathBuf)| {
            let driver = link_name(&folder.join("driver"))?;
            let harmless = HARMLESS.contains(&driver.as_str())
                || folder.join("vfio-dev").exists()
                || card.iter().any(|own| own.address.to_string() == name);
            (!harmless).then_some((name, driver))
        };
        self.members().into_iter().filter_map(obstacle).collect()
    }

    /// Returns the group's VFIO device paths, normal and no-IOMMU.
    fn nodes(&self) -> [String; 2] {
        ["", "noiommu-"].map(|prefix| format!("/dev/vfio/{prefix}{}", self.number))
    }

    /// Returns the `/dev/vfio/devices` paths of the group's devices that are bound to VFIO.
    fn device_nodes(&self) -> Vec<String> {
        let members = self.members().into_iter();
        members
            .flat_map(|(_, folder)| names(&folder.join("vfio-dev")))
            .map(|device| format!("/dev/vfio/devices/{device}"))
            .collect()
    }

    /// Returns the processes that have the group, or one of its devices, open.
    pub fn users(&self) -> Vec<User> {
        let nodes = [self.device_nodes(), self.nodes().into()].concat();
        let members: Vec<_> = self.members().into_iter().map(|(name, _)| name).collect();
        users::find(self.system, &nodes, &members)
    }

    /// Opens the group, so that no VM can start using it until the result is dropped (a group can
    /// be open only once). Fails if the group is in use, because an unbind from vfio-pci would then
    /// block while it holds the device's lock. Returns `None` if no device of the group is bound to
    /// VFIO.
    pub fn lock(&self, gpu: Function<'_>) -> Result<Option<GroupLock>> {
        if self.device_nodes().is_empty() {
            return Ok(None);
        }
        // Two GPUs can share a group. Take turns, so that one gspctl does not mistake another for a
        // VM.
        let (name, subject) = (
            format!("group-{}", self.number),
            format!("IOMMU group {}", self.number),
        );
        let turn = Lock::new(self.system, &name, subject).take(lock::BRIEF)?;
        let busy = |user: &str| {
            let (address, number) = (gpu.address, &self.number);
            let message = format!("{address} is in use: {user} holds its IOMMU group, {number}");
            Failure::new(Kind::Failed, message).hint("stop that VM or process, and try again")
        };
        if let Some(users) = users::describe(&self.users()) {
            return Err(busy(&users));
        }
        let mut opened = None;
        for node in self.nodes().map(|node| self.system.path(&node)) {
            match File::open(&node) {
                Ok(file) => opened = Some(file),
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                Err(error) if error.kind() == ErrorKind::ResourceBusy => {
                    return Err(busy("a process that is ending, or is hidden from gspctl,"));
                }
                Err(error) => return Err(Failure::io("open", &node, &error)),
            }
        }
        Ok(Some(GroupLock {
            _node: opened,
            _lock: turn,
        }))
    }
}
