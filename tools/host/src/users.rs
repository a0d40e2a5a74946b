// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Finds the processes that have a GPU, or another function of its card, open.

use crate::file::names;
use crate::function::Function;
use nvgsp::System;
use std::fs;
use std::path::{Path, PathBuf};

/// A process, and the file by which it holds a device.
pub struct User {
    pub pid: u32,
    pub name: String,
    pub file: String,
}

impl User {
    /// Returns advice on how to make the process close the device. It never suggests ending PID 1
    /// or logind, which would take down the host or its sessions.
    pub fn advice(&self) -> &'static str {
        match self.name.as_str() {
            name if self.pid == 1 || name == "systemd-logind" => {
                "Do not end that process: it holds the file for a desktop. Save your work and, \
                 from a text console or SSH, run: sudo systemctl isolate multi-user.target"
            }
            // The kernel cuts a name to 15 characters.
            "nvidia-persiste" => "Run: sudo systemctl stop nvidia-persistenced",
            _ if self.file.contains("vfio") => "End that VM with a clean shutdown first.",
            _ => "End that program.",
        }
    }
}

/// Returns the processes that have one of the device `nodes` open, or that have one of the PCI
/// `devices` open through VFIO.
pub fn find(system: &System, nodes: &[String], devices: &[String]) -> Vec<User> {
    // A device that was opened through its group stays open when the group's file is closed.
    let names_device = |info: String| {
        let mut paths = info
            .lines()
            .filter_map(|line| line.strip_prefix("vfio-device-syspath:"));
        paths.any(|path| devices.iter().any(|name| path.ends_with(name)))
    };
    let user = |pid: u32| {
        let process = system.path(&format!("/proc/{pid}"));
        let file = names(&process.join("fd")).iter().find_map(|fd| {
            let file = fs::read_link(process.join("fd").join(fd))
                .ok()?
                .to_str()?
                .to_owned();
            let info = || fs::read_to_string(process.join("fdinfo").join(fd));
            let is_device = file == "anon_inode:[vfio-device]" && info().is_ok_and(names_device);
            (is_device || nodes.contains(&file)).then_some(file)
        })?;
        let name = system.read(&format!("/proc/{pid}/comm")).ok()?;
        Some(User { pid, name, file })
    };
    let mut pids = names(&system.path("/proc"));
    // Another thread of gspctl may hold the group open while it moves a neighbouring GPU.
    let own = crate::file::link_name(&system.path("/proc/self"));
    pids.retain(|pid| Some(pid) != own.as_ref());
    pids.iter()
        .filter_map(|pid| user(pid.parse().ok()?))
        .collect()
}

/// Formats the processes as `name (pid N), ...`, or returns `None` if there are none.
pub fn describe(users: &[User]) -> Option<String> {
    let each = users
        .iter()
        .map(|user| format!("{} (pid {})", user.name, user.pid));
    (!users.is_empty()).then(|| each.collect::<Vec<_>>().join(", "))
}

/// Returns a device's sysfs directory and all the directories below it.
pub fn subtree(folder: &Path) -> Vec<PathBuf> {
    let below = names(folder).into_iter().map(|name| folder.join(name));
    let below = below.filter(|path| path.is_dir() && !path.is_symlink());
    let mut all: Vec<_> = below.flat_map(|path| subtree(&path)).collect();
    all.push(folder.into());
    all
}

/// Returns the nodes in `/dev` through which a program can keep a PCI function busy.
pub fn nodes(function: &Function<'_>) -> Vec<String> {
    let field = |path: PathBuf, key: &str| {
        let text = fs::read_to_string(path).ok()?;
        Some(
            text.lines()
                .find_map(|line| line.strip_prefix(key))?
                .trim()
                .to_owned(),
        )
    };
    // NVIDIA's driver keeps its node out of sysfs.
    let information = format!("/proc/driver/nvidia/gpus/{}/information", function.address);
    let minor = field(function.system.path(&information), "Device Minor:");
    let devices = subtree(&function.path("")).into_iter();
    devices
        .filter_map(|device| field(device.join("uevent"), "DEVNAME="))
        // Ignore mixers and jacks. A desktop keeps them all open, but closes them on removal.
        .filter(|node| !node.starts_with("snd/control") && !node.starts_with("input/"))
        .chain(minor.map(|minor| format!("nvidia{minor}")))
        .map(|node| format!("/dev/{node}"))
        .collect()
}

/// Returns whether NVIDIA's display module holds the GPU. No process shows up as a user in that
/// case.
pub fn has_nvidia_drm(gpu: &Function<'_>) -> bool {
    let modeset = gpu.system.read("/sys/module/nvidia_drm/parameters/modeset");
    gpu.is_bound_to("nvidia") && gpu.path("drm").exists() && modeset.is_ok_and(|on| on == "Y")
}
