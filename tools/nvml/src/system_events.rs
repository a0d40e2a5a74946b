// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Sets of system events. Each remembers which GPUs nvgsp held when it last looked.

use crate::abi::{SystemEvent, SYSTEM_EVENT_BIND, SYSTEM_EVENT_UNBIND};
use crate::whereabouts;
use nvgsp::{Address, System, Watch, Watched};
use std::collections::{BTreeSet, VecDeque};

#[derive(Default)]
pub struct SystemEventSet {
    types: u64,
    /// With each, its [`whereabouts::binding`], which shows a GPU that has been away meanwhile.
    held: BTreeSet<(Address, u64)>,
    waiting: VecDeque<SystemEvent>,
}

/// NVIDIA's driver makes a GPU's id from its address in this way.
fn gpu_id(address: Address) -> u32 {
    let [domain, bus, slot, _] = address.parts();
    (domain << 16) | (bus << 8) | slot
}

impl SystemEventSet {
    fn look(&mut self) {
        let gpus = System::new().bound_gpus();
        let binding = |gpu: &nvgsp::Gpu| Some((gpu.address(), whereabouts::binding(gpu)?));
        let held: BTreeSet<_> = gpus.iter().filter_map(binding).collect();
        for (event_type, changed) in [
            (SYSTEM_EVENT_UNBIND, &self.held - &held),
            (SYSTEM_EVENT_BIND, &held - &self.held),
        ] {
            if self.types & event_type != 0 {
                let event = |(address, _)| SystemEvent {
                    event_type,
                    gpu_id: gpu_id(address),
                };
                self.waiting.extend(changed.into_iter().map(event));
            }
        }
        self.held = held;
    }

    /// Makes all events of these types up to now the past.
    pub fn register(&mut self, types: u64) {
        self.look();
        self.types |= types;
    }

    /// The oldest events, `most` of them at most, if there are any.
    pub fn take(&mut self, most: usize) -> Option<Vec<SystemEvent>> {
        self.look();
        let count = most.min(self.waiting.len());
        (count > 0).then(|| self.waiting.drain(..count).collect())
    }

    pub fn watches(&self) -> Vec<Watch> {
        let watch = |&(address, _): &_| System::new().gpu(address)?.watch(Watched::State).ok();
        self.held.iter().filter_map(watch).collect()
    }
}
