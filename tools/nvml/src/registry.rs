// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The library's global state: the number of `nvmlInit()` calls, and the GPUs seen so far.

use crate::abi::Handle;
use crate::card::{Card, KnownGpu};
use crate::error::{Error, Result};
use crate::lock;
use crate::whereabouts::{self, Whereabouts};
use nvgsp::System;
use std::sync::Mutex;

struct Registry {
    /// The number of `nvmlInit()` calls without a matching shutdown, or `None` before the first.
    inits: Option<usize>,
    seen: Vec<Card>,
    /// The GPUs in the order of their NVML index. The list only grows until the last
    /// `nvmlShutdown()`.
    numbered: Vec<Card>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    inits: None,
    seen: Vec::new(),
    numbered: Vec::new(),
});

impl Registry {
    /// Gives an index to the GPU at an address, unless it has one. The GPU is bound to nvgsp or
    /// lost.
    fn add(&mut self, sysfs: nvgsp::Gpu, found: Whereabouts) {
        let mut here = self.seen.clone();
        here.retain(|card| card.sysfs.address() == sysfs.address());
        let is_it = |card: &Card| match found {
            Whereabouts::Held(_, uuid) => card.recognize(uuid),
            _ => !card.is_replaced(),
        };
        // Test every entry at this address, so that the entries of earlier GPUs are marked as
        // replaced.
        here.retain(is_it);
        let card = here.pop().unwrap_or_else(|| {
            let card = KnownGpu::create(sysfs);
            is_it(&card);
            self.seen.push(card);
            card
        });
        if !self
            .numbered
            .iter()
            .any(|old| old.handle() == card.handle())
        {
            self.numbered.push(card);
        }
    }
}

/// Gives an index to each GPU that has appeared since the last scan, and returns all GPUs that have
/// an index.
///
/// A GPU that another driver has gets no index. Its name and UUID cannot be read, and monitoring
/// programs fail without them.
pub fn scan() -> Vec<Card> {
    let gpus = System::new().gpus();
    // Look at every GPU before waiting for any, so that their grace periods run concurrently.
    let glances: Vec<_> = gpus.iter().map(whereabouts::glance).collect();
    let counted = |(gpu, glance): (nvgsp::Gpu, Result<_>)| {
        let found = match glance.ok()? {
            Whereabouts::InDoubt => whereabouts::settle(&gpu).ok()?,
            found => found,
        };
        let counts = match found {
            Whereabouts::Held(..) => true,
            Whereabouts::Lost => whereabouts::is_expected(&gpu),
            Whereabouts::Lent | Whereabouts::InDoubt => false,
        };
        counts.then_some((gpu, found))
    };
    let found: Vec<_> = gpus.into_iter().zip(glances).filter_map(counted).collect();
    let mut registry = lock(&REGISTRY);
    if registry.inits > Some(0) {
        for (gpu, found) in found {
            registry.add(gpu, found);
        }
    }
    registry.numbered.clone()
}

pub fn init() -> Result<()> {
    if !System::new().driver_loaded() {
        return Err(Error::DriverNotLoaded);
    }
    *lock(&REGISTRY).inits.get_or_insert(0) += 1;
    scan();
    Ok(())
}

/// Undoes one `nvmlInit()`. NVML's API reference allows more shutdowns than initializations.
pub fn shutdown() -> Result<()> {
    let mut registry = lock(&REGISTRY);
    let left = registry
        .inits
        .ok_or(Error::Uninitialized)?
        .saturating_sub(1);
    registry.inits = Some(left);
    if left == 0 {
        registry.numbered.clear();
    }
    Ok(())
}

pub fn require_init() -> Result<()> {
    match lock(&REGISTRY).inits {
        None | Some(0) => Err(Error::Uninitialized),
        _ => Ok(()),
    }
}

/// Returns the GPUs in the order of their NVML index.
pub fn numbered() -> Vec<Card> {
    lock(&REGISTRY).numbered.clone()
}

pub fn by_handle(handle: Handle) -> Result<Card> {
    let registry = lock(&REGISTRY);
    let entry = registry.seen.iter().find(|entry| entry.handle() == handle);
    entry.copied().ok_or(Error::InvalidArgument)
}
