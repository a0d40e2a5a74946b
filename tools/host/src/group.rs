// SPDX-License-Identifier: GPL-2.0 OR MIT

//! IOMMU groups: what keeps one from a guest, and who has one open.

use crate::failure::{Failure, Kind, Result};
use crate::file::{link_name, names};
use crate::function::{Function, STUB, VFIO};
use crate::lock::{self, Lock};
use crate::users::{self, User};
use nvgsp::System;
use std::{fs::File, io::ErrorKind, path::PathBuf};

/// Drivers that do no DMA (`driver_managed_dma`), so a guest can have the group.
const HARMLESS: [&str; 3] = [VFIO, "pcieport", STUB];

pub struct Group<'a> {
    system: &'a System,
    pub number: String,
}

/// Keeps guests from a group. The fields are dropped in this order.
pub struct GroupLock {
    _node: Option<File>,
    _lock: File,
}

impl<'a> Group<'a> {
    /// The groups that these functions are in, each once.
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

    /// Each device's name and sysfs folder.
    fn members(&self) -> Vec<(String, PathBuf)> {
        let folder = format!("/sys/kernel/iommu_groups/{}/devices", self.number);
        let folder = self.system.path(&folder);
        let member = |name: String| (name.clone(), folder.join(name));
        names(&folder).into_iter().map(member).collect()
    }

    /// The devices whose drivers keep a guest from the group, but for those of `card`, and those drivers.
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

    /// The group's own node, by both names that it can have.
    fn nodes(&self) -> [String; 2] {
        ["", "noiommu-"].map(|prefix| format!("/dev/vfio/{prefix}{}", self.number))
    }

    /// The nodes of those of its devices that vfio holds.
    fn device_nodes(&self) -> Vec<String> {
        let members = self.members().into_iter();
        members
            .flat_map(|(_, folder)| names(&folder.join("vfio-dev")))
            .map(|device| format!("/dev/vfio/devices/{device}"))
            .collect()
    }

    /// The processes that have the group or one of its devices open.
    pub fn users(&self) -> Vec<User> {
        let nodes = [self.device_nodes(), self.nodes().into()].concat();
        let members: Vec<_> = self.members().into_iter().map(|(name, _)| name).collect();
        users::find(self.system, &nodes, &members)
    }

    /// Fails if the group is in use: vfio-pci would then wait in its unbind, under the device's
    /// lock. Only one file can have a group, so none can begin to use it while the result lives.
    pub fn lock(&self, gpu: Function<'_>) -> Result<Option<GroupLock>> {
        if self.device_nodes().is_empty() {
            return Ok(None);
        }
        // Two GPUs can share a group, and one's lock is not to look like a guest to the other.
        let (name, subject) = (
            format!("group-{}", self.number),
            format!("IOMMU group {}", self.number),
        );
        let turn = Lock::new(self.system, &name, subject).take(lock::BRIEF)?;
        let busy = |user: &str| {
            let (address, number) = (gpu.address, &self.number);
            let message = format!("{address} is in use: {user} holds its IOMMU group, {number}");
            Failure::new(Kind::Failed, message).hint("stop that guest or process, and try again")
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
