// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A GPU, for the length of one call.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::ffi::Argument;
use crate::lock;
use crate::registry::{self, KnownGpu};
use nvgsp::{Device, State};
use std::cell::OnceCell;
use std::io;
use std::sync::MutexGuard;

/// A GPU that was not lost when the call began.
pub struct Gpu {
    pub card: &'static KnownGpu,
    state: State,
    /// Opened when it is first needed. An open file would keep the GPU awake, so it ends here.
    fwctl: OnceCell<Result<(Device, MutexGuard<'static, ()>)>>,
}

impl Argument for Gpu {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        Self::new(registry::by_handle(handle)?)
    }
}

fn require_running(state: State) -> Result<()> {
    match state {
        State::Running => Ok(()),
        State::Failed => Err(Error::ResetRequired),
        _ => Err(Error::NotReady),
    }
}

impl Gpu {
    pub fn new(card: &'static KnownGpu) -> Result<Self> {
        Ok(Self {
            card,
            state: card.state()?,
            fwctl: OnceCell::new(),
        })
    }

    /// Reads what the driver knows in any state.
    pub fn known<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        read(&self.card.sysfs).map_err(|error| self.card.state().err().unwrap_or(error.into()))
    }

    /// Reads from sysfs what only a running GPU can tell.
    pub fn sense<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        require_running(self.state)?;
        read(&self.card.sysfs).map_err(|error| self.explain(error.into()))
    }

    /// Asks the firmware. A GPU that sleeps is not woken.
    pub fn ask<T>(
        &self,
        ask: impl FnOnce(&Device) -> std::result::Result<T, nvgsp::Error>,
    ) -> Result<T> {
        let opened = self.fwctl.get_or_init(|| self.open());
        let (device, _turn) = opened.as_ref().map_err(|&error| error)?;
        ask(device).map_err(|error| self.explain(error.into()))
    }

    fn open(&self) -> Result<(Device, MutexGuard<'static, ()>)> {
        require_running(self.state)?;
        let turn = lock(&self.card.fwctl);
        let device = Device::open(&self.card.sysfs).map_err(|error| self.explain(error.into()))?;
        // The node's number may have passed to another GPU since it was looked up.
        if device.info().uuid != self.card.uuid.map(|uuid| uuid.0) {
            return Err(Error::GpuIsLost);
        }
        Ok((device, turn))
    }

    /// If the GPU has left or stopped during the call, that is the cause to report.
    fn explain(&self, error: Error) -> Error {
        let stopped = self.card.state().and_then(require_running);
        stopped.err().unwrap_or(error)
    }
}
