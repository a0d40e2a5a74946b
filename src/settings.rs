// SPDX-License-Identifier: GPL-2.0

//! The administrator's settings for each GPU. The module parameters supply the defaults.

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
    time::Delta,
};

use crate::sys::params;

/// The highest fwctl scope, `FWCTL_RPC_DEBUG_WRITE_FULL`.
const MAX_SCOPE: u32 = 3;
/// The upper limit on the command timeout. It keeps waits that cannot be killed well below the
/// kernel's hung task timeout.
const MAX_TIMEOUT_MS: u32 = 60_000;

/// Validates the module parameters, and logs an error if one is out of range.
pub(crate) fn check_parameters() -> Result {
    let scope = params::max_scope();
    if scope > MAX_SCOPE {
        pr_err!(
            "max_scope is {}, and must be from 0 to {}\n",
            scope,
            MAX_SCOPE
        );
        return Err(EINVAL);
    }
    let timeout_ms = params::rpc_timeout_ms();
    if !is_valid_timeout(timeout_ms) {
        pr_err!(
            "rpc_timeout_ms is {}, and must be from 1 to {}\n",
            timeout_ms,
            MAX_TIMEOUT_MS
        );
        return Err(EINVAL);
    }
    Ok(())
}

fn is_valid_timeout(ms: u32) -> bool {
    (1..=MAX_TIMEOUT_MS).contains(&ms)
}

/// The settings of one GPU.
pub(crate) struct Settings {
    max_scope: Atomic<u32>,
    rpc_timeout_ms: Atomic<u32>,
    auto_recover: Atomic<bool>,
}

impl Settings {
    /// Creates settings with the values of the module parameters.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let defaults = Self {
            max_scope: Atomic::new(params::max_scope()),
            rpc_timeout_ms: Atomic::new(params::rpc_timeout_ms()),
            auto_recover: Atomic::new(params::auto_recover()),
        };
        Ok(Arc::new(defaults, GFP_KERNEL)?)
    }

    /// Returns the highest fwctl scope that user space may use.
    pub(crate) fn max_scope(&self) -> u32 {
        self.max_scope.load(Relaxed)
    }

    /// Sets the highest fwctl scope. Fails with `EPERM` above the module parameter `max_scope`.
    pub(crate) fn set_max_scope(&self, scope: u32) -> Result {
        if scope > MAX_SCOPE {
            return Err(EINVAL);
        }
        if scope > params::max_scope() {
            return Err(EPERM);
        }
        self.max_scope.store(scope, Relaxed);
        Ok(())
    }

    /// Returns how long the firmware may take to answer a command.
    pub(crate) fn rpc_timeout(&self) -> Delta {
        Delta::from_millis(self.rpc_timeout_ms.load(Relaxed).into())
    }

    pub(crate) fn set_rpc_timeout_ms(&self, ms: u32) -> Result {
        if !is_valid_timeout(ms) {
            return Err(EINVAL);
        }
        self.rpc_timeout_ms.store(ms, Relaxed);
        Ok(())
    }

    /// Returns whether the driver automatically resets the GPU and restarts a failed firmware.
    pub(crate) fn auto_recover(&self) -> bool {
        self.auto_recover.load(Relaxed)
    }

    pub(crate) fn set_auto_recover(&self, enabled: bool) {
        self.auto_recover.store(enabled, Relaxed);
    }
}
