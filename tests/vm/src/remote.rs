// SPDX-License-Identifier: GPL-2.0

//! A fake host on which to test `gspctl --vm` without nested virtualisation. Its sysfs is a
//! directory of ordinary files, and GPU models replace the GPUs that vfio-pci would pass through.

use crate::{kit, lock, parts::checkout, Arch, Gpu};
use anyhow::{Context, Result};
use gpu_model::Config;
use nvgsp::{Address, GpuName, System};
use nvgsp_gate::hardware::{Hardware, Helper};
use nvgsp_gate::{settings::Method, Gate, Settings, Visit};
use nvgsp_host::failure::{self, Failure, Kind};
use nvgsp_host::{fake::Machine, file::private_folder, kernel::Kernel};
use nvgsp_verdict::{Look, Reader, Report};
use nvgsp_vm::remote::{memory_mib, Cards, HelperVm, Launcher, Purpose};
use std::sync::{LazyLock, Mutex};
use std::time::Duration;
use std::{env, fs::File, path::PathBuf};
use tempfile::TempDir;

/// A function that returns extra QEMU arguments for the helper VM that gets these GPUs.
pub type Extra = fn(&FakeHost, &[Address]) -> Vec<String>;

/// Returns the folder with the helper VM's files, and writes them on the first call.
pub fn guest_files() -> Result<PathBuf> {
    static FOLDER: LazyLock<Result<PathBuf, String>> = LazyLock::new(|| {
        let folder = checkout().join("build/test-guest");
        kit::write_guest(&folder)
            .map(|()| folder)
            .map_err(|error| format!("{error:#}"))
    });
    FOLDER.clone().map_err(anyhow::Error::msg)
}

/// A fake host with GPU models that appear to be bound to vfio-pci.
pub struct FakeHost {
    /// The fake host's sysfs and other files.
    pub machine: Machine,
    /// The GPUs' addresses on the fake host. The helper VM sees the GPUs at different addresses.
    pub addresses: Vec<Address>,
    /// How long to wait for an answer from the helper VM, or `None` for the default.
    pub timeout: Option<Duration>,
    /// Gives further arguments for QEMU.
    pub extra: Extra,
    configs: Vec<Config>,
    /// Every model started so far. Each helper VM gets new models, made from `configs`.
    models: Mutex<Vec<Gpu>>,
    scratch: TempDir,
}

impl FakeHost {
    /// Creates a fake host with one GPU for each of `configs`.
    pub fn new(mut configs: Vec<Config>) -> Result<Self> {
        guest_files()?;
        let (machine, mut addresses) = (Machine::new(), Vec::new());
        machine.file("/dev/kmsg", "");
        machine.file("/proc/sys/kernel/random/boot_id", "first");
        machine.load("vfio-pci");
        for (index, config) in configs.iter_mut().enumerate() {
            let address = format!("0000:{:x}:00.0", 0x41 + index);
            addresses.push(machine.gpu(&address, Some("vfio-pci")).address());
            machine.set(
                &address,
                "device",
                &format!("{:#x}", config.chip.pci_device()),
            );
            machine.join_group_of(&address, index);
            machine.set(&address, "reset_method", "flr bus");
            // The helper VM gets only the GPU's main function, not its audio function.
            config.audio = false;
            if config.serial == 0 {
                config.serial = index as u64 + 1;
            }
        }
        Ok(Self {
            machine,
            addresses,
            timeout: None,
            extra: |_, _| Vec::new(),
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

    /// Returns a launcher of helper VMs for this host.
    pub fn launcher(&self, purpose: Purpose) -> Result<Launcher<'_>> {
        let attach = |gpus: &[Address]| Ok([self.attach(gpus)?, (self.extra)(self, gpus)].concat());
        Ok(Launcher {
            kit: kit::open(&guest_files()?)?,
            accelerator: Some(env::var("NVGSP_ACCEL").unwrap_or("tcg".into())),
            timeout: self.timeout,
            owner: None,
            purpose,
            attach: Box::new(attach),
        })
    }

    /// Returns this host's gate, which cleans GPUs in the helper VM.
    pub fn gate(&self, settings: Settings) -> Gate<'_> {
        Gate {
            hardware: self,
            ..Gate::new(
                &self.machine.system,
                Settings {
                    method: Method::Vm,
                    ..settings
                },
            )
        }
    }

    /// Checks every GPU, as `gspctl --vm check` does.
    pub fn check(&self) -> Result<Vec<Report>> {
        let gate = self.gate(Settings::default());
        let names: Vec<_> = self
            .addresses
            .iter()
            .copied()
            .map(GpuName::Address)
            .collect();
        let visit = Visit::in_helper_vm(&gate, &self.addresses, false, Purpose::Manage)?;
        Ok(visit.check(&names, Look::by(Reader::User))?)
    }

    /// Returns the GPU models of all the helper VMs so far, oldest first.
    pub fn models(&self) -> Vec<Gpu> {
        lock(&self.models).clone()
    }
}

impl Hardware for FakeHost {
    fn kernel(&self) -> &dyn Kernel {
        &self.machine
    }

    fn start_helper(
        &self,
        system: &System,
        gpus: &[(Address, &File)],
        _companions: &[Address],
        purpose: Purpose,
    ) -> failure::Result<Box<dyn Helper + '_>> {
        let failed = |error| Failure::new(Kind::Failed, format!("{error:#}"));
        let cards = Cards::ready(system, &Vec::from_iter(gpus.iter().map(|gpu| gpu.0)));
        Ok(Box::new(HelperVm::boot(
            self.launcher(purpose).map_err(failed)?,
            system,
            cards,
        )))
    }
}
