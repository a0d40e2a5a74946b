// SPDX-License-Identifier: GPL-2.0

//! The GPUs that a run of the helper VM has taken from the host, for its exclusive use.

use crate::{interrupt, vfio::VfioBinding};
use anyhow::Result;
use nvgsp::{Address, Gpu, System};
use nvgsp_host::chips::{self, Family};
use nvgsp_host::function::Function;
use nvgsp_host::{faults, kernel::Linux, kmsg, unsupported};
use std::collections::BTreeMap;
use std::fs::File;

pub const GB20X_WARNING: &str =
    "vfio-pci resets it, which is reported to lock up some hosts with an RTX 5090";

pub fn is_gb20x(gpu: &Gpu) -> bool {
    let chip = gpu.read_hex("device").and_then(chips::by_device);
    chip.is_some_and(|chip| chip.family == Family::Gb20x)
}

/// Returns the size of the helper VM's RAM for that many GPUs. The host has to lock all of it.
pub fn memory_mib(gpus: usize) -> u64 {
    if gpus > 1 {
        512
    } else {
        384
    }
}

pub struct Cards {
    /// Each selected GPU, with the reason if it could not be taken.
    pub(super) chosen: BTreeMap<Address, Option<String>>,
    bindings: Vec<(Address, VfioBinding)>,
    /// The host's kernel log, from just before the first GPU was touched.
    pub(super) log: Option<kmsg::Reader>,
}

impl Cards {
    /// Wraps GPUs that need no moving, because a VM can already use them.
    pub fn ready(system: &System, gpus: &[Address]) -> Self {
        let refusal = |gpu| Some(unsupported::by_id(&system.gpu(gpu)?)?.message);
        Self {
            chosen: gpus.iter().map(|&gpu| (gpu, refusal(gpu))).collect(),
            bindings: Vec::new(),
            log: kmsg::Reader::from_now(system).ok(),
        }
    }

    /// Takes the `gpus` from whichever driver has them. Each comes with its lock. The QEMU that is
    /// to open them runs as `user`.
    pub(super) fn take(
        system: &System,
        gpus: &[(Address, &File)],
        companions: &[Address],
        user: u32,
    ) -> Result<Self> {
        let mut cards = Self::ready(system, &[]);
        let memory_mib = memory_mib(gpus.len());
        let together = [companions, &Vec::from_iter(gpus.iter().map(|gpu| gpu.0))].concat();
        for &(address, lock) in gpus {
            let function = Function::new(system, &Linux, address);
            if system.gpu(address).is_some_and(|gpu| is_gb20x(&gpu)) {
                eprintln!("gspctl: warning: {address} is a GB20x: {GB20X_WARNING}");
            }
            let binding = match faults::is_dead(function) {
                true => Err(anyhow::anyhow!(
                    "its configuration space is dead, so it needs a power cycle"
                )),
                false => VfioBinding::begin(address, memory_mib, Some((user, lock)), &together),
            };
            let refusal = binding
                .as_ref()
                .err()
                .map(|error| format!("{error:#}").replace("\n- ", " "));
            cards.chosen.insert(address, refusal);
            cards
                .bindings
                .extend(binding.map(|binding| (address, binding)));
        }
        interrupt::check().map(|()| cards)
    }

    /// Returns the GPUs that were taken successfully.
    pub(super) fn held(&self) -> Vec<Address> {
        let held = self.chosen.iter().filter(|(_, refusal)| refusal.is_none());
        held.map(|(&gpu, _)| gpu).collect()
    }

    /// Gives each GPU's card back to its drivers, and returns the errors.
    pub(super) fn give_back(&mut self) -> Vec<(Address, String)> {
        let end =
            |(gpu, binding): (_, VfioBinding)| Some((gpu, format!("{:#}", binding.end().err()?)));
        self.bindings.drain(..).rev().filter_map(end).collect()
    }
}

impl Drop for Cards {
    fn drop(&mut self) {
        for (_, error) in self.give_back() {
            eprintln!("gspctl: {error}");
        }
    }
}
