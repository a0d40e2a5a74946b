// SPDX-License-Identifier: GPL-2.0

//! A lock that serves its waiters in order of arrival, and lets them time out or be killed.
//!
//! A mutex has no timeout, and a semaphore has either that or killability.
//!
//! A lock that is handed to a sleeper lies idle until that task runs. So each waiter's turn opens
//! a short slice of time, in which a task that is already running may take the lock if it is free.

use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
    ptr::NonNull,
};

use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Relaxed, Release},
        new_spinlock, SpinLock,
    },
    time::Delta,
};
use pin_init::stack_pin_init;

use super::{
    time::Moment,
    wait::{Patience, WaitQueue},
};

/// The longest slice.
const SLICE: Delta = Delta::from_millis(4);
/// A long line gets shorter slices, which add up to about this.
const ROUND: Delta = Delta::from_millis(64);

/// A task in the line. It lives on that task's stack.
#[pin_data]
struct Waiter {
    #[pin]
    wake: WaitQueue,
    /// Set when the lock has been handed to this task.
    served: Atomic<bool>,
    /// Set when this task is first in line and has to look for itself whether the lock is free.
    called: Atomic<bool>,
    /// Used only under the line's lock.
    next: UnsafeCell<Link>,
}

type Link = Option<NonNull<Waiter>>;

/// # Invariants
///
/// Every waiter that can be reached from `first` is alive, and there are `len` of them. Unless
/// `taken`, the first has been called.
struct Line {
    taken: bool,
    first: Link,
    len: u32,
    slice_end: Moment,
}

// SAFETY: The waiters are reached only through `&mut Line`, and what we use of them is `Sync`.
unsafe impl Send for Line {}

impl Line {
    /// The link that holds `target`: the last link if that is `None` or not in the line.
    fn link_to(&mut self, target: Link) -> &mut Link {
        let mut link = &mut self.first;
        while let Some(waiter) = link.filter(|&waiter| Some(waiter) != target) {
            // SAFETY: The waiter is alive by the invariant, and `&mut self` is the right to `next`.
            link = unsafe { &mut *waiter.as_ref().next.get() };
        }
        link
    }

    fn remove(&mut self, waiter: &Waiter) {
        let link = self.link_to(Some(waiter.into()));
        if link.is_some() {
            // SAFETY: The waiter is in this line, so `&mut self` is the right to `next`.
            *link = unsafe { *waiter.next.get() };
            self.len -= 1;
        }
    }

    /// Gives the lock to `waiter`, and starts a slice.
    fn serve(&mut self, waiter: &Waiter) {
        let share = Delta::from_nanos(ROUND.as_nanos() / i64::from(self.len.max(1)));
        self.slice_end = Moment::after(share.min(SLICE));
        self.taken = true;
        self.remove(waiter);
        waiter.served.store(true, Release);
    }

    /// Passes the lock on if the slice is over, and otherwise leaves it free.
    fn release(&mut self) {
        self.taken = false;
        // SAFETY: It is alive by the invariant, and cannot leave while we hold the line's lock.
        let Some(first) = self.first.map(|first| unsafe { first.as_ref() }) else {
            return;
        };
        if self.slice_end.has_passed() {
            self.serve(first);
            first.wake.wake_all();
        } else if !first.called.xchg(true, Relaxed) {
            first.wake.wake_all();
        }
    }
}

/// The lock, around a `T`.
#[pin_data]
pub(crate) struct Turnstile<T> {
    #[pin]
    line: SpinLock<Line>,
    data: UnsafeCell<T>,
}

// SAFETY: One task at a time gets at the `T`.
unsafe impl<T: Send> Sync for Turnstile<T> {}

impl<T> Turnstile<T> {
    /// A free lock.
    pub(crate) fn new(data: T) -> impl PinInit<Self> {
        pin_init!(Self {
            line <- new_spinlock!(Line {
                taken: false,
                first: None,
                len: 0,
                slice_end: Moment::now(),
            }),
            data: UnsafeCell::new(data),
        })
    }

    /// Takes the lock if it is free, or else waits behind all who came earlier.
    pub(crate) fn enter(&self, patience: Patience) -> Result<Turn<'_, T>> {
        self.join(patience, true)
    }

    /// Waits behind all who came earlier, even if the lock is free. This is for a long hold.
    pub(crate) fn enter_last(&self, patience: Patience) -> Result<Turn<'_, T>> {
        self.join(patience, false)
    }

    fn join(&self, patience: Patience, may_overtake: bool) -> Result<Turn<'_, T>> {
        let mut line = self.line.lock();
        if !line.taken && (may_overtake || line.first.is_none()) {
            line.taken = true;
            return Ok(Turn(self));
        }

        stack_pin_init!(let waiter = pin_init!(Waiter {
            wake <- WaitQueue::new(),
            served: Atomic::new(false),
            called: Atomic::new(false),
            next: UnsafeCell::new(None),
        }));
        let waiter: &Waiter = &waiter;
        // INVARIANT: The waiter is taken out below, if not before, while it is still alive.
        *line.link_to(None) = Some(waiter.into());
        line.len += 1;
        drop(line);

        let result = self.stand(waiter, patience);
        // Taking the lock also waits until whoever served us has let go of the waiter.
        let mut line = self.line.lock();
        line.remove(waiter);
        match result {
            Err(err) if !waiter.served.load(Acquire) => {
                // The next in line may have counted on us to take it.
                if !line.taken {
                    line.release();
                }
                Err(err)
            }
            _ => Ok(Turn(self)),
        }
    }

    /// Waits until `waiter` has been served.
    fn stand(&self, waiter: &Waiter, patience: Patience) -> Result {
        let served = || waiter.served.load(Acquire);
        let called = || waiter.called.load(Relaxed);
        waiter.wake.wait(patience, || served() || called())?;
        loop {
            let mut line = self.line.lock();
            if !line.taken {
                line.serve(waiter);
            }
            let slice_end = line.slice_end;
            if served() || slice_end.has_passed() {
                // Whoever else has the lock now will hand it to us.
                drop(line);
                return waiter.wake.wait(patience, served);
            }
            drop(line);
            // Nobody calls a second time, so the lock may be free by then.
            let waited = waiter.wake.wait(patience.at_most(slice_end), served);
            waited.or_else(|_| patience.check())?;
        }
    }
}

/// The held lock.
///
/// # Invariants
///
/// The line is `taken`, and no other `Turn` of it exists.
pub(crate) struct Turn<'a, T>(&'a Turnstile<T>);

impl<T> Deref for Turn<'_, T> {
    type Target = T;

    fn deref(&self) -> &T {
        // SAFETY: By the invariant, the data is ours.
        unsafe { &*self.0.data.get() }
    }
}

impl<T> DerefMut for Turn<'_, T> {
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: By the invariant, the data is ours.
        unsafe { &mut *self.0.data.get() }
    }
}

impl<T> Drop for Turn<'_, T> {
    fn drop(&mut self) {
        self.0.line.lock().release();
    }
}
