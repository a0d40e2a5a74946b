// SPDX-License-Identifier: GPL-2.0

//! What the administrator has chosen for each GPU. The module's parameters are the defaults.

use kernel::{
    prelude::*,
    sync::{
        atomic::{Atomic, Relaxed},
        Arc,
    },
    time::Delta,
};

use crate::sys::params;

/// `FWCTL_RPC_DEBUG_WRITE_FULL`.
const MAX_SCOPE: u32 = 3;
/// Keeps a wait that cannot be killed well short of the kernel's report of a hung task.
const MAX_TIMEOUT_MS: u32 = 60_000;

/// Checks the module's parameters.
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
    /// The defaults.
    pub(crate) fn new() -> Result<Arc<Self>> {
        let defaults = Self {
            max_scope: Atomic::new(params::max_scope()),
            rpc_timeout_ms: Atomic::new(params::rpc_timeout_ms()),
            auto_recover: Atomic::new(params::auto_recover()),
        };
        Ok(Arc::new(defaults, GFP_KERNEL)?)
    }

    /// The highest fwctl scope that user space may use.
    pub(crate) fn max_scope(&self) -> u32 {
        self.max_scope.load(Relaxed)
    }

    /// The module's parameter is the ceiling.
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

    /// How long the firmware has for a command.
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

    /// Whether a failed firmware is booted again without being asked.
    pub(crate) fn auto_recover(&self) -> bool {
        self.auto_recover.load(Relaxed)
    }

    pub(crate) fn set_auto_recover(&self, enabled: bool) {
        self.auto_recover.store(enabled, Relaxed);
    }
}
