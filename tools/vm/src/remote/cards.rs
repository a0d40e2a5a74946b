// SPDX-License-Identifier: GPL-2.0

//! The host's GPUs that a run has to itself.

use crate::{interrupt, vfio::VfioBinding};
use anyhow::Result;
use nvgsp::{Address, Gpu, System};
use nvgsp_host::chips::{self, Family};
use nvgsp_host::function::{Function, VFIO};
use nvgsp_host::{faults, kernel::Linux, kmsg, preflight};
use std::collections::{BTreeMap, BTreeSet};
use std::{fs::File, thread, time::Duration};

pub const GB20X_WARNING: &str =
    "vfio-pci resets it, which is reported to lock up some hosts with an RTX 5090";

pub fn is_gb20x(gpu: &Gpu) -> bool {
    let chip = gpu.read_hex("device").and_then(chips::by_device);
    chip.is_some_and(|chip| chip.family == Family::Gb20x)
}

/// The RAM of a guest for that many GPUs, all of which the host has to lock.
pub fn memory_mib(gpus: usize) -> u64 {
    if gpus > 1 {
        512
    } else {
        384
    }
}

pub struct Cards {
    /// Each GPU that was chosen, and why it cannot be had.
    pub(super) chosen: BTreeMap<Address, Option<String>>,
    bindings: Vec<(Address, VfioBinding)>,
    locks: Vec<File>,
    /// The host's log from before the first card was touched.
    pub(super) log: Option<kmsg::Reader>,
}

fn take_turn(system: &System, gpu: Address) -> Result<File> {
    let mut told = false;
    loop {
        if let Some(lock) = preflight::try_lock(system, gpu)? {
            return Ok(lock);
        }
        if !std::mem::replace(&mut told, true) {
            eprintln!("gspctl: waiting for another run that has {gpu}");
        }
        interrupt::check()?;
        thread::sleep(Duration::from_millis(50));
    }
}

impl Cards {
    /// GPUs that are ready for a guest as they are.
    pub fn ready(system: &System, gpus: &[Address]) -> Self {
        Self {
            chosen: gpus.iter().map(|&gpu| (gpu, None)).collect(),
            bindings: Vec::new(),
            locks: Vec::new(),
            log: kmsg::Reader::from_now(system).ok(),
        }
    }

    /// Takes the `named` GPUs from whichever driver has them and, with `idle`, those that wait on
    /// vfio-pci. The QEMU that is to open them runs as `user`.
    pub fn take(system: &System, named: &[Address], idle: bool, user: u32) -> Result<Self> {
        let mut cards = Self::ready(system, &[]);
        let may_be_idle =
            |gpu: &Gpu| idle && gpu.driver().as_deref() == Some(VFIO) && !chips::predates_gsp(gpu);
        let named = BTreeSet::from_iter(named);
        let mut gpus = system.gpus();
        gpus.retain(|gpu| named.contains(&gpu.address()) || may_be_idle(gpu));
        let memory_mib = memory_mib(gpus.len());
        // In the order of their addresses, so that two runs cannot wait for each other.
        for gpu in gpus {
            let (address, is_named) = (gpu.address(), named.contains(&gpu.address()));
            let (lock, function) = (
                take_turn(system, address)?,
                Function::new(system, &Linux, address),
            );
            if !is_named && !preflight::is_idle(function) {
                continue;
            }
            if is_gb20x(&gpu) && !is_named {
                eprintln!("gspctl: {address} is left out unless --gpu names it: {GB20X_WARNING}");
                continue;
            } else if is_gb20x(&gpu) {
                eprintln!("gspctl: warning: {address} is a GB20x: {GB20X_WARNING}");
            }
            let binding = match faults::is_dead(function) {
                true => Err(anyhow::anyhow!(
                    "its configuration space is dead, so it needs a power cycle"
                )),
                false => VfioBinding::begin(address, memory_mib, Some((user, &lock))),
            };
            let refusal = binding
                .as_ref()
                .err()
                .map(|error| format!("{error:#}").replace("\n- ", " "));
            cards.chosen.insert(address, refusal);
            cards
                .bindings
                .extend(binding.map(|binding| (address, binding)));
            cards.locks.push(lock);
        }
        interrupt::check().map(|()| cards)
    }

    pub fn is_empty(&self) -> bool {
        self.chosen.is_empty()
    }

    /// Those that a guest can have.
    pub(super) fn held(&self) -> Vec<Address> {
        let held = self.chosen.iter().filter(|(_, refusal)| refusal.is_none());
        held.map(|(&gpu, _)| gpu).collect()
    }

    /// Returns each card to its driver, and says of any why it did not go.
    pub(super) fn give_back(&mut self) -> Vec<(Address, String)> {
        let end =
            |(gpu, binding): (_, VfioBinding)| Some((gpu, format!("{:#}", binding.end().err()?)));
        let errors = self.bindings.drain(..).rev().filter_map(end).collect();
        self.locks.clear();
        errors
    }
}

impl Drop for Cards {
    fn drop(&mut self) {
        for (_, error) in self.give_back() {
            eprintln!("gspctl: {error}");
        }
    }
}
