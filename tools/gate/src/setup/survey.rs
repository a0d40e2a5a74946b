// SPDX-License-Identifier: GPL-2.0

//! Finds the host's VM managers, their hook scripts, and the VMs that can get a managed GPU.

use super::script::{classify, Script};
use crate::proxmox::config;
use crate::{libvirt, Gate};
use nvgsp::{Address, System};
use nvgsp_host::failure::Result;
use nvgsp_host::{file::names, input};
use std::collections::BTreeMap;
use std::os::unix::fs::PermissionsExt;

pub const LIBVIRT_HOOKS: &str = "/etc/libvirt/hooks";
const STORAGES: &str = "/etc/pve/storage.cfg";
const SCRIPT_LIMIT: u64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum VmManager {
    Libvirt,
    Proxmox,
}

impl VmManager {
    pub fn name(self) -> &'static str {
        match self {
            Self::Libvirt => "libvirt",
            Self::Proxmox => "Proxmox",
        }
    }
}

/// A script that a VM manager runs, or could run, as a hook.
#[derive(Clone, Debug)]
pub struct HookFile {
    pub manager: VmManager,
    pub path: String,
    pub script: Script,
    pub is_executable: bool,
}

/// A VM of this host.
#[derive(Debug)]
pub struct Vm {
    pub manager: VmManager,
    pub name: String,
    /// The PCI functions that the VM can get, or why its configuration could not be read.
    pub functions: Result<Vec<Address>>,
    /// The path of a Proxmox VM's hookscript.
    pub hookscript: Option<String>,
}

#[derive(Debug, Default)]
pub struct Survey {
    pub managers: Vec<VmManager>,
    pub hooks: Vec<HookFile>,
    pub vms: Vec<Vm>,
}

/// Returns the properties of each of Proxmox's storages, by the storage's name.
pub fn storages(system: &System) -> BTreeMap<String, BTreeMap<String, String>> {
    let (mut all, mut name) = (BTreeMap::<_, BTreeMap<_, _>>::new(), String::new());
    for line in config::read(system, STORAGES).unwrap_or_default().lines() {
        match line.trim().split_once(char::is_whitespace) {
            Some((_, section)) if !line.starts_with([' ', '\t']) => name = section.trim().into(),
            Some((key, value)) => drop(
                all.entry(name.clone())
                    .or_default()
                    .insert(key.into(), value.trim().into()),
            ),
            None => {}
        }
    }
    all
}

/// Returns the path of a Proxmox volume such as `local:snippets/nvgsp`.
pub fn volume_path(system: &System, volume: &str) -> String {
    let (storage, file) = volume.split_once(':').unwrap_or(("local", volume));
    let path = storages(system)
        .remove(storage)
        .and_then(|mut all| all.remove("path"));
    let usual = match storage {
        "local" => "/var/lib/vz".into(),
        _ => format!("/mnt/pve/{storage}"),
    };
    format!("{}/{file}", path.unwrap_or(usual))
}

impl Survey {
    pub fn take(system: &System) -> Self {
        let mut survey = Self::default();
        if system.path("/etc/pve/qemu-server").is_dir() {
            survey.add_proxmox(system);
        }
        if system.path("/etc/libvirt").is_dir() {
            survey.add_libvirt(system);
        }
        survey
    }

    fn add_hook(&mut self, system: &System, manager: VmManager, path: String) {
        let (file, is_new) = (system.path(&path), self.hook(&path).is_none());
        let Some(metadata) = file.symlink_metadata().ok().filter(|_| is_new) else {
            return;
        };
        let bytes = input::read_regular(&file, SCRIPT_LIMIT).unwrap_or_default();
        self.hooks.push(HookFile {
            manager,
            path,
            script: classify(system, &String::from_utf8_lossy(&bytes)),
            is_executable: file.metadata().unwrap_or(metadata).permissions().mode() & 0o100 != 0,
        });
    }

    fn add_proxmox(&mut self, system: &System) {
        let manager = VmManager::Proxmox;
        self.managers.push(manager);
        let folder = volume_path(system, "local:snippets");
        for name in names(&system.path(&folder)) {
            self.add_hook(system, manager, format!("{folder}/{name}"));
        }
        for vm in config::local_vms(system) {
            let devices = config::devices(system, vm);
            let hookscript =
                config::hookscript(system, vm).map(|volume| volume_path(system, &volume));
            hookscript
                .iter()
                .for_each(|path| self.add_hook(system, manager, path.clone()));
            self.vms.push(Vm {
                manager,
                name: vm.to_string(),
                functions: devices.map(|devices| devices.functions()),
                hookscript,
            });
        }
    }

    fn add_libvirt(&mut self, system: &System) {
        let manager = VmManager::Libvirt;
        self.managers.push(manager);
        self.add_hook(system, manager, format!("{LIBVIRT_HOOKS}/qemu"));
        for name in names(&system.path(LIBVIRT_HOOKS).join("qemu.d")) {
            self.add_hook(system, manager, format!("{LIBVIRT_HOOKS}/qemu.d/{name}"));
        }
        let folder = system.path(libvirt::DOMAINS);
        for name in names(&folder)
            .iter()
            .filter_map(|file| file.strip_suffix(".xml"))
        {
            let path = folder.join(format!("{name}.xml"));
            let xml = input::read_regular(&path, libvirt::XML_LIMIT);
            let parse = |xml: Vec<u8>| {
                libvirt::host_devices(&xml).map_err(|why| input::invalid(&path, why))
            };
            self.vms.push(Vm {
                manager,
                name: name.into(),
                functions: xml.and_then(parse),
                hookscript: None,
            });
        }
    }

    pub fn hook(&self, path: &str) -> Option<&HookFile> {
        self.hooks.iter().find(|hook| hook.path == path)
    }

    /// Returns whether a VM's manager runs gspctl's hook for that VM.
    pub fn is_gated(&self, vm: &Vm) -> bool {
        let mut hooks = self.hooks.iter().filter(|hook| hook.manager == vm.manager);
        hooks.any(|hook| {
            let is_run =
                vm.manager == VmManager::Libvirt || vm.hookscript.as_ref() == Some(&hook.path);
            is_run && hook.is_executable && ![Script::Foreign, Script::Idle].contains(&hook.script)
        })
    }

    /// Returns the VMs that can get a managed GPU, or whose configuration cannot be read.
    pub fn vms_with_gpus(&self, gate: &Gate<'_>) -> Vec<&Vm> {
        let managed = gate.managed();
        let has_gpu = |functions: &Vec<Address>| functions.iter().any(|f| managed.contains(f));
        self.vms
            .iter()
            .filter(|vm| vm.functions.as_ref().map_or(true, has_gpu))
            .collect()
    }
}
