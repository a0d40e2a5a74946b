// SPDX-License-Identifier: GPL-2.0

//! A PCI driver with the shutdown, sleep and reset callbacks that `kernel::pci::Driver` lacks.

use core::marker::PhantomData;

use kernel::{
    bindings,
    device::{self, Core},
    driver::{DriverLayout, RegistrationOps},
    pci,
    prelude::*,
    sync::{Arc, Completion},
    types::Opaque,
};

use super::pci::{DeviceLocked, Function, Lease};

/// A driver's state for one device. Dropping it unbinds, with the device lock held.
pub(crate) trait Driver: Sized + Send + Sync + 'static {
    /// The devices to offer.
    const ID_TABLE: pci::IdTable<()>;

    /// Whether to probe the device at all.
    fn wants(pdev: &pci::Device) -> bool;

    /// Takes the device.
    fn probe(
        pdev: &pci::Device<Core<'_>>,
        pci: Function,
        locked: &DeviceLocked<'_>,
    ) -> Result<Self>;

    /// Gives it up.
    fn unbind(self, locked: &DeviceLocked<'_>);

    /// The device is about to lose its state: to sleep, a reset or a shutdown.
    fn quiesce(&self, locked: &DeviceLocked<'_>);

    /// The system has woken. User space, and perhaps the disks, have not.
    fn resume(&self);

    /// Someone else's reset is over.
    fn reset_done(&self, locked: &DeviceLocked<'_>);
}

/// The device's driver data.
pub(crate) struct Binding<T: Driver> {
    driver: Option<T>,
    released: Arc<Completion>,
}

impl<T: Driver> Drop for Binding<T> {
    fn drop(&mut self) {
        if let Some(driver) = self.driver.take() {
            // SAFETY: Driver data is dropped by a failing probe or by unbind, under the lock.
            driver.unbind(&unsafe { DeviceLocked::assume() });
        }
        self.released.wait_for_completion();
    }
}

/// Registers `T` through `kernel::driver::Registration`.
pub(crate) struct Adapter<T>(PhantomData<T>);

impl<T: Driver> pci::Driver for Adapter<T> {
    type IdInfo = ();
    type Data<'bound> = Binding<T>;
    const ID_TABLE: pci::IdTable<()> = T::ID_TABLE;

    fn probe<'bound>(
        pdev: &'bound pci::Device<Core<'_>>,
        _info: Option<&'bound ()>,
    ) -> impl PinInit<Binding<T>, Error> + 'bound {
        // Deferred, so that the data's memory is there before the device is touched.
        pin_init::pin_init_scope(move || Ok(Self::bind(pdev)))
    }
}

impl<T: Driver> Adapter<T> {
    const PM: bindings::dev_pm_ops = bindings::dev_pm_ops {
        suspend: Some(Self::suspend),
        freeze: Some(Self::suspend),
        poweroff: Some(Self::suspend),
        resume: Some(Self::resume),
        thaw: Some(Self::resume),
        restore: Some(Self::resume),
        ..pin_init::zeroed()
    };

    const RESET: bindings::pci_error_handlers = bindings::pci_error_handlers {
        reset_prepare: Some(Self::quiesce),
        reset_done: Some(Self::reset_done),
        ..pin_init::zeroed()
    };

    fn bind(pdev: &pci::Device<Core<'_>>) -> Result<Binding<T>> {
        if !T::wants(pdev) {
            return Err(ENODEV);
        }
        let released = Arc::pin_init(Completion::new(), GFP_KERNEL)?;
        let lease = Lease(released.clone());
        let mut binding = Binding {
            driver: None,
            released,
        };
        // SAFETY: Neither a failing probe nor an unbind ends before `binding` is dropped, which
        // waits for the lease.
        let function = unsafe { Function::new(pdev, lease) }?;
        // SAFETY: Probe runs under the device lock.
        let locked = unsafe { DeviceLocked::assume() };
        binding.driver = Some(T::probe(pdev, function, &locked)?);
        Ok(binding)
    }

    /// # Safety
    ///
    /// `dev` is bound to this driver, and the current task holds its lock.
    unsafe fn with(dev: *mut bindings::device, call: impl FnOnce(&T, &DeviceLocked<'_>)) {
        // SAFETY: By this function's contract: probe has stored a `Binding<T>`, and the lock keeps
        // unbind from taking it.
        let (binding, locked) = unsafe {
            let dev = device::Device::<device::CoreInternal<'_>>::from_raw(dev);
            (dev.drvdata_borrow::<Binding<T>>(), DeviceLocked::assume())
        };
        if let Some(driver) = &binding.driver {
            call(driver, &locked);
        }
    }

    extern "C" fn suspend(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with(dev, T::quiesce) };
        0
    }

    extern "C" fn resume(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with(dev, |driver, _| driver.resume()) };
        0
    }

    extern "C" fn quiesce(pdev: *mut bindings::pci_dev) {
        // SAFETY: Shutdown and reset call a bound device's driver, under the device lock.
        unsafe { Self::with(&raw mut (*pdev).dev, T::quiesce) };
    }

    extern "C" fn reset_done(pdev: *mut bindings::pci_dev) {
        // SAFETY: A reset calls a bound device's driver, under the device lock.
        unsafe { Self::with(&raw mut (*pdev).dev, T::reset_done) };
    }
}

// SAFETY: The layout is that of `pci::Adapter`, whose probe stores the data.
unsafe impl<T: Driver> DriverLayout for Adapter<T> {
    type DriverType = bindings::pci_driver;
    type DriverData<'bound> = Binding<T>;
    const DEVICE_DRIVER_OFFSET: usize = pci::Adapter::<Self>::DEVICE_DRIVER_OFFSET;
}

// SAFETY: Registering and unregistering are those of `pci::Adapter`.
unsafe impl<T: Driver> RegistrationOps for Adapter<T> {
    unsafe fn register(
        driver: &Opaque<bindings::pci_driver>,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> Result {
        let (pm, reset): (&'static _, &'static _) = (&Self::PM, &Self::RESET);
        // SAFETY: The structure is ours until it is registered, which our caller allows.
        unsafe {
            let raw = &mut *driver.get();
            raw.shutdown = Some(Self::quiesce);
            raw.err_handler = reset;
            raw.driver.pm = pm;
            // A boot is mostly waiting, so several GPUs can boot in the time of one.
            raw.driver.probe_type = bindings::probe_type_PROBE_PREFER_ASYNCHRONOUS;
            pci::Adapter::<Self>::register(driver, name, module)
        }
    }

    unsafe fn unregister(driver: &Opaque<bindings::pci_driver>) {
        // SAFETY: Our caller's promise is the one that this needs.
        unsafe { pci::Adapter::<Self>::unregister(driver) }
    }
}
