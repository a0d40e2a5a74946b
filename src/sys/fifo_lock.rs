// SPDX-License-Identifier: GPL-2.0

//! A sleeping lock that is granted in strict order of arrival, and whose waiters can time out or be
//! killed.
//!
//! No kernel lock has all three properties. A mutex has no timeout, and a running task can take it
//! ahead of the waiters. A semaphore wait can have a timeout or be killable, but not both.

use core::cell::UnsafeCell;

use kernel::{bindings, prelude::*, sync::LockClassKey, types::Opaque};

use super::{
    helpers,
    wait::{Deadline, WaitQueue},
};

/// A first-in, first-out lock that protects a `T`.
///
/// # Invariants
///
/// Only the task that is first on `queue` uses `data`. Tasks join at the tail, so the first task
/// stays first until it leaves the queue.
#[pin_data]
pub(crate) struct FifoLock<T> {
    #[pin]
    queue: WaitQueue,
    #[pin]
    lockdep: Opaque<bindings::lockdep_map>,
    data: UnsafeCell<T>,
}

// SAFETY: The wait queue and the lockdep map are not tied to a thread, and `T` is `Send`.
unsafe impl<T: Send> Send for FifoLock<T> {}
// SAFETY: Only one task at a time can access the `T`, and only as `&mut T`.
unsafe impl<T: Send> Sync for FifoLock<T> {}

impl<T> FifoLock<T> {
    /// Creates an unlocked lock, which lockdep reports as `name`.
    pub(crate) fn new(
        data: T,
        name: &'static CStr,
        key: Pin<&'static LockClassKey>,
    ) -> impl PinInit<Self> {
        pin_init!(Self {
            queue <- WaitQueue::new(),
            lockdep <- Opaque::ffi_init(|map| {
                // SAFETY: `map` is writable and pinned; the name and the key are static.
                unsafe { helpers::nvgsp_lock_map_init(map, name.as_char_ptr(), key.as_ptr()) }
            }),
            data: UnsafeCell::new(data),
        })
    }

    /// Waits until all earlier callers have finished, and then runs `body` with the lock held.
    /// Fails with `ETIMEDOUT` or `EINTR` if `deadline` ends the wait.
    pub(crate) fn with<R>(&self, deadline: Deadline, body: impl FnOnce(&mut T) -> R) -> Result<R> {
        // SAFETY: The map is initialised, and released below.
        unsafe { helpers::nvgsp_lock_map_acquire(self.lockdep.get()) };
        let result = self.queue.enqueued(|entry| {
            deadline.sleep_until(|| entry.is_first())?;
            // SAFETY: This task is first on the queue, so by the invariant it has exclusive access
            // to `data`. The queue's spinlock orders this access after the previous holder's.
            Ok(body(unsafe { &mut *self.data.get() }))
        });
        // Wake the next task even after a failed wait, because this task may have become first just
        // as it gave up.
        self.queue.wake_first();
        // SAFETY: Acquired above.
        unsafe { helpers::nvgsp_lock_map_release(self.lockdep.get()) };
        result
    }
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_fifo_lock)]
mod tests {
    use kernel::{
        sync::{Arc, Completion},
        time::Delta,
        workqueue,
    };

    use super::*;

    const PAUSE: Delta = Delta::from_millis(200);

    /// Checks the order when the second waiter times out and the holder locks again immediately.
    #[test]
    fn serves_in_order_of_arrival() -> Result {
        let served = KVec::with_capacity(8, GFP_KERNEL)?;
        let lock = FifoLock::new(served, c"nvgsp_test", kernel::static_lock_class!());
        let lock = Arc::pin_init(lock, GFP_KERNEL)?;
        let join = |number: u32, deadline| {
            let started = Arc::pin_init(Completion::new(), GFP_KERNEL)?;
            let (lock, signal) = (lock.clone(), started.clone());
            workqueue::system_unbound().try_spawn(GFP_KERNEL, move || {
                signal.complete_all();
                let _ = lock.with(deadline, |served| served.push_within_capacity(number));
            })?;
            started.wait_for_completion();
            Deadline::never().sleep(PAUSE)
        };

        let never = Deadline::never();
        lock.with(never, |_| {
            join(1, never)?;
            join(2, Deadline::after(PAUSE))?;
            join(3, never)?;
            join(4, never)
        })??;
        assert!(lock.with(never, |served| served.as_slice() == [1, 3, 4])?);
        // Give the last worker time to return from this module's code.
        never.sleep(PAUSE)
    }
}
