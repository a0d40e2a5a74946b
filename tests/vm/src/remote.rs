// SPDX-License-Identifier: GPL-2.0

//! A host made of files, whose GPUs on vfio-pci are models: `gspctl --vm` without a guest in a guest.

use crate::{kit, lock, parts::checkout, Arch, Gpu};
use anyhow::{Context, Result};
use gpu_model::Config;
use nvgsp::{Address, System};
use nvgsp_host::{fake::Machine, file::private_folder};
use nvgsp_vm::remote::{memory_mib, Cards, Launcher};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;
use std::{env, path::PathBuf};
use tempfile::TempDir;

/// More arguments for the QEMU that is to hold these GPUs.
pub type Extra<'a> = &'a dyn Fn(&[Address]) -> Vec<String>;

/// The guest's files, made once.
pub fn guest_files() -> Result<PathBuf> {
    static FOLDER: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
        let folder = checkout().join("build/test-guest");
        kit::write_guest(&folder)
            .map(|()| folder)
            .map_err(|error| format!("{error:#}"))
    });
    FOLDER.clone().map_err(anyhow::Error::msg)
}

/// The host.
pub struct FakeHost {
    /// Its files.
    pub machine: Machine,
    /// Its GPUs, which a guest finds at other addresses.
    pub addresses: Vec<Address>,
    /// How long a guest may be silent, if not as usual.
    pub timeout: Option<Duration>,
    configs: Vec<Config>,
    /// Each guest gets new models of the same boards.
    models: Mutex<Vec<Gpu>>,
    scratch: TempDir,
}

impl FakeHost {
    /// A host with these boards.
    pub fn new(mut configs: Vec<Config>) -> Result<Self> {
        guest_files()?;
        let (machine, mut addresses) = (Machine::new(), Vec::new());
        machine.file("/dev/kmsg", "");
        for (index, config) in configs.iter_mut().enumerate() {
            let address = format!("0000:{:x}:00.0", 0x41 + index);
            addresses.push(machine.gpu(&address, Some("vfio-pci")).address());
            machine.set(
                &address,
                "device",
                &format!("{:#x}", config.chip.pci_device()),
            );
            machine.set(&address, "reset_method", "flr bus");
            // The guest gets the GPU's own function alone.
            config.audio = false;
            if config.serial == 0 {
                config.serial = index as u64 + 1;
            }
        }
        Ok(Self {
            machine,
            addresses,
            timeout: None,
            configs,
            models: Mutex::default(),
            scratch: private_folder()?,
        })
    }

    fn attach(&self, gpus: &[Address]) -> Result<Vec<String>> {
        let memory = format!(
            "memory-backend-memfd,id=ram,size={}M,share=on",
            memory_mib(gpus.len())
        );
        let mut line =
            Vec::from(["-machine", "memory-backend=ram", "-object", &memory].map(String::from));
        for (slot, gpu) in gpus.iter().enumerate() {
            let index = self
                .addresses
                .iter()
                .position(|own| own == gpu)
                .context("no such GPU")?;
            let (model, device) = Gpu::start(
                self.configs[index].clone(),
                Arch::X86_64,
                slot,
                self.scratch.path(),
            )?;
            line.extend(["-device".into(), device.to_string()]);
            lock(&self.models).push(model);
        }
        Ok(line)
    }

    /// Has `work` use a launcher of guests for this host.
    pub fn launch<T>(
        &self,
        extra: Extra<'_>,
        work: impl FnOnce(&Launcher<'_>) -> Result<T>,
    ) -> Result<T> {
        work(&Launcher {
            kit: kit::open(&guest_files()?)?,
            accelerator: Some(env::var("NVGSP_ACCEL").unwrap_or("tcg".into())),
            timeout: self.timeout,
            owner: None,
            attach: &|gpus| Ok([self.attach(gpus)?, extra(gpus)].concat()),
        })
    }

    /// Runs `work` as `gspctl --vm` runs a command.
    pub fn run<T>(&self, extra: Extra<'_>, work: impl Fn(&System) -> T) -> Result<T> {
        let system = &self.machine.system;
        self.launch(extra, |launcher| {
            launcher.run(system, Cards::ready(system, &self.addresses), work)
        })
    }

    /// The models that guests have had, in order.
    pub fn models(&self) -> Vec<Gpu> {
        lock(&self.models).clone()
    }
}
