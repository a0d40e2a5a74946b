// SPDX-License-Identifier: GPL-2.0

//! A hwmon device with a GPU's temperatures and power.

use kernel::{error::from_err_ptr, prelude::*, sync::Arc};

use super::{helpers, pci::Function};

/// The hwmon device's sensors. The order must match the enum in `hwmon.c`.
#[derive(Clone, Copy)]
pub(crate) enum Sensor {
    GpuTemperature,
    MemoryTemperature,
    Power,
    AveragePower,
    PowerLimit,
}

impl Sensor {
    const ALL: [Self; 5] = [
        Self::GpuTemperature,
        Self::MemoryTemperature,
        Self::Power,
        Self::AveragePower,
        Self::PowerLimit,
    ];
}

/// The source of the hwmon device's values.
pub(crate) trait Sensors: Send + Sync + 'static {
    /// Returns a temperature in millidegrees Celsius, or a power in microwatts.
    fn read(&self, sensor: Sensor) -> Result<i64>;
}

/// A hwmon device that exists until it is dropped.
///
/// # Invariants
///
/// `raw` came from `nvgsp_hwmon_register()`, with `_sensors` as its data.
pub(crate) struct Registration<T> {
    raw: *mut helpers::nvgsp_hwmon,
    _sensors: Arc<T>,
}

// SAFETY: The device may be unregistered, and `T` dropped, on any thread.
unsafe impl<T: Sensors> Send for Registration<T> {}
// SAFETY: `Registration` has no method that takes `&self`.
unsafe impl<T: Sensors> Sync for Registration<T> {}

impl<T: Sensors> Registration<T> {
    /// Registers a hwmon device as a child of `pci`.
    pub(crate) fn new(pci: &Function, sensors: Arc<T>) -> Result<Self> {
        let data = Arc::as_ptr(&sensors).cast();
        // SAFETY: `pci` keeps the device alive. `read` expects a `T`, and the registration keeps
        // `sensors` alive.
        let raw =
            unsafe { helpers::nvgsp_hwmon_register(pci.raw_device(), data, Some(Self::read)) };
        // INVARIANT: Registered above.
        Ok(Self {
            raw: from_err_ptr(raw)?,
            _sensors: sensors,
        })
    }

    /// Reads the sensor with index `sensor` into `out`. Returns 0 or a negative errno.
    ///
    /// # Safety
    ///
    /// `data` points to a live `T`, and `out` is writable.
    unsafe extern "C" fn read(data: *const c_void, sensor: c_uint, out: *mut c_long) -> c_int {
        // SAFETY: By this function's contract.
        let sensors = unsafe { &*data.cast::<T>() };
        let value = Sensor::ALL.get(sensor as usize).ok_or(EINVAL);
        super::errno(value.and_then(|&sensor| {
            let value = sensors.read(sensor)?.try_into()?;
            // SAFETY: By this function's contract.
            unsafe { out.write(value) };
            Ok(())
        }))
    }
}

impl<T> Drop for Registration<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. The call waits for running reads, so no read can use the
        // sensors after they are dropped.
        unsafe { helpers::nvgsp_hwmon_unregister(self.raw) };
    }
}
