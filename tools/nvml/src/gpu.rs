// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Access to one GPU for the duration of one NVML call.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::ffi::Argument;
use crate::known_gpu::GpuRef;
use crate::{lock, registry};
use nvgsp::{sensors::Sensor, Device, State};
use std::cell::OnceCell;
use std::io;
use std::sync::MutexGuard;

/// The parameter type of functions that also work while another driver has the GPU.
impl Argument for GpuRef {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        let known = registry::by_handle(handle)?;
        known.state().map(|_| known)
    }
}

/// A GPU that was bound to nvgsp when the current NVML call began.
pub struct Gpu {
    pub known: GpuRef,
    pub state: State,
    /// The fwctl device, opened on first use. It is closed when the NVML call ends, because an open
    /// file would keep the GPU from suspending.
    fwctl: OnceCell<Result<(Device, MutexGuard<'static, ()>)>>,
}

impl Argument for Gpu {
    type Raw = Handle;

    unsafe fn check(handle: Handle) -> Result<Self> {
        Self::new(registry::by_handle(handle)?)
    }
}

/// Returns the GPU's state, or `NotSupported` if another driver has the GPU. That is the only error
/// which monitoring programs ignore: collectd and gpud treat any other as a GPU fault.
fn require_bound(known: GpuRef) -> Result<State> {
    known.state()?.ok_or(Error::NotSupported)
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
    pub fn new(known: GpuRef) -> Result<Self> {
        Ok(Self {
            known,
            state: require_bound(known)?,
            fwctl: OnceCell::new(),
        })
    }

    /// Reads a sysfs attribute that is valid in every state of the GPU.
    pub fn read_attribute<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        let value = read(&self.known.sysfs);
        require_bound(self.known)?;
        Ok(value?)
    }

    /// Reads a sysfs attribute that is valid only while the GPU is running.
    pub fn read_if_running<T>(&self, read: impl FnOnce(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        require_running(self.state)?;
        read(&self.known.sysfs).map_err(|error| self.explain(error.into()))
    }

    /// Reads a sensor. The driver returns `ENODATA` both if the GPU lacks the sensor and if the
    /// firmware has stopped sampling. To tell the two apart, this reads sensors that every GPU has,
    /// and returns `Timeout` if those are missing too.
    pub fn sample<T>(&self, read: impl Fn(&nvgsp::Gpu) -> io::Result<T>) -> Result<T> {
        self.read_if_running(|sysfs| {
            let reading = read(sysfs);
            if !is_absent(&reading) {
                return reading;
            }
            let common = [Sensor::GpuTemperature, Sensor::GpuLoad];
            match common.iter().any(|&sensor| sysfs.sensor(sensor).is_ok()) {
                // Retry, in case sampling resumed after the first read.
                true => read(sysfs),
                false => Err(io::Error::from_raw_os_error(libc::ETIMEDOUT)),
            }
        })
    }

    /// Queries the firmware through fwctl. Fails for a suspended GPU, and does not wake it.
    pub fn query<T>(
        &self,
        query: impl FnOnce(&Device) -> std::result::Result<T, nvgsp::Error>,
    ) -> Result<T> {
        let opened = self.fwctl.get_or_init(|| self.open());
        let (device, _turn) = opened.as_ref().map_err(|&error| error)?;
        query(device).map_err(|error| self.explain(error.into()))
    }

    fn open(&self) -> Result<(Device, MutexGuard<'static, ()>)> {
        require_running(self.state)?;
        let turn = lock(&self.known.fwctl);
        let device = Device::open(&self.known.sysfs).map_err(|error| self.explain(error.into()))?;
        // The node's number may have passed to another GPU since it was looked up.
        if device.info().uuid != self.known.uuid().map(|uuid| uuid.0) {
            return Err(self.explain(Error::NotReady));
        }
        Ok((device, turn))
    }

    /// Returns the error to report for a failed read. If the GPU was unbound or stopped running
    /// during the call, that cause replaces `error`.
    fn explain(&self, error: Error) -> Error {
        let stopped = require_bound(self.known).and_then(require_running);
        stopped.err().unwrap_or(error)
    }
}
