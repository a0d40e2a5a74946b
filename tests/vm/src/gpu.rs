// SPDX-License-Identifier: GPL-2.0

//! GPUs in the guest's slots. Each is a new model, so one guest can serve many scenarios.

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
    /// The model, for faults and reports.
    pub model: Arc<Model>,
    /// What it models.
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
        // On a busy host the default of 5 s can pass.
        "x-msg-timeout": DEADLINE.as_millis() as u64,
    })
}

impl Gpu {
    /// Starts a model for a slot, and describes the device that attaches QEMU to it.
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

    /// The PCI address of one of the card's functions. With [`Config::audio`], 1 is the audio.
    pub fn function_address(&self, number: u8) -> String {
        format!("{}{number}", self.address.trim_end_matches('0'))
    }

    /// Describes the device that attaches QEMU to the audio function, if the card has one.
    pub(crate) fn audio_device(&self) -> Option<Value> {
        let id = format!("{}-audio", self.id);
        let mut device = function(&id, self.slot, 1, self.model.audio_socket()?);
        // Linux gives a hot-plugged function that lacks this bit an IOMMU group of its own.
        device["multifunction"] = true.into();
        Some(device)
    }
}

/// What a guest's slots hold.
pub(crate) struct Slots {
    /// QEMU's id for the card in each.
    cards: Vec<Option<String>>,
    /// The scenario's GPUs, unplugged ones too: their complaints still count.
    pub(crate) gpus: Vec<Gpu>,
    /// The cards with MSI-X, which QEMU would abort on unplugging.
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
    /// The configuration of a chip's typical board, to adjust and pass to [`Self::plug_with`].
    ///
    /// It is without [`Config::msix`]. A card that has MSI-X stays in its slot for good, so its
    /// scenario must be the guest's last.
    pub fn config(&self, chip: impl fmt::Display) -> Result<Config> {
        let chip = chip.to_string().parse()?;
        Ok(Config {
            small_rom: lock(&self.slots).small_roms,
            msix: false,
            ..Config::new(chip, self.parts.firmware_dir())
        })
    }

    /// Chooses [`Config::small_rom`] for the GPUs to come.
    pub(crate) fn use_small_roms(&self, small: bool) {
        lock(&self.slots).small_roms = small;
    }

    /// Hot-plugs a new GPU of that chip.
    pub fn plug(&self, chip: impl fmt::Display) -> Result<Gpu> {
        self.plug_with(self.config(chip)?)
    }

    /// Hot-plugs a new GPU of that chip with a fault from the start, written as for `FAULT=`.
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
        // The guest sees a card once it has function 0, and ejects all functions together.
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
        // The device appears before it has its BARs. A rescan waits for the lock under which the
        // kernel does both.
        let rescan = format!("/sys/bus/pci/devices/{}/rescan", address(slot));
        self.wait_until(format!("[ -e {rescan} ] && echo 1 >{rescan}"))
    }

    /// Hot-unplugs a GPU, with the guest's consent. For a surprise, inject `off-bus` first.
    pub fn unplug(&self, gpu: &Gpu) -> Result<()> {
        self.eject(&gpu.id)
    }

    /// The GPUs that the guest booted with, or that the scenario has plugged.
    pub fn gpus(&self) -> Vec<Gpu> {
        lock(&self.slots).gpus.clone()
    }

    /// Lets go of the models. Their complaints no longer count.
    pub fn forget_gpus(&self) {
        lock(&self.slots).gpus.clear();
    }

    /// Hot-unplugs every card that QEMU can let go of.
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
            // Without ACPI, QEMU would press the slot's button, and Linux then waits five seconds.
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
