// SPDX-License-Identifier: GPL-2.0

//! One message-signalled interrupt, which can be given up and taken again while bound.
//!
//! `kernel::irq::Registration` borrows its vectors, so the two cannot be stored and replaced
//! together.

use kernel::{bindings, error::to_result, prelude::*, sync::Arc};

use super::pci::Function;

/// Runs in hard interrupt context.
pub(crate) trait Handler: Send + Sync + 'static {
    /// Notes the interrupt. It cannot be another device's.
    fn handle(&self);
}

/// How the interrupt reaches the CPU.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Msi,
    MsiX,
}

/// A handler that is installed until this is dropped.
///
/// # Invariants
///
/// The function's vectors are ours, and `irq` is requested with `handler` as its cookie.
pub(crate) struct Interrupt<T> {
    pci: Arc<Function>,
    handler: Arc<T>,
    irq: c_uint,
    kind: Kind,
}

impl<T: Handler> Interrupt<T> {
    /// Takes the MSI vector or, failing that, MSI-X entry `entry`.
    pub(crate) fn request(pci: Arc<Function>, entry: u32, handler: Arc<T>) -> Result<Self> {
        let allocate = |count, flags| {
            // SAFETY: `pci` holds the device bound. This fails if vectors are allocated already.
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
            // SAFETY: `handle` expects a `T`, and we keep this one until `free_irq()`.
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
                // SAFETY: The vectors are ours, and have no handler.
                unsafe { bindings::pci_free_irq_vectors(pci.raw()) };
                Err(err)
            }
        }
    }

    /// Which of the two it got.
    pub(crate) fn kind(&self) -> Kind {
        self.kind
    }

    /// # Safety
    ///
    /// `cookie` is a live `T`.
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
