// SPDX-License-Identifier: GPL-2.0

//! Keeps each GPU's settings and history by PCI address, so that they survive while the GPU is
//! unbound or bound to another driver.

use kernel::{prelude::*, sync::Arc};

use crate::{gsp::diag::history::History, settings::Settings, sys::pci::Function};

/// A PCI address: the domain, and the bus, device and function numbers packed into 16 bits.
type Address = (u32, u16);

kernel::sync::global_lock! {
    // SAFETY: `Registry::new` initialises it, before the driver is registered.
    unsafe(uninit) static ALL: Mutex<KVec<(Address, Slot)>> = KVec::new();
}

/// Owns the global list of slots. Dropping it frees every slot.
pub(crate) struct Registry(());

impl Registry {
    /// Initialises the global list of slots.
    ///
    /// # Safety
    ///
    /// Must be called only once, and before [`Slot::of`].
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

/// The settings and the history that are kept for one PCI address.
#[derive(Clone)]
pub(crate) struct Slot {
    pub(crate) settings: Arc<Settings>,
    pub(crate) history: Arc<History>,
}

impl Slot {
    /// Returns the slot for the address of `pci`, and creates it on first use.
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
