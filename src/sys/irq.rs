// SPDX-License-Identifier: GPL-2.0

//! A single MSI or MSI-X interrupt that can be freed and requested again while the driver is bound.
//!
//! `kernel::irq::Registration` is not used, because it borrows its vectors, so the two cannot be
//! stored and replaced together.

use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

use super::pci::Function;

/// An interrupt handler, which runs in hard interrupt context.
pub(crate) trait Handler: Send + Sync + 'static {
    /// Handles the interrupt. The interrupt is never shared with another device.
    fn handle(&self);
}

/// How the interrupt reaches the CPU.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Msi,
    MsiX,
}

/// An installed interrupt handler. Dropping it frees the interrupt and its vectors.
///
/// # Invariants
///
/// `self` owns the PCI function's interrupt vectors, and `irq` is requested with `handler` as its
/// cookie.
pub(crate) struct Interrupt<T> {
    pci: Arc<Function>,
    handler: Arc<T>,
    irq: c_uint,
    kind: Kind,
}

impl<T: Handler> Interrupt<T> {
    /// Installs `handler` on the MSI vector or, if MSI is unavailable, on MSI-X entry `entry`.
    pub(crate) fn request(pci: Arc<Function>, entry: u32, handler: Arc<T>) -> Result<Self> {
        let allocate = |count, flags| {
            // SAFETY: `pci` keeps the device bound. The call fails if vectors are already
            // allocated.
            to_result(unsafe { bindings::pci_alloc_irq_vectors(pci.raw(), count, count, flags) })
        };
        let (kind, index) = match allocate(1, bindings::PCI_IRQ_MSI) {
            Ok(()) => (Kind::Msi, 0),
            Err(_) => {
                allocate(entry.saturating_add(1), bindings::PCI_IRQ_MSIX)?;
                (Kind::MsiX, entry)
            }
        };

        // SAFETY: Vector `index` was allocated above.
        let irq = unsafe { bindings::pci_irq_vector(pci.raw(), index) };
        let requested = c_uint::try_from(irq).map_err(Error::from).and_then(|irq| {
            let name = c"nvgsp".as_char_ptr();
            let cookie = Arc::as_ptr(&handler).cast_mut().cast();
            // SAFETY: `handle` expects a `T`, and `handler` is kept alive until `free_irq()`.
            to_result(unsafe { bindings::request_irq(irq, Some(Self::handle), 0, name, cookie) })
                .map(|()| irq)
        });
        match requested {
            // INVARIANT: Allocated and requested above.
            Ok(irq) => Ok(Self {
                pci,
                handler,
                irq,
                kind,
            }),
            Err(err) => {
                // SAFETY: The vectors were allocated above, and have no handler.
                unsafe { bindings::pci_free_irq_vectors(pci.raw()) };
                Err(err)
            }
        }
    }

    /// Returns whether the interrupt uses MSI or MSI-X.
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// Calls the [`Handler`] that `cookie` points to.
    ///
    /// # Safety
    ///
    /// `cookie` points to a live `T`.
    unsafe extern "C" fn handle(_irq: c_int, cookie: *mut c_void) -> bindings::irqreturn_t {
        // SAFETY: By this function's contract.
        unsafe { &*cookie.cast::<T>() }.handle();
        bindings::irqreturn::IRQ_HANDLED
    }
}

impl<T> Drop for Interrupt<T> {
    fn drop(&mut self) {
        // SAFETY: By the invariant. `free_irq()` waits for a running handler.
        unsafe {
            bindings::free_irq(self.irq, Arc::as_ptr(&self.handler).cast_mut().cast());
            bindings::pci_free_irq_vectors(self.pci.raw());
        }
    }
}
