// SPDX-License-Identifier: GPL-2.0

//! Resets a PCI function by one chosen method, and restores its configuration.

use kernel::{
    bindings,
    error::to_result,
    prelude::*,
    time::{delay::fsleep, Delta},
};

use super::{helpers, DeviceLocked, Function};

/// How many times to try the bridge's locks, with `BRIDGE_PAUSE` between tries.
const BRIDGE_TRIES: u32 = 20;
const BRIDGE_PAUSE: Delta = Delta::from_millis(5);

/// A way in which the kernel resets a function. Each value is an index of `pci_reset_fn_methods`.
#[derive(Clone, Copy, PartialEq, Eq)]
#[repr(u8)]
pub(crate) enum ResetMethod {
    DeviceSpecific = 1,
    Acpi,
    Flr,
    AfFlr,
    Pm,
    Bus,
    CxlBus,
}

impl ResetMethod {
    fn from_index(index: u8) -> Option<Self> {
        use ResetMethod::*;
        [DeviceSpecific, Acpi, Flr, AfFlr, Pm, Bus, CxlBus]
            .into_iter()
            .find(|&method| method as u8 == index)
    }

    /// Returns the method's name in the device's `reset_method` file.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::DeviceSpecific => "device_specific",
            Self::Acpi => "acpi",
            Self::Flr => "flr",
            Self::AfFlr => "af_flr",
            Self::Pm => "pm",
            Self::Bus => "bus",
            Self::CxlBus => "cxl_bus",
        }
    }
}

/// Holds the locks of a function's upstream bridge, as `pci_reset_function()` does.
///
/// # Invariants
///
/// `bridge` was locked by `pci_dev_trylock()`. It is a parent of `_function`, and so outlives it.
struct BridgeGuard<'a> {
    bridge: *mut bindings::pci_dev,
    _function: &'a Function,
}

impl<'a> BridgeGuard<'a> {
    /// Locks the bridge above `function`. Fails with `EDEADLK` if it stays locked for a short time.
    ///
    /// The PCI core takes these locks before the function's device lock, which the caller already
    /// holds. Blocking could deadlock, because the bridge's holder may be waiting for the device
    /// lock.
    fn lock(function: &'a Function) -> Result<Self> {
        // SAFETY: The device is bound.
        let bridge = unsafe { helpers::nvgsp_pci_upstream_bridge(function.raw()) };
        if bridge.is_null() {
            return Err(ENOTTY);
        }
        for _ in 0..BRIDGE_TRIES {
            // SAFETY: A bridge is removed only after the devices below it.
            if unsafe { bindings::pci_dev_trylock(bridge) } != 0 {
                // INVARIANT: The bridge has just been locked.
                return Ok(Self {
                    bridge,
                    _function: function,
                });
            }
            fsleep(BRIDGE_PAUSE);
        }
        Err(EDEADLK)
    }
}

impl Drop for BridgeGuard<'_> {
    fn drop(&mut self) {
        // SAFETY: By the invariant the bridge is alive, and this task has locked it.
        unsafe { bindings::pci_dev_unlock(self.bridge) };
    }
}

impl Function {
    /// Returns the reset methods that the host allows for the function, in the host's order.
    pub(crate) fn reset_methods(&self) -> impl Iterator<Item = ResetMethod> + Clone {
        let mut indices = [0; bindings::PCI_NUM_RESET_METHODS as usize];
        for (position, index) in (0..).zip(&mut indices) {
            // SAFETY: The device is bound, and the helper checks the position.
            *index = unsafe { helpers::nvgsp_pci_reset_method(self.raw(), position) };
        }
        indices.into_iter().map_while(ResetMethod::from_index)
    }

    /// Returns whether the host allows a reset of the function's bus.
    pub(crate) fn allows_bus_reset(&self) -> bool {
        self.reset_methods()
            .any(|method| method == ResetMethod::Bus)
    }

    /// Resets the function by `method`, and restores its configuration with bus mastering off.
    ///
    /// Unlike `pci_reset_function_locked()`, this does not call back into the driver, and restores
    /// nothing to a function that has not come back.
    ///
    /// # Errors
    ///
    /// - `EDEADLK` if another task holds the bridge that `method` needs. Nothing was reset, and the
    ///   caller should release the device lock before trying again.
    /// - `ENODEV` if the function does not answer, before the reset or after it.
    /// - Any error of the PCI core. The function may have been reset nevertheless.
    pub(crate) fn reset(&self, method: ResetMethod, locked: &DeviceLocked<'_>) -> Result {
        locked.check_is_for(self)?;
        self.stop_dma();
        let command = self.config16(bindings::PCI_COMMAND);
        if command == u16::MAX {
            return Err(ENODEV);
        }
        let _bridge = matches!(method, ResetMethod::Bus | ResetMethod::CxlBus)
            .then(|| BridgeGuard::lock(self))
            .transpose()?;
        // SAFETY: The device is bound, and `locked` shows that its lock is held.
        to_result(unsafe {
            // Block user space's access to configuration space, unless it is already blocked.
            let blocked = bindings::pci_cfg_access_trylock(self.raw());
            // A device that has lost power has lost its BARs, so keep the state that was saved
            // earlier.
            if u32::from(command) & bindings::PCI_COMMAND_MEMORY != 0 {
                bindings::pci_save_state(self.raw());
            }
            let mut status = match method {
                ResetMethod::Flr => bindings::pcie_reset_flr(self.raw(), false),
                _ => helpers::nvgsp_pci_reset_by(self.raw(), method as u8),
            };
            // Skip the restore for an absent device, where hundreds of timeouts could stall the
            // host.
            if self.is_present() {
                bindings::pci_restore_state(self.raw());
                bindings::pci_clear_master(self.raw());
            } else {
                status = ENODEV.to_errno();
            }
            if blocked {
                bindings::pci_cfg_access_unlock(self.raw());
            }
            status
        })
    }

    /// Restores the configuration after the PCI core has reset the bus, with bus mastering off.
    pub(crate) fn restore(&self, locked: &DeviceLocked<'_>) -> Result {
        locked.check_is_for(self)?;
        if self.config16(bindings::PCI_COMMAND) == u16::MAX {
            return Err(ENODEV);
        }
        // SAFETY: The device is bound, and `locked` shows that its lock is held.
        unsafe { bindings::pci_restore_state(self.raw()) };
        self.stop_dma();
        Ok(())
    }
}
