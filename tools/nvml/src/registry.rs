// SPDX-License-Identifier: GPL-2.0 OR MIT

//! The library's global state: the number of `nvmlInit()` calls, and the GPUs seen so far.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::known_gpu::{GpuRef, KnownGpu};
use crate::lock;
use crate::presence::{self, Presence};
use nvgsp::System;
use std::sync::Mutex;

struct Registry {
    /// The number of `nvmlInit()` calls without a matching shutdown, or `None` before the first.
    inits: Option<usize>,
    seen: Vec<GpuRef>,
    /// The GPUs in the order of their NVML index. The list only grows until the last
    /// `nvmlShutdown()`.
    numbered: Vec<GpuRef>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    inits: None,
    seen: Vec::new(),
    numbered: Vec::new(),
});

impl Registry {
    /// Gives an index to the GPU at an address, unless it has one. The GPU is bound to nvgsp or
    /// lost.
    fn add(&mut self, sysfs: nvgsp::Gpu, found: Presence) {
        let mut here = self.seen.clone();
        here.retain(|known| known.sysfs.address() == sysfs.address());
        let matches = |known: &GpuRef| match found {
            Presence::Bound(_, uuid) => known.recognize(uuid),
            _ => !known.is_replaced(),
        };
        // Test every entry at this address, so that the entries of earlier GPUs are marked as
        // replaced.
        here.retain(matches);
        let known = here.pop().unwrap_or_else(|| {
            let known = KnownGpu::create(sysfs);
            matches(&known);
            self.seen.push(known);
            known
        });
        if !self
            .numbered
            .iter()
            .any(|old| old.handle() == known.handle())
        {
            self.numbered.push(known);
        }
    }
}

/// Gives an index to each GPU that has appeared since the last scan, and returns all GPUs that have
/// an index.
///
/// A GPU that another driver has gets no index. Its name and UUID cannot be read, and monitoring
/// programs fail without them.
pub fn scan() -> Vec<GpuRef> {
    let gpus = System::new().gpus();
    // Look at every GPU before waiting for any, so that their grace periods run concurrently.
    let polled: Vec<_> = gpus.iter().map(presence::poll).collect();
    let counted = |(gpu, polled): (nvgsp::Gpu, Result<_>)| {
        let found = match polled.ok()? {
            Presence::Pending => presence::settle(&gpu).ok()?,
            found => found,
        };
        let counts = match found {
            Presence::Bound(..) => true,
            Presence::Lost => presence::is_expected(&gpu),
            Presence::OtherDriver | Presence::Pending => false,
        };
        counts.then_some((gpu, found))
    };
    let found: Vec<_> = gpus.into_iter().zip(polled).filter_map(counted).collect();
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
pub fn numbered() -> Vec<GpuRef> {
    lock(&REGISTRY).numbered.clone()
}

pub fn by_handle(handle: Handle) -> Result<GpuRef> {
    let registry = lock(&REGISTRY);
    let entry = registry.seen.iter().find(|entry| entry.handle() == handle);
    entry.copied().ok_or(Error::InvalidArgument)
}
