// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Event sets for binds and unbinds. A set finds them by comparing the GPUs that are bound to nvgsp
//! now with those at its previous poll.

use crate::abi::{SystemEvent, SYSTEM_EVENT_BIND, SYSTEM_EVENT_UNBIND};
use crate::presence;
use nvgsp::{Address, System, Watch, Watched};
use std::collections::{BTreeSet, VecDeque};

#[derive(Default)]
pub struct SystemEventSet {
    types: u64,
    /// The GPUs that were bound at the previous poll, each with its [`presence::binding_id`]. That
    /// number reveals a GPU that was unbound and bound again between two polls.
    held: BTreeSet<(Address, u64)>,
    waiting: VecDeque<SystemEvent>,
}

/// Computes a GPU's id from its PCI address, in the same way as NVIDIA's driver.
fn gpu_id(address: Address) -> u32 {
    let [domain, bus, slot, _] = address.parts();
    (domain << 16) | (bus << 8) | slot
}

impl SystemEventSet {
    fn poll(&mut self) {
        let gpus = System::new().bound_gpus();
        let binding_id = |gpu: &nvgsp::Gpu| Some((gpu.address(), presence::binding_id(gpu)?));
        let held: BTreeSet<_> = gpus.iter().filter_map(binding_id).collect();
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

    /// Adds event types to the set. Events that happened before this call are not reported.
    pub fn register(&mut self, types: u64) {
        self.poll();
        self.types |= types;
    }

    /// Removes and returns up to `most` of the oldest events, or `None` if there are no events.
    pub fn take(&mut self, most: usize) -> Option<Vec<SystemEvent>> {
        self.poll();
        let count = most.min(self.waiting.len());
        (count > 0).then(|| self.waiting.drain(..count).collect())
    }

    pub fn watches(&self) -> Vec<Watch> {
        let watch = |&(address, _): &_| System::new().gpu(address)?.watch(Watched::State).ok();
        self.held.iter().filter_map(watch).collect()
    }
}
