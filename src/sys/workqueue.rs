// SPDX-License-Identifier: GPL-2.0

//! Work items that can be cancelled, which those of `kernel::workqueue` cannot.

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

// SAFETY: A workqueue has its own locks, and belongs to no thread.
unsafe impl Send for Workqueue {}
// SAFETY: As above.
unsafe impl Sync for Workqueue {}

impl Workqueue {
    /// A queue called `nvgsp/<name>`.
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
        // SAFETY: By the invariant. Each `Work` holds its queue, so none is left.
        unsafe { bindings::destroy_workqueue(self.0.as_ptr()) };
    }
}

type Function = Arc<dyn Fn() + Send + Sync>;

/// A work item. It runs only between [`Self::enable`] and the drop of what that returns.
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
    /// `item` comes from `new_delayed_work!`, which gives each use its own lockdep class.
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

    /// Lets it be queued, to run `function`.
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

    /// Has it run after `delay`, unless it is pending or disabled. An interrupt handler may call
    /// this.
    pub(crate) fn queue(self: &Arc<Self>, delay: Delta) {
        let delay = msecs_to_jiffies(delay.as_millis().try_into().unwrap_or(0));
        // SAFETY: The workqueue is live by its invariant, and we hold it.
        let queue = unsafe { workqueue::Queue::from_raw(self.queue.0.as_ptr()) };
        let _ = queue.enqueue_delayed(self.clone(), delay);
    }

    /// Cancels it and waits for a run that has begun. That never waits for a frozen queue.
    fn disable(self: &Arc<Self>) {
        // SAFETY: The item is initialised. If it was pending, the workqueue held the reference
        // that `queue` gave it, and will not give that to `run` any more.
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
