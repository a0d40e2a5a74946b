// SPDX-License-Identifier: GPL-2.0

//! Plugs GPU models into the test guest's PCIe slots, and unplugs them. Each GPU is a new model, so
//! one guest can run many scenarios.

use crate::{lock, wait_for, Arch, Guest, DEADLINE};
use anyhow::{Context, Result};
use gpu_model::{Config, Model};
use nvgsp_vm::passthrough::guest_address as address;
use serde_json::{json, Value};
use std::fmt;
use std::path::Path;
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::Arc;

/// A modelled GPU in a guest.
#[derive(Clone)]
pub struct Gpu {
    /// The GPU model, through which a test injects faults and sees what the driver did.
    pub model: Arc<Model>,
    /// The configuration with which the model was started.
    pub config: Config,
    /// Its PCI address, such as `0000:01:00.0`.
    pub address: String,
    /// Its directory under `/sys/bus/pci/devices`.
    pub sysfs: String,
    id: String,
    slot: usize,
}

impl fmt::Display for Gpu {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} at {}", self.config.chip, self.address)
    }
}

fn new_id() -> String {
    static COUNT: AtomicU32 = AtomicU32::new(0);
    format!("card{}", COUNT.fetch_add(1, Ordering::Relaxed))
}

fn function(id: &str, slot: usize, number: u8, socket: &Path) -> Value {
    json!({
        "driver": "vfio-user-pci",
        "id": id,
        "bus": format!("slot{slot}"),
        "addr": format!("00.{number}"),
        "socket": { "type": "unix", "path": socket },
        // QEMU's default timeout of 5 s is too short on a busy host.
        "x-msg-timeout": DEADLINE.as_millis() as u64,
    })
}

impl Gpu {
    /// Starts a GPU model for `slot`. Returns the GPU, and the description of the QEMU device that
    /// connects to the model.
    pub(crate) fn start(
        mut config: Config,
        arch: Arch,
        slot: usize,
        scratch: &Path,
    ) -> Result<(Self, Value)> {
        config.platform.get_or_insert(arch.platform());
        if config.serial == 0 {
            config.serial = slot as u64;
        }
        let (id, address) = (new_id(), address(slot));
        let socket = scratch.join(&id);
        let mut device = function(&id, slot, 0, &socket);
        device["multifunction"] = config.audio.into();
        let gpu = Self {
            model: Arc::new(Model::start(config.clone(), &socket)?),
            config,
            sysfs: format!("/sys/bus/pci/devices/{address}"),
            address,
            id,
            slot,
        };
        Ok((gpu, device))
    }

    /// Returns the address of the GPU's PCI function `number`. With [`Config::audio`], function 1
    /// is the audio device.
    pub fn function_address(&self, number: u8) -> String {
        format!("{}{number}", self.address.trim_end_matches('0'))
    }

    /// Returns the description of the QEMU device for the GPU's audio function, if it has one.
    pub(crate) fn audio_device(&self) -> Option<Value> {
        let id = format!("{}-audio", self.id);
        let mut device = function(&id, self.slot, 1, self.model.audio_socket()?);
        // Without the multifunction bit, Linux puts a hot-plugged function in a separate IOMMU
        // group.
        device["multifunction"] = true.into();
        Some(device)
    }
}

/// The devices in a guest's PCIe slots.
pub(crate) struct Slots {
    /// For each slot, QEMU's id of the device in it.
    cards: Vec<Option<String>>,
    /// The current scenario's GPUs. Unplugged GPUs stay listed, so that their models' complaints
    /// still fail the scenario.
    pub(crate) gpus: Vec<Gpu>,
    /// The ids of the GPUs that have MSI-X. They are never unplugged, because QEMU would abort.
    fixed: Vec<String>,
    small_roms: bool,
}

impl Slots {
    pub(crate) fn new(count: usize, gpus: Vec<Gpu>) -> Self {
        let card = |slot| gpus.get(slot).map(|gpu: &Gpu| gpu.id.clone());
        let cards = (0..count).map(card).collect();
        let mut slots = Self {
            cards,
            gpus: Vec::new(),
            fixed: Vec::new(),
            small_roms: false,
        };
        gpus.into_iter().for_each(|gpu| slots.add(gpu));
        slots
    }

    fn add(&mut self, gpu: Gpu) {
        if gpu.config.has_msix() {
            self.fixed.push(gpu.id.clone());
        }
        self.gpus.push(gpu);
    }

    fn free(&self) -> Result<usize> {
        let slot = self.cards.iter().position(Option::is_none);
        slot.context("every slot of the guest is taken")
    }
}

impl Guest {
    /// Returns the configuration of a typical board with `chip`, to adjust and pass to
    /// [`Self::plug_with`].
    ///
    /// [`Config::msix`] is off. A GPU with MSI-X cannot be unplugged, so a scenario that turns it
    /// on must be the last to run in its guest.
    pub fn config(&self, chip: impl fmt::Display) -> Result<Config> {
        let chip = chip.to_string().parse()?;
        Ok(Config {
            small_rom: lock(&self.slots).small_roms,
            msix: false,
            ..Config::new(chip, self.parts.firmware_dir())
        })
    }

    /// Sets [`Config::small_rom`] in the configurations that [`Self::config`] returns from now on.
    pub(crate) fn use_small_roms(&self, small: bool) {
        lock(&self.slots).small_roms = small;
    }

    /// Hot-plugs a new GPU of that chip.
    pub fn plug(&self, chip: impl fmt::Display) -> Result<Gpu> {
        self.plug_with(self.config(chip)?)
    }

    /// Hot-plugs a new GPU that has `fault` from the start. The syntax is that of `FAULT=`.
    pub fn plug_faulty(&self, chip: impl fmt::Display, fault: &str) -> Result<Gpu> {
        let mut config = self.config(chip)?;
        config.faults.push(fault.parse()?);
        self.plug_with(config)
    }

    /// Hot-plugs a new GPU. If a driver is loaded, its probe may still be running on return.
    pub fn plug_with(&self, config: Config) -> Result<Gpu> {
        let slot = lock(&self.slots).free()?;
        let (gpu, device) = Gpu::start(config, self.parts.machine.arch, slot, self.scratch.path())?;
        lock(&self.slots).add(gpu.clone());
        // Add the audio function first. The guest scans the slot as soon as function 0 appears.
        if let Some(audio) = gpu.audio_device() {
            self.qmp("device_add", audio)?;
        }
        self.insert(slot, &gpu.id, device)?;
        Ok(gpu)
    }

    /// Hot-plugs one of QEMU's own PCI devices, and returns its address.
    pub fn plug_other(&self, driver: &str) -> Result<String> {
        let (slot, id) = (lock(&self.slots).free()?, new_id());
        let bus = format!("slot{slot}");
        let device = json!({ "driver": driver, "id": id, "bus": bus, "romfile": "" });
        self.insert(slot, &id, device)?;
        Ok(address(slot))
    }

    fn insert(&self, slot: usize, id: &str, device: Value) -> Result<()> {
        self.qmp("device_add", device)?;
        lock(&self.slots).cards[slot] = Some(id.into());
        // The device appears in sysfs before the kernel has assigned its BARs. The kernel holds one
        // lock for both steps, and a rescan waits for that lock.
        let rescan = format!("/sys/bus/pci/devices/{}/rescan", address(slot));
        self.wait_until(format!("[ -e {rescan} ] && echo 1 >{rescan}"))
    }

    /// Hot-unplugs a GPU in an orderly way, so its driver is unbound first. To simulate a surprise
    /// removal, inject the fault `off-bus` before this call.
    pub fn unplug(&self, gpu: &Gpu) -> Result<()> {
        self.eject(&gpu.id)
    }

    /// Returns the GPUs that the guest booted with, or that the current scenario has plugged in.
    pub fn gpus(&self) -> Vec<Gpu> {
        lock(&self.slots).gpus.clone()
    }

    /// Forgets the GPU models, so that their complaints can no longer fail the scenario.
    pub fn forget_gpus(&self) {
        lock(&self.slots).gpus.clear();
    }

    /// Hot-unplugs every device except the GPUs with MSI-X, which QEMU cannot unplug.
    pub fn unplug_all(&self) -> Result<()> {
        let slots = lock(&self.slots);
        let cards = slots.cards.iter().flatten().cloned();
        let cards: Vec<_> = cards.filter(|id| !slots.fixed.contains(id)).collect();
        drop(slots);
        cards.iter().try_for_each(|id| self.eject(id))
    }

    fn eject(&self, id: &str) -> Result<()> {
        let holds = |card: &Option<String>| card.as_deref() == Some(id);
        let slot = lock(&self.slots).cards.iter().position(holds);
        match slot.filter(|_| self.parts.machine.arch.is_arm64()) {
            // The arm64 guest has no ACPI, so `device_del` would press the slot's attention button,
            // and Linux would wait five seconds. Power the slot off from inside instead.
            Some(slot) => drop(self.sh(format!(
                "cd $(dirname $(grep -l {} /sys/bus/pci/slots/*/address)) && echo 0 >power",
                address(slot).trim_end_matches(".0")
            ))?),
            None => drop(self.qmp("device_del", json!({ "id": id }))?),
        }
        let present = || {
            let all = self.qmp("qom-list", json!({ "path": "/machine/peripheral" }))?;
            let mut all = all.as_array().into_iter().flatten();
            anyhow::Ok(all.any(|device| device["name"] == id))
        };
        wait_for(&format!("the guest to release {id}"), || Ok(!present()?))?;
        for card in &mut lock(&self.slots).cards {
            card.take_if(|card| card == id);
        }
        Ok(())
    }
}
