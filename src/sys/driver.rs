// SPDX-License-Identifier: GPL-2.0

//! A PCI driver with the shutdown, power, reset and error callbacks that `kernel::pci::Driver`
//! lacks.

use core::{cell::UnsafeCell, marker::PhantomData};

use kernel::{
    bindings,
    device::Core,
    driver::{DriverLayout, RegistrationOps},
    pci,
    prelude::*,
    sync::{Arc, Completion},
    types::{Opaque, ScopeGuard},
};

use super::{
    errno, helpers,
    pci::{raw, DeviceLocked, Function, UnbindGuard},
};

/// What the PCI core's error recovery has to tell.
#[derive(Clone, Copy)]
pub(crate) enum BusEvent {
    /// There was an uncorrectable error. If it has frozen the link, the core resets the bus next.
    Error,
    /// The bus has been reset.
    Reset,
    /// The device can be used again.
    Recovered,
    /// The core has given up, on this device or on another below the same port.
    GivenUp,
}

/// A driver's state for one device.
pub(crate) trait Driver: Sized + Send + Sync + 'static {
    /// The devices to offer.
    const ID_TABLE: pci::IdTable<()>;

    /// How long the device is idle before it is suspended, if the administrator allows that.
    const AUTOSUSPEND_MS: c_int;

    /// Whether to probe the device at all.
    fn wants(pdev: &pci::Device) -> bool;

    /// Takes the device.
    fn probe(
        pdev: &pci::Device<Core<'_>>,
        pci: Function,
        locked: &DeviceLocked<'_>,
    ) -> Result<Self>;

    /// Gives it up. The device is awake.
    fn unbind(self, locked: &DeviceLocked<'_>);

    /// The device is about to lose its state: to sleep or a shutdown.
    fn suspend(&self, locked: &DeviceLocked<'_>);

    /// The system has woken. User space, and perhaps the disks, have not.
    fn resume(&self);

    /// Someone else is about to reset the device.
    fn reset_prepare(&self, locked: &DeviceLocked<'_>);

    /// That reset is over, whether it has worked or not.
    fn reset_done(&self, locked: &DeviceLocked<'_>);

    /// The device is idle, and about to lose its power. `EBUSY` keeps it awake.
    fn runtime_suspend(&self) -> Result;

    /// It has its power back.
    fn runtime_resume(&self);

    /// A step of the recovery from a bus error. An error ends that recovery.
    fn bus_event(&self, event: BusEvent, locked: &DeviceLocked<'_>) -> Result;
}

/// Waits, when it is dropped, for the [`Function`] to be no more.
struct UnbindWaiter(Arc<Completion>);

impl Drop for UnbindWaiter {
    fn drop(&mut self) {
        self.0.wait_for_completion();
    }
}

/// The device's driver data.
///
/// # Invariants
///
/// Only `unbind` changes `state`.
pub(crate) struct DeviceData<T> {
    state: UnsafeCell<Option<(T, UnbindWaiter)>>,
}

// SAFETY: The callbacks share a `T`, and `unbind` takes it on any thread while none of them runs.
unsafe impl<T: Driver> Sync for DeviceData<T> {}

/// Registers `T` through `kernel::driver::Registration`.
pub(crate) struct Adapter<T>(PhantomData<T>);

fn raw_device(pdev: &pci::Device) -> *mut bindings::device {
    // SAFETY: The reference holds the device.
    unsafe { &raw mut (*raw(pdev)).dev }
}

impl<T: Driver> pci::Driver for Adapter<T> {
    type IdInfo = ();
    type Data<'bound> = DeviceData<T>;
    const ID_TABLE: pci::IdTable<()> = T::ID_TABLE;

    fn probe<'bound>(
        pdev: &'bound pci::Device<Core<'_>>,
        _info: Option<&'bound ()>,
    ) -> impl PinInit<DeviceData<T>, Error> + 'bound {
        // This runs once the data has its memory, so nothing can fail after the device is bound.
        try_init!(DeviceData::<T> {
            state: UnsafeCell::new(Some(Self::bind(pdev)?)),
            _: {
                // SAFETY: This drops the count that the PCI core takes for a probe, and `unbind`
                // takes it again. It is a full barrier, so a callback finds `state` written.
                unsafe { helpers::nvgsp_pm_enable(raw_device(pdev), T::AUTOSUSPEND_MS) };
            },
        })
    }

    // Not left to `Drop`, which runs after the PCI core has let the device and its bridge sleep.
    fn unbind<'bound>(pdev: &'bound pci::Device<Core<'_>>, this: Pin<&DeviceData<T>>) {
        // SAFETY: Unbinding holds the device lock, and keeps the device awake after a barrier, so
        // no callback is using `state`.
        let (state, locked) = unsafe {
            helpers::nvgsp_pm_disable(raw_device(pdev));
            (
                (*this.state.get()).take(),
                DeviceLocked::assume(raw_device(pdev)),
            )
        };
        if let Some((driver, _waiter)) = state {
            driver.unbind(&locked);
        }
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
        runtime_suspend: Some(Self::runtime_suspend),
        runtime_resume: Some(Self::runtime_resume),
        ..pin_init::zeroed()
    };

    const ERROR_HANDLERS: bindings::pci_error_handlers = bindings::pci_error_handlers {
        error_detected: Some(Self::error_detected),
        slot_reset: Some(Self::slot_reset),
        resume: Some(Self::error_resume),
        reset_prepare: Some(Self::reset_prepare),
        reset_done: Some(Self::reset_done),
        ..pin_init::zeroed()
    };

    fn bind(pdev: &pci::Device<Core<'_>>) -> Result<(T, UnbindWaiter)> {
        if !T::wants(pdev) {
            return Err(ENODEV);
        }
        let waiter = UnbindWaiter(Arc::pin_init(Completion::new(), GFP_KERNEL)?);
        let guard = UnbindGuard(waiter.0.clone());
        let dev = raw_device(pdev);
        // SAFETY: The device lock is held during a probe, if not by this task then by one that
        // waits for it.
        let (locked, borrowed) = unsafe {
            (
                DeviceLocked::assume(dev),
                helpers::nvgsp_device_borrow_lock(dev),
            )
        };
        // SAFETY: Borrowed above.
        let give_back = || unsafe { helpers::nvgsp_device_return_lock(dev) };
        let _borrowed = borrowed.then(|| ScopeGuard::new(give_back));
        // SAFETY: Neither a failing probe nor an unbind ends before `waiter` is dropped, which
        // waits for the guard.
        let function = unsafe { Function::new(pdev, guard) }?;
        Ok((T::probe(pdev, function, &locked)?, waiter))
    }

    /// Gives `EBUSY` in the moment before a probe has stored its data.
    ///
    /// # Safety
    ///
    /// `dev` is bound to this driver, and `unbind` does not run before this returns.
    unsafe fn with(dev: *mut bindings::device, call: impl FnOnce(&T) -> Result) -> Result {
        // SAFETY: By this function's contract the data is NULL or the `DeviceData<T>` that
        // `pci::Adapter` has stored, and by its invariant `state` does not change.
        let state = unsafe {
            let data = bindings::dev_get_drvdata(dev)
                .cast::<DeviceData<T>>()
                .as_ref();
            data.and_then(|data| (*data.state.get()).as_ref())
        };
        call(&state.ok_or(EBUSY)?.0)
    }

    /// # Safety
    ///
    /// `dev` is bound to this driver, and the current task holds its lock.
    unsafe fn with_lock(dev: *mut bindings::device, call: impl FnOnce(&T, &DeviceLocked<'_>)) {
        // SAFETY: By this function's contract, and `unbind` needs the lock.
        let _ = unsafe {
            Self::with(dev, |driver| {
                call(driver, &DeviceLocked::assume(dev));
                Ok(())
            })
        };
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn suspend(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(dev, T::suspend) };
        0
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn resume(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(dev, |driver, _| driver.resume()) };
        0
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn runtime_suspend(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PCI core calls a bound device's driver, and waits for that before `unbind`.
        errno(unsafe { Self::with(dev, T::runtime_suspend) })
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn runtime_resume(dev: *mut bindings::device) -> c_int {
        let resume = |driver: &T| {
            driver.runtime_resume();
            Ok(())
        };
        // SAFETY: The PCI core calls a bound device's driver, and waits for that before `unbind`.
        errno(unsafe { Self::with(dev, resume) })
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn shutdown(pdev: *mut bindings::pci_dev) {
        // SAFETY: A shutdown calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::suspend) };
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn reset_prepare(pdev: *mut bindings::pci_dev) {
        // SAFETY: A reset calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::reset_prepare) };
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn reset_done(pdev: *mut bindings::pci_dev) {
        // SAFETY: A reset calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::reset_done) };
    }

    /// Passes `event` to the driver, and returns `vote` unless the driver fails.
    ///
    /// # Safety
    ///
    /// `pdev` is bound to this driver, and the current task holds its lock.
    unsafe fn bus_event(pdev: *mut bindings::pci_dev, event: BusEvent, vote: c_uint) -> c_uint {
        let mut result = Ok(());
        // SAFETY: This function's contract is that of `with_lock`.
        unsafe {
            Self::with_lock(&raw mut (*pdev).dev, |driver, locked| {
                result = driver.bus_event(event, locked);
            })
        };
        result.map_or(bindings::pci_ers_result_PCI_ERS_RESULT_DISCONNECT, |()| {
            vote
        })
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn error_detected(pdev: *mut bindings::pci_dev, link: c_uint) -> c_uint {
        let (event, vote) = match link {
            bindings::pci_channel_io_normal => (
                BusEvent::Error,
                bindings::pci_ers_result_PCI_ERS_RESULT_CAN_RECOVER,
            ),
            bindings::pci_channel_io_frozen => (
                BusEvent::Error,
                bindings::pci_ers_result_PCI_ERS_RESULT_NEED_RESET,
            ),
            _ => (
                BusEvent::GivenUp,
                bindings::pci_ers_result_PCI_ERS_RESULT_DISCONNECT,
            ),
        };
        // SAFETY: Error recovery calls a bound device's driver, under the device lock.
        unsafe { Self::bus_event(pdev, event, vote) }
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn slot_reset(pdev: *mut bindings::pci_dev) -> c_uint {
        let vote = bindings::pci_ers_result_PCI_ERS_RESULT_RECOVERED;
        // SAFETY: Error recovery calls a bound device's driver, under the device lock.
        unsafe { Self::bus_event(pdev, BusEvent::Reset, vote) }
    }

    /// # Safety
    ///
    /// Only the kernel calls this, with a device that is bound to this driver.
    unsafe extern "C" fn error_resume(pdev: *mut bindings::pci_dev) {
        // SAFETY: Error recovery calls a bound device's driver, under the device lock.
        unsafe { Self::bus_event(pdev, BusEvent::Recovered, 0) };
    }
}

// SAFETY: The layout is that of `pci::Adapter`, whose probe stores the data.
unsafe impl<T: Driver> DriverLayout for Adapter<T> {
    type DriverType = bindings::pci_driver;
    type DriverData<'bound> = DeviceData<T>;
    const DEVICE_DRIVER_OFFSET: usize = pci::Adapter::<Self>::DEVICE_DRIVER_OFFSET;
}

// SAFETY: Registering and unregistering are those of `pci::Adapter`.
unsafe impl<T: Driver> RegistrationOps for Adapter<T> {
    unsafe fn register(
        driver: &Opaque<bindings::pci_driver>,
        name: &'static CStr,
        module: &'static ThisModule,
    ) -> Result {
        let (pm, handlers): (&'static _, &'static _) = (&Self::PM, &Self::ERROR_HANDLERS);
        // SAFETY: The structure is ours until it is registered, which our caller allows.
        unsafe {
            let raw = &mut *driver.get();
            raw.shutdown = Some(Self::shutdown);
            raw.err_handler = handlers;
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
