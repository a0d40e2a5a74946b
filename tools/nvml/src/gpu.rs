// SPDX-License-Identifier: GPL-2.0 OR MIT

//! A GPU, for the length of one call.

use crate::abi::Handle;
use crate::card::Card;
use crate::error::{Error, Result};
use crate::ffi::Argument;
use crate::{lock, registry};
use nvgsp::{sensors::Sensor, Device, State};
use std::cell::OnceCell;
use std::io;
use std::sync::MutexGuard;

/// For what is known of a GPU even while it is lent.
impl Argument for Card {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        let card = registry::by_handle(handle)?;
        card.state().map(|_| card)
    }
}

/// A GPU that nvgsp held when the call began.
pub struct Gpu {
    pub card: Card,
    pub state: State,
    /// Opened when it is first needed. An open file would keep the GPU awake, so it ends here.
    fwctl: OnceCell<Result<(Device, MutexGuard<'static, ()>)>>,
}

impl Argument for Gpu {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        Self::new(registry::by_handle(handle)?)
    }
}

/// "Not supported" is the one error that monitors pass over: collectd and gpud take any other for
/// a fault of the GPU.
fn require_held(card: Card) -> Result<State> {
    card.state()?.ok_or(Error::NotSupported)
}

fn is_absent<T>(reading: &io::Result<T>) -> bool {
    matches!(reading, Err(error) if error.raw_os_error() == Some(libc::ENODATA))
}

pub fn require_running(state: State) -> Result<()> {
    match state {
        State::Running => Ok(()),
        State::Failed => Err(Error::ResetRequired),
        _ => Err(Error::NotReady),
    }
}

impl Gpu {
    pub fn new(card: Card) -> Result<Self> {
        Ok(Self {
            card,
            state: require_held(card)?,
            fwctl: OnceCell::new(),
        })
    }

    /// Reads what the driver knows in any state.
    pub fn known<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        let value = read(&self.card.sysfs);
        require_held(self.card)?;
        Ok(value?)
    }

    /// Reads from sysfs what only a running GPU can tell.
    pub fn sense<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        require_running(self.state)?;
        read(&self.card.sysfs).map_err(|error| self.explain(error.into()))
    }

    /// Reads a sensor. The driver has one error for a sensor that the board lacks and for a firmware
    /// that has stopped sampling, so those that every board has tell which it is.
    pub fn sample<T>(&self, read: impl Fn(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        self.sense(|sysfs| {
            let reading = read(sysfs);
            if !is_absent(&reading) {
                return reading;
            }
            let common = [Sensor::GpuTemperature, Sensor::GpuLoad];
            match common.iter().any(|&sensor| sysfs.sensor(sensor).is_ok()) {
                // The sampling may have only just begun again.
                true => read(sysfs),
                false => Err(io::Error::from_raw_os_error(libc::ETIMEDOUT)),
            }
        })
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
        if device.info().uuid != self.card.uuid().map(|uuid| uuid.0) {
            return Err(self.explain(Error::NotReady));
        }
        Ok((device, turn))
    }

    /// If the GPU has left or stopped during the call, that is the cause to report.
    fn explain(&self, error: Error) -> Error {
        let stopped = require_held(self.card).and_then(require_running);
        stopped.err().unwrap_or(error)
    }
}
