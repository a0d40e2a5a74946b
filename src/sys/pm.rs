// SPDX-License-Identifier: GPL-2.0

//! Power management: keeping the function awake, and making way for the system's sleep.

use kernel::{error::to_result, prelude::*, sync::Arc};

use super::{helpers, pci::Function};

/// Returns whether the freezer is waiting for the current task to return to user space.
pub(crate) fn current_is_freezing() -> bool {
    // SAFETY: It has no preconditions.
    unsafe { helpers::nvgsp_current_is_freezing() }
}

/// A count on the function's usage. Once the last is dropped, the function may be suspended.
pub(crate) struct RuntimePmRef(Arc<Function>);

impl RuntimePmRef {
    /// Resumes the function if it is suspended, which calls back into the driver.
    pub(crate) fn resume_and_get(pci: &Arc<Function>) -> Result<Self> {
        // SAFETY: `pci` holds the device.
        to_result(unsafe { helpers::nvgsp_pm_resume_and_get(pci.raw_device()) })?;
        Ok(Self(pci.clone()))
    }

    /// Leaves a suspended function as it is.
    pub(crate) fn get_noresume(pci: &Arc<Function>) -> Self {
        // SAFETY: `pci` holds the device.
        unsafe { helpers::nvgsp_pm_get_noresume(pci.raw_device()) };
        Self(pci.clone())
    }
}

impl Drop for RuntimePmRef {
    fn drop(&mut self) {
        // SAFETY: We hold the device, and a count on it.
        unsafe { helpers::nvgsp_pm_put(self.0.raw_device()) };
    }
}
