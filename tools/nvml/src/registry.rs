// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What lasts between calls: the count of `nvmlInit()`s, and the GPUs that have been seen.

use crate::abi::Handle;
use crate::card::{Card, KnownGpu};
use crate::error::{Error, Result};
use crate::lock;
use crate::whereabouts::{self, Whereabouts};
use nvgsp::System;
use std::sync::Mutex;

struct Registry {
    /// Those not yet shut down. `None` before the first.
    inits: Option<usize>,
    seen: Vec<Card>,
    /// By index. Until the last `nvmlShutdown()` it only grows.
    numbered: Vec<Card>,
}

static REGISTRY: Mutex<Registry> = Mutex::new(Registry {
    inits: None,
    seen: Vec::new(),
    numbered: Vec::new(),
});

impl Registry {
    /// Numbers the board that nvgsp holds at an address, or that it has lost there.
    fn add(&mut self, sysfs: nvgsp::Gpu, found: Whereabouts) {
        let mut here = self.seen.clone();
        here.retain(|card| card.sysfs.address() == sysfs.address());
        let is_it = |card: &Card| match found {
            Whereabouts::Held(_, uuid) => card.recognize(uuid),
            _ => !card.is_replaced(),
        };
        // Each is asked, so that the others learn that they have been replaced.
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

/// Numbers the GPUs that have come since the last time, and returns all that have a number.
///
/// One that is lent gets none: it has no name or UUID to give, and monitors fail without those.
pub fn scan() -> Vec<Card> {
    let gpus = System::new().gpus();
    // All are looked at before any is waited for, so that their doubts end together.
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

/// The reference lets a caller shut down more often than it has initialized.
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

/// The GPUs by index.
pub fn numbered() -> Vec<Card> {
    lock(&REGISTRY).numbered.clone()
}

pub fn by_handle(handle: Handle) -> Result<Card> {
    let registry = lock(&REGISTRY);
    let entry = registry.seen.iter().find(|entry| entry.handle() == handle);
    entry.copied().ok_or(Error::InvalidArgument)
}
