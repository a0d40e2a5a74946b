// SPDX-License-Identifier: GPL-2.0

//! Power management: prevents runtime suspend of the function, and detects a pending system sleep.

use kernel::{error::to_result, prelude::*, sync::Arc};

use super::{helpers, pci::Function};

/// Returns whether the freezer is waiting for the current task to return to user space.
pub(crate) fn current_is_freezing() -> bool {
    // SAFETY: This function has no preconditions.
    unsafe { helpers::nvgsp_current_is_freezing() }
}

/// A runtime PM reference. The function cannot be runtime-suspended while any reference exists.
pub(crate) struct RuntimePmRef(Arc<Function>);

impl RuntimePmRef {
    /// Takes a reference, and resumes the function if it is suspended. A resume calls back into the
    /// driver.
    pub(crate) fn resume_and_get(pci: &Arc<Function>) -> Result<Self> {
        // SAFETY: `pci` keeps the device alive.
        to_result(unsafe { helpers::nvgsp_pm_resume_and_get(pci.raw_device()) })?;
        Ok(Self(pci.clone()))
    }

    /// Takes a reference without resuming a suspended function.
    pub(crate) fn get_noresume(pci: &Arc<Function>) -> Self {
        // SAFETY: `pci` keeps the device alive.
        unsafe { helpers::nvgsp_pm_get_noresume(pci.raw_device()) };
        Self(pci.clone())
    }
}

impl Drop for RuntimePmRef {
    fn drop(&mut self) {
        // SAFETY: `self` keeps the device alive, and owns the runtime PM reference that is dropped.
        unsafe { helpers::nvgsp_pm_put(self.0.raw_device()) };
    }
}
