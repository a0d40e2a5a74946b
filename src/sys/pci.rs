// SPDX-License-Identifier: GPL-2.0

//! Access to a bound PCI function: its registers, bus mastering and resets.

mod reset;

pub(crate) use reset::ResetMethod;

use core::marker::PhantomData;

use kernel::{
    bindings,
    device::{Bound, Core},
    dma::{Device as _, DmaMask},
    error::to_result,
    io::Io,
    pci,
    prelude::*,
    sizes::SZ_16M,
    sync::{Arc, Completion},
};

use super::helpers;

/// The minimum size of BAR0 on all supported GPUs.
pub(crate) const BAR0_SIZE: usize = SZ_16M;

/// The error message, with its fix, for a function that the PCI core failed to recover from a PCIe
/// error.
pub(crate) const LEFT_FROZEN: &str =
    "the kernel has not recovered the card from a fatal bus error, \
    and keeps it frozen; remove the card's functions and rescan the bus";

/// A PCI function that the driver is bound to. An unbind waits until this value is dropped.
///
/// # Invariants
///
/// The device stays bound until `_unbind_guard` is dropped, and that field is dropped last. No
/// method returns a reference with the lifetime `'static`.
pub(crate) struct Function {
    bar: pci::Bar<'static, BAR0_SIZE>,
    pdev: &'static pci::Device<Bound>,
    _enable_guard: EnableGuard,
    _unbind_guard: UnbindGuard,
}

/// When this is dropped, it tells the unbinding task that the [`Function`] no longer exists.
pub(super) struct UnbindGuard(pub(super) Arc<Completion>);

impl Drop for UnbindGuard {
    fn drop(&mut self) {
        self.0.complete_all();
    }
}

/// Disables the PCI device when it is dropped, to undo `pci_enable_device_mem()`.
struct EnableGuard(&'static pci::Device<Bound>);

impl Drop for EnableGuard {
    fn drop(&mut self) {
        // SAFETY: The device is bound, and we enabled it.
        unsafe { bindings::pci_disable_device(raw(self.0)) };
    }
}

/// Proof that one device's lock is held. That lock serialises probe, unbind, suspend and resets.
///
/// # Invariants
///
/// The lock of `device` is held by the current task, or by a task that only waits for the current
/// one, as in `pci_call_probe()`. The pointer is never dereferenced. It is only compared, and it
/// makes this type `!Send`.
pub(crate) struct DeviceLocked<'a> {
    device: *mut bindings::device,
    _scope: PhantomData<&'a ()>,
}

impl DeviceLocked<'_> {
    /// Creates the token for `device`.
    ///
    /// # Safety
    ///
    /// The type's invariant must hold for as long as the token lives.
    pub(super) unsafe fn assume(device: *mut bindings::device) -> Self {
        // INVARIANT: The caller guarantees it.
        Self {
            device,
            _scope: PhantomData,
        }
    }

    /// Fails with `EINVAL` unless the locked device is `function`.
    fn check_is_for(&self, function: &Function) -> Result {
        (self.device == function.raw_device())
            .then_some(())
            .ok_or(EINVAL)
    }
}

pub(super) fn raw(pdev: &pci::Device) -> *mut bindings::pci_dev {
    // CAST: `pci::Device` is a transparent wrapper, with interior mutability.
    core::ptr::from_ref(pdev).cast_mut().cast()
}

/// Returns whether `pdev` is an SR-IOV virtual function.
pub(crate) fn is_virtual(pdev: &pci::Device) -> bool {
    // SAFETY: The reference keeps the device alive.
    unsafe { helpers::nvgsp_pci_is_vf(raw(pdev)) }
}

/// Returns whether the administrator has selected `pdev` for this driver, with the module
/// parameters or with `driver_override`. During this driver's probe, an override can only name this
/// driver.
pub(crate) fn is_selected(pdev: &pci::Device) -> bool {
    // SAFETY: The reference keeps the device alive.
    unsafe {
        helpers::nvgsp_device_has_override(&raw mut (*raw(pdev)).dev)
            || helpers::nvgsp_params_select(raw(pdev))
    }
}

fn is_present(pdev: &pci::Device) -> bool {
    // SAFETY: The reference keeps the device alive.
    unsafe { bindings::pci_device_is_present(raw(pdev)) }
}

fn is_frozen(pdev: &pci::Device) -> bool {
    // SAFETY: The reference keeps the device alive.
    unsafe { helpers::nvgsp_pci_is_frozen(raw(pdev)) }
}

/// Returns whether the BAR at index `bar` is 64 bits wide. This reads configuration space, so it
/// also works for a BAR that the kernel could not assign.
fn is_wide(pdev: &pci::Device<Bound>, bar: u32) -> bool {
    let register = (bindings::PCI_BASE_ADDRESS_0 + 4 * bar) as usize;
    let value = pdev.config_space().try_read32(register);
    value.is_ok_and(|value| value & bindings::PCI_BASE_ADDRESS_MEM_TYPE_64 != 0)
}

/// Returns the indices of the GPU's three memory BARs: for the registers, for VRAM and for instance
/// memory. A 64-bit BAR occupies two indices.
pub(super) fn aperture_bars(pdev: &pci::Device<Bound>) -> [u32; 3] {
    let mut next = 0;
    core::array::from_fn(|_| {
        let bar = next;
        next += 1 + u32::from(is_wide(pdev, bar));
        bar
    })
}

/// Checks that the function responds, and that the kernel has assigned an address to each memory
/// BAR.
fn check_bars(pdev: &pci::Device<Bound>) -> Result {
    if is_frozen(pdev) {
        dev_err!(pdev, "{}\n", LEFT_FROZEN);
        return Err(EIO);
    }
    if !is_present(pdev) {
        dev_err!(
            pdev,
            "the GPU has fallen off the bus: its configuration space is dead\n"
        );
        return Err(ENODEV);
    }
    for bar in aperture_bars(pdev) {
        // SAFETY: The reference keeps the device alive.
        if !unsafe { helpers::nvgsp_pci_bar_is_assigned(raw(pdev), bar) } {
            dev_err!(
                pdev,
                "BAR {} is unassigned; enable \"Above 4G decoding\" in the machine's firmware, \
                 or boot with pci=realloc\n",
                bar
            );
            return Err(ENODEV);
        }
    }
    Ok(())
}

impl Function {
    /// Enables the function, with bus mastering off, and maps BAR0.
    ///
    /// # Safety
    ///
    /// The device must stay bound until `guard` is dropped.
    pub(super) unsafe fn new(pdev: &pci::Device<Core<'_>>, guard: UnbindGuard) -> Result<Self> {
        check_bars(pdev)?;
        pdev.enable_device_mem()?;
        // SAFETY: By this function's contract, the device stays bound while this reference is used.
        let pdev = unsafe { &*core::ptr::from_ref::<pci::Device<Bound>>(pdev) };
        let enabled = EnableGuard(pdev);
        // INVARIANT: By this function's contract.
        let function = Self {
            bar: pdev.iomap_region_sized(0, c"nvgsp")?,
            pdev,
            _enable_guard: enabled,
            _unbind_guard: guard,
        };
        // Stop DMA first. Firmware left running by an earlier kernel still uses that kernel's
        // addresses.
        function.stop_dma();
        // SAFETY: The device is bound. A later reset may need to restore the state that is saved
        // here.
        to_result(unsafe { bindings::pci_save_state(function.raw()) })?;
        Ok(function)
    }

    /// Sets the DMA masks. Call this before the function is shared and any DMA memory is allocated.
    pub(crate) fn set_dma_width(
        &mut self,
        pdev: &pci::Device<Core<'_>>,
        streaming_bits: u32,
        coherent_bits: u32,
    ) -> Result {
        if raw(pdev) != self.raw() {
            return Err(EINVAL);
        }
        // SAFETY: `&mut self` rules out any concurrent allocation or mapping for this device.
        unsafe {
            pdev.dma_set_max_seg_size(u32::MAX);
            pdev.dma_set_mask(DmaMask::try_new(streaming_bits)?)?;
            pdev.dma_set_coherent_mask(DmaMask::try_new(coherent_bits)?)
        }
    }

    pub(super) fn raw(&self) -> *mut bindings::pci_dev {
        raw(self.pdev)
    }

    pub(super) fn raw_device(&self) -> *mut bindings::device {
        // SAFETY: `raw()` points to a live `pci_dev`.
        unsafe { &raw mut (*self.raw()).dev }
    }

    /// Returns the PCI device, for use with the `kernel` crate's interfaces.
    pub(crate) fn bound(&self) -> &pci::Device<Bound> {
        self.pdev
    }

    /// Returns whether a PCIe error has frozen the link. The device must not be accessed while it
    /// is frozen.
    pub(crate) fn is_frozen(&self) -> bool {
        is_frozen(self.pdev)
    }

    /// Reads a register. Like an absent device, this returns all ones if `offset` is outside BAR0
    /// or the link is frozen.
    pub(crate) fn read(&self, offset: usize) -> u32 {
        match self.is_frozen() {
            true => u32::MAX,
            false => self.bar.try_read32(offset).unwrap_or(u32::MAX),
        }
    }

    /// Writes a register. This does nothing if `offset` is outside BAR0 or the link is frozen.
    pub(crate) fn write(&self, offset: usize, value: u32) {
        if !self.is_frozen() {
            let _ = self.bar.try_write32(value, offset);
        }
    }

    /// Returns whether configuration space responds. Returns false without any access if the link
    /// is frozen.
    pub(crate) fn is_present(&self) -> bool {
        !self.is_frozen() && self.config_space_answers()
    }

    /// Returns whether configuration space responds, even if the kernel has marked the link as
    /// frozen. Such a link may still work.
    pub(crate) fn config_space_answers(&self) -> bool {
        is_present(self.pdev)
    }

    /// Enables bus mastering, so that the device can access host memory.
    pub(crate) fn allow_dma(&self) {
        // SAFETY: The device is bound.
        unsafe { bindings::pci_set_master(self.raw()) };
    }

    /// Disables bus mastering, and waits for the device's pending transactions.
    ///
    /// This is attempted even if the link is frozen. A frozen link may still carry DMA, and its
    /// reset may come only after the driver has freed the memory. If the link is really down, the
    /// device is reset anyway.
    pub(crate) fn stop_dma(&self) {
        // SAFETY: The device is bound.
        unsafe { helpers::nvgsp_pci_stop_dma(self.raw()) };
    }

    /// Runs `work` with the device lock held. Returns `None`, without waiting, if the lock is
    /// taken.
    pub(crate) fn try_locked<R>(&self, work: impl FnOnce(&DeviceLocked<'_>) -> R) -> Option<R> {
        // SAFETY: The device is bound.
        if !unsafe { helpers::nvgsp_device_trylock(self.raw_device()) } {
            return None;
        }
        // SAFETY: The device was locked above, and stays locked until after the token's last use.
        let result = work(&unsafe { DeviceLocked::assume(self.raw_device()) });
        // SAFETY: Locked above.
        unsafe { helpers::nvgsp_device_unlock(self.raw_device()) };
        Some(result)
    }

    /// Reads a word of configuration space. Returns all ones if `offset` is out of range.
    pub(crate) fn config32(&self, offset: usize) -> u32 {
        let config = self.pdev.config_space();
        config.try_read32(offset).unwrap_or(u32::MAX)
    }

    fn config16(&self, offset: u32) -> u16 {
        if self.is_frozen() {
            return u16::MAX;
        }
        let config = self.pdev.config_space();
        config.try_read16(offset as usize).unwrap_or(u16::MAX)
    }

    /// Returns the physical addresses of the BARs for the registers, for VRAM and for instance
    /// memory.
    pub(crate) fn apertures(&self) -> [u64; 3] {
        aperture_bars(self.pdev).map(|bar| self.pdev.resource_start(bar).unwrap_or(0))
    }

    /// Returns whether BAR0 is 64 bits wide.
    pub(crate) fn bar0_is_wide(&self) -> bool {
        is_wide(self.pdev, 0)
    }

    /// Reads a register of the PCI Express capability. Returns 0 if the read fails.
    fn express32(&self, offset: u32) -> u32 {
        let mut value = 0;
        // SAFETY: The device is bound, and `value` is writable. An error leaves 0 in it.
        // CAST: The offset is within configuration space.
        unsafe { bindings::pcie_capability_read_dword(self.raw(), offset as c_int, &mut value) };
        value
    }

    /// Returns whether the function supports a function level reset (FLR).
    pub(crate) fn has_flr(&self) -> bool {
        self.express32(bindings::PCI_EXP_DEVCAP) & bindings::PCI_EXP_DEVCAP_FLR != 0
    }

    /// Reads the PCIe Link Capabilities register.
    pub(crate) fn link_capabilities(&self) -> u32 {
        self.express32(bindings::PCI_EXP_LNKCAP)
    }

    /// Returns the number of the function's PCI domain.
    pub(crate) fn domain(&self) -> u32 {
        // SAFETY: The device is bound.
        let domain = unsafe { helpers::nvgsp_pci_domain(self.raw()) };
        domain.try_into().unwrap_or(0)
    }

    /// Returns whether this is the machine's boot VGA device.
    pub(crate) fn is_primary(&self) -> bool {
        // SAFETY: The device is bound.
        unsafe { helpers::nvgsp_device_is_primary(self.raw_device()) }
    }

    /// Removes the boot console's framebuffer if it is in this GPU's memory. Otherwise the console
    /// would keep writing to VRAM while the firmware runs.
    pub(crate) fn evict_framebuffer(&self) -> Result {
        // SAFETY: The device is bound.
        to_result(unsafe { helpers::nvgsp_pci_evict_framebuffer(self.raw()) })
    }

    /// Returns whether any SR-IOV virtual function is enabled.
    pub(crate) fn has_virtual_functions(&self) -> bool {
        // SAFETY: The device is bound.
        unsafe { helpers::nvgsp_pci_num_vf(self.raw()) > 0 }
    }
}
