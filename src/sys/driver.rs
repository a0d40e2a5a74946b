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

/// A step in the PCI core's recovery from a PCIe error.
#[derive(Clone, Copy)]
pub(crate) enum BusEvent {
    /// An uncorrectable error has occurred. If it froze the link, the PCI core resets the bus next.
    Error,
    /// The bus has been reset.
    Reset,
    /// The device can be used again.
    Recovered,
    /// The PCI core has given up, because of this device or another one below the same port.
    GivenUp,
}

/// The callbacks of a PCI driver. A value of this type is the driver's state for one device.
pub(crate) trait Driver: Sized + Send + Sync + 'static {
    /// The PCI IDs that the driver matches.
    const ID_TABLE: pci::IdTable<()>;

    /// How long the device must be idle before it is runtime-suspended, if the administrator has
    /// enabled runtime power management.
    const AUTOSUSPEND_MS: c_int;

    /// Returns whether the driver should probe this device.
    fn wants(pdev: &pci::Device) -> bool;

    /// Binds the driver to the device, and returns the driver's state.
    fn probe(
        pdev: &pci::Device<Core<'_>>,
        pci: Function,
        locked: &DeviceLocked<'_>,
    ) -> Result<Self>;

    /// Releases the device. The device is not runtime-suspended during this call.
    fn unbind(self, locked: &DeviceLocked<'_>);

    /// Called before the device loses its state in a system sleep or a shutdown.
    fn suspend(&self, locked: &DeviceLocked<'_>);

    /// Called when the system resumes. User space is still frozen, and disks may not be ready.
    fn resume(&self);

    /// Called before other software resets the device.
    fn reset_prepare(&self, locked: &DeviceLocked<'_>);

    /// Called after other software has tried to reset the device, whether or not the reset worked.
    fn reset_done(&self, locked: &DeviceLocked<'_>);

    /// Called before an idle device loses power. Returning `EBUSY` keeps the device awake.
    fn runtime_suspend(&self) -> Result;

    /// Called when a runtime-suspended device has power again.
    fn runtime_resume(&self);

    /// Called for each step of the recovery from a PCIe error. Returning an error ends the
    /// recovery.
    fn bus_event(&self, event: BusEvent, locked: &DeviceLocked<'_>) -> Result;
}

/// When this is dropped, it blocks until the device's [`Function`] has been dropped too.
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

// SAFETY: The callbacks only share the `T`, which is `Sync`. `unbind` moves it out, possibly on
// another thread, while no callback runs.
unsafe impl<T: Driver> Sync for DeviceData<T> {}

/// Registers `T` through `kernel::driver::Registration`.
pub(crate) struct Adapter<T>(PhantomData<T>);

fn raw_device(pdev: &pci::Device) -> *mut bindings::device {
    // SAFETY: The reference keeps the device alive.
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
        // This runs after the driver data has been allocated, so nothing can fail once `bind` has
        // succeeded.
        try_init!(DeviceData::<T> {
            state: UnsafeCell::new(Some(Self::bind(pdev)?)),
            _: {
                // SAFETY: This drops the runtime PM reference that the PCI core takes for a probe,
                // and `unbind` takes it again. The call is a full barrier, so callbacks see
                // `state`.
                unsafe { helpers::nvgsp_pm_enable(raw_device(pdev), T::AUTOSUSPEND_MS) };
            },
        })
    }

    // This cannot be left to `Drop`, which runs only after the PCI core has allowed the device and
    // its bridge to suspend.
    fn unbind<'bound>(pdev: &'bound pci::Device<Core<'_>>, this: Pin<&DeviceData<T>>) {
        // SAFETY: The driver core holds the device lock, and has waited for runtime PM callbacks
        // and keeps the device awake, so no callback is using `state`.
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
        // SAFETY: During a probe, the device lock is held by this task or by a task that waits for
        // this one.
        let (locked, borrowed) = unsafe {
            (
                DeviceLocked::assume(dev),
                helpers::nvgsp_device_borrow_lock(dev),
            )
        };
        // SAFETY: This is called only if the lock was borrowed above.
        let give_back = || unsafe { helpers::nvgsp_device_return_lock(dev) };
        let _borrowed = borrowed.then(|| ScopeGuard::new(give_back));
        // SAFETY: The device stays bound until `guard` is dropped, because both a failed probe and
        // an unbind drop `waiter`, which waits for `guard`.
        let function = unsafe { Function::new(pdev, guard) }?;
        Ok((T::probe(pdev, function, &locked)?, waiter))
    }

    /// Calls `call` with the driver's state for `dev`. Fails with `EBUSY` if the probe has not
    /// stored that state yet.
    ///
    /// # Safety
    ///
    /// `dev` is bound to this driver, and `unbind` does not run before this function returns.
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

    /// Calls `call` with the driver's state for `dev` and with proof that the device lock is held.
    ///
    /// # Safety
    ///
    /// `dev` is bound to this driver, and the current task holds its device lock.
    unsafe fn with_lock(dev: *mut bindings::device, call: impl FnOnce(&T, &DeviceLocked<'_>)) {
        // SAFETY: By this function's contract, and `unbind` needs the lock.
        let _ = unsafe {
            Self::with(dev, |driver| {
                call(driver, &DeviceLocked::assume(dev));
                Ok(())
            })
        };
    }

    /// The `suspend`, `freeze` and `poweroff` callback of system sleep.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn suspend(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(dev, T::suspend) };
        0
    }

    /// The `resume`, `thaw` and `restore` callback of system sleep.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn resume(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PM core calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(dev, |driver, _| driver.resume()) };
        0
    }

    /// The `runtime_suspend` callback.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn runtime_suspend(dev: *mut bindings::device) -> c_int {
        // SAFETY: The PCI core calls a bound device's driver, and waits for that before `unbind`.
        errno(unsafe { Self::with(dev, T::runtime_suspend) })
    }

    /// The `runtime_resume` callback.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn runtime_resume(dev: *mut bindings::device) -> c_int {
        let resume = |driver: &T| {
            driver.runtime_resume();
            Ok(())
        };
        // SAFETY: The PCI core calls a bound device's driver, and waits for that before `unbind`.
        errno(unsafe { Self::with(dev, resume) })
    }

    /// The `shutdown` callback, which the driver handles like a suspend.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn shutdown(pdev: *mut bindings::pci_dev) {
        // SAFETY: A shutdown calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::suspend) };
    }

    /// The PCI core's callback before a reset.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn reset_prepare(pdev: *mut bindings::pci_dev) {
        // SAFETY: A reset calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::reset_prepare) };
    }

    /// The PCI core's callback after a reset.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn reset_done(pdev: *mut bindings::pci_dev) {
        // SAFETY: A reset calls a bound device's driver, under the device lock.
        unsafe { Self::with_lock(&raw mut (*pdev).dev, T::reset_done) };
    }

    /// Passes `event` to the driver. Returns the `pci_ers_result` in `vote` if the driver succeeds,
    /// and `PCI_ERS_RESULT_DISCONNECT` otherwise.
    ///
    /// # Safety
    ///
    /// `pdev` is bound to this driver, and the current task holds its device lock.
    unsafe fn bus_event(pdev: *mut bindings::pci_dev, event: BusEvent, vote: c_uint) -> c_uint {
        let mut result = Ok(());
        // SAFETY: This function has the same safety requirements as `with_lock`.
        unsafe {
            Self::with_lock(&raw mut (*pdev).dev, |driver, locked| {
                result = driver.bus_event(event, locked);
            })
        };
        result.map_or(bindings::pci_ers_result_PCI_ERS_RESULT_DISCONNECT, |()| {
            vote
        })
    }

    /// The PCI core's callback for a PCIe error, and for a failed error recovery.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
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

    /// The PCI core's callback after its error recovery has reset the bus.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
    unsafe extern "C" fn slot_reset(pdev: *mut bindings::pci_dev) -> c_uint {
        let vote = bindings::pci_ers_result_PCI_ERS_RESULT_RECOVERED;
        // SAFETY: Error recovery calls a bound device's driver, under the device lock.
        unsafe { Self::bus_event(pdev, BusEvent::Reset, vote) }
    }

    /// The PCI core's callback after a successful error recovery.
    ///
    /// # Safety
    ///
    /// Only the kernel may call this, with a device that is bound to this driver.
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
        // SAFETY: The caller gives exclusive access to the structure until it is registered, and
        // allows it to be registered.
        unsafe {
            let raw = &mut *driver.get();
            raw.shutdown = Some(Self::shutdown);
            raw.err_handler = handlers;
            raw.driver.pm = pm;
            // A boot mostly waits, so asynchronous probing lets several GPUs boot in parallel.
            raw.driver.probe_type = bindings::probe_type_PROBE_PREFER_ASYNCHRONOUS;
            pci::Adapter::<Self>::register(driver, name, module)
        }
    }

    unsafe fn unregister(driver: &Opaque<bindings::pci_driver>) {
        // SAFETY: This function has the same safety requirements as the one that it calls.
        unsafe { pci::Adapter::<Self>::unregister(driver) }
    }
}
