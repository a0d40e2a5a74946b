// SPDX-License-Identifier: GPL-2.0

//! A kernel thread that its owner joins.

use core::ptr::NonNull;

use kernel::{bindings, error::from_err_ptr, prelude::*, sync::Arc};

use super::helpers;

/// What a thread does.
pub(crate) trait Job: Send + Sync + 'static {
    /// The thread's body. It is frozen with user space whenever it sleeps as `Sleep::Idle`.
    fn run(&self);

    /// Makes `run` return soon.
    fn stop(&self);
}

/// A running job, which is stopped and joined on drop.
///
/// # Invariants
///
/// `task` came from `nvgsp_thread_run()`, with `job` as its data.
pub(crate) struct Thread<T: Job> {
    task: NonNull<bindings::task_struct>,
    job: Arc<T>,
}

// SAFETY: Any task may stop a kernel thread.
unsafe impl<T: Job> Send for Thread<T> {}
// SAFETY: A shared reference gives access to nothing.
unsafe impl<T: Job> Sync for Thread<T> {}

impl<T: Job> Thread<T> {
    /// Starts `job` in a thread called `nvgsp/<name>`.
    pub(crate) fn spawn(name: &CStr, job: Arc<T>) -> Result<Self> {
        let data = Arc::as_ptr(&job).cast_mut().cast();
        // SAFETY: `run` expects a `T`, and we keep this one until the thread has ended.
        let task = unsafe { helpers::nvgsp_thread_run(Self::run, data, name.as_char_ptr()) };
        let task = NonNull::new(from_err_ptr(task)?).ok_or(ENOMEM)?;
        // INVARIANT: Started above.
        Ok(Self { task, job })
    }

    /// # Safety
    ///
    /// The caller is a kernel thread, and `data` is a `T` that outlives the call.
    unsafe extern "C" fn run(data: *mut c_void) -> c_int {
        // SAFETY: Both by this function's contract.
        let job = unsafe {
            helpers::nvgsp_set_freezable();
            &*data.cast::<T>()
        };
        job.run();
        0
    }
}

impl<T: Job> Drop for Thread<T> {
    fn drop(&mut self) {
        self.job.stop();
        // SAFETY: By the invariant we hold a reference to the task, and this is its last use.
        unsafe { helpers::nvgsp_thread_stop(self.task.as_ptr()) };
    }
}
