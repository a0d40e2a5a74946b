// SPDX-License-Identifier: GPL-2.0

//! What is kept for each GPU, by its PCI address, also while it is away with another driver.

use kernel::{prelude::*, sync::Arc};

use crate::{gsp::diag::history::History, settings::Settings, sys::pci::Function};

/// The domain, and the bus, slot and function.
type Address = (u32, u16);

kernel::sync::global_lock! {
    // SAFETY: `Registry::new` initialises it, before the driver is registered.
    unsafe(uninit) static ALL: Mutex<KVec<(Address, Slot)>> = KVec::new();
}

/// Keeps every slot until this is dropped.
pub(crate) struct Registry(());

impl Registry {
    /// # Safety
    ///
    /// This is called once, and before [`Slot::of`].
    pub(crate) unsafe fn new() -> Self {
        // SAFETY: By this function's contract.
        unsafe { ALL.init() };
        Self(())
    }
}

impl Drop for Registry {
    fn drop(&mut self) {
        *ALL.lock() = KVec::new();
    }
}

/// What belongs to one address.
#[derive(Clone)]
pub(crate) struct Slot {
    pub(crate) settings: Arc<Settings>,
    pub(crate) history: Arc<History>,
}

impl Slot {
    /// That of the function's address.
    pub(crate) fn of(pci: &Function) -> Result<Self> {
        let address = (pci.domain(), pci.bound().dev_id());
        let mut all = ALL.lock();
        if let Some((_, slot)) = all.iter().find(|(known, _)| *known == address) {
            return Ok(slot.clone());
        }
        let slot = Self {
            settings: Settings::new()?,
            history: History::new()?,
        };
        all.push((address, slot.clone()), GFP_KERNEL)?;
        Ok(slot)
    }
}
