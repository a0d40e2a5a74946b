// SPDX-License-Identifier: GPL-2.0

//! Work items that can be cancelled, unlike those of `kernel::workqueue`.

use core::ptr::NonNull;

use kernel::{
    bindings,
    prelude::*,
    sync::{new_spinlock, Arc, SpinLock},
    time::{msecs_to_jiffies, Delta},
    workqueue::{self, impl_has_delayed_work, DelayedWork, WorkItem},
};

use super::helpers;

/// An unbound workqueue that is frozen while the system sleeps.
///
/// # Invariants
///
/// The pointer is to a live workqueue that we own.
pub(crate) struct Workqueue(NonNull<bindings::workqueue_struct>);

// SAFETY: A workqueue has its own locks, and is not tied to a thread.
unsafe impl Send for Workqueue {}
// SAFETY: As above.
unsafe impl Sync for Workqueue {}

impl Workqueue {
    /// Creates a workqueue called `nvgsp/<name>`.
    pub(crate) fn new(name: &CStr) -> Result<Arc<Self>> {
        // SAFETY: `name` is a C string, which is copied.
        let raw = unsafe { helpers::nvgsp_alloc_workqueue(name.as_char_ptr()) };
        // INVARIANT: Allocated above.
        Ok(Arc::new(
            Self(NonNull::new(raw).ok_or(ENOMEM)?),
            GFP_KERNEL,
        )?)
    }
}

impl Drop for Workqueue {
    fn drop(&mut self) {
        // SAFETY: By the invariant. Each `Work` keeps its queue alive, so no work item is left.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

type Function = Arc<dyn Fn() + Send + Sync>;

/// A work item. It can run only after [`Self::enable`], and until the returned guard is dropped.
#[pin_data]
pub(crate) struct Work {
    #[pin]
    item: DelayedWork<Self>,
    #[pin]
    function: SpinLock<Option<Function>>,
    queue: Arc<Workqueue>,
}

impl_has_delayed_work! {
    impl HasDelayedWork<Self> for Work { self.item }
}

impl WorkItem for Work {
    type Pointer = Arc<Self>;

    fn run(this: Arc<Self>) {
        let function = this.function.lock().clone();
        if let Some(function) = function {
            function();
        }
    }
}

impl Work {
    /// Creates a disabled work item. Create `item` with `new_delayed_work!`, which gives each call
    /// site its own lockdep class.
    pub(crate) fn new(
        queue: &Arc<Workqueue>,
        item: impl PinInit<DelayedWork<Self>>,
    ) -> Result<Arc<Self>> {
        let work = pin_init!(Self {
            item <- item,
            function <- new_spinlock!(None),
            queue: queue.clone(),
        });
        let work = Arc::pin_init(work, GFP_KERNEL)?;
        work.disable();
        Ok(work)
    }

    fn raw(&self) -> *mut bindings::delayed_work {
        // CAST: `DelayedWork` is a transparent wrapper, with interior mutability.
        core::ptr::from_ref(&self.item).cast_mut().cast()
    }

    /// Sets the `function` that the work item runs, and allows the item to be queued.
    pub(crate) fn enable(
        self: &Arc<Self>,
        function: impl Fn() + Send + Sync + 'static,
    ) -> Result<WorkGuard> {
        let function: Function = Arc::new(function, GFP_KERNEL)?;
        *self.function.lock() = Some(function);
        // SAFETY: The item is initialised.
        unsafe { bindings::enable_delayed_work(self.raw()) };
        Ok(WorkGuard(self.clone()))
    }

    /// Queues the work item to run after `delay`, unless it is already pending or is disabled. This
    /// may be called from an interrupt handler.
    pub(crate) fn queue(self: &Arc<Self>, delay: Delta) {
        let delay = msecs_to_jiffies(delay.as_millis().try_into().unwrap_or(0));
        // SAFETY: The workqueue is live by its invariant, and `self` keeps it alive.
        let queue = unsafe { workqueue::Queue::from_raw(self.queue.0.as_ptr()) };
        let _ = queue.enqueue_delayed(self.clone(), delay);
    }

    /// Cancels and disables the work item, and waits for it if it is running. This does not block
    /// on an item that is pending on a frozen workqueue.
    fn disable(self: &Arc<Self>) {
        // SAFETY: The item is initialised. If it was pending, the workqueue owned the reference
        // that `queue` gave it. `run` will no longer receive that reference, so it is dropped here.
        unsafe {
            if bindings::disable_delayed_work_sync(self.raw()) {
                drop(Arc::from_raw(Arc::as_ptr(self)));
            }
        }
    }
}

/// Keeps a [`Work`] enabled. Dropping it cancels the work, and releases its function.
pub(crate) struct WorkGuard(Arc<Work>);

impl Drop for WorkGuard {
    fn drop(&mut self) {
        self.0.disable();
        let function = self.0.function.lock().take();
        drop(function);
    }
}
