// SPDX-License-Identifier: GPL-2.0

//! A lock that serves in order of arrival, and whose waiters can time out or be killed.
//!
//! A mutex has no timeout, and a semaphore has either that or killability.

use core::{
    cell::UnsafeCell,
    ops::{Deref, DerefMut},
    ptr::NonNull,
};

use kernel::{
    prelude::*,
    sync::{
        atomic::{Acquire, Atomic, Release},
        new_spinlock, SpinLock,
    },
};
use pin_init::stack_pin_init;

use super::wait::{Patience, WaitQueue};

/// A task in the line. It lives on that task's stack.
#[pin_data]
struct Waiter {
    #[pin]
    wake: WaitQueue,
    /// Set when the lock has been handed to this task.
    served: Atomic<bool>,
    /// Used only under the line's lock.
    next: UnsafeCell<Link>,
}

type Link = Option<NonNull<Waiter>>;

/// # Invariants
///
/// Every waiter that can be reached from `first` is alive. There are none unless `taken`.
struct Line {
    taken: bool,
    first: Link,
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
            line <- new_spinlock!(Line { taken: false, first: None }),
            data: UnsafeCell::new(data),
        })
    }

    /// Waits behind all who came earlier.
    pub(crate) fn enter(&self, patience: Patience) -> Result<Turn<'_, T>> {
        let mut line = self.line.lock();
        if !line.taken {
            line.taken = true;
            return Ok(Turn(self));
        }

        stack_pin_init!(let waiter = pin_init!(Waiter {
            wake <- WaitQueue::new(),
            served: Atomic::new(false),
            next: UnsafeCell::new(None),
        }));
        let waiter: &Waiter = &waiter;
        // INVARIANT: The waiter is taken out below, if not before, while it is still alive.
        *line.link_to(None) = Some(waiter.into());
        drop(line);

        let result = waiter.wake.wait(patience, || waiter.served.load(Acquire));
        // Taking the lock also waits until whoever served us has let go of the waiter.
        self.line.lock().remove(waiter);
        match result {
            Err(err) if !waiter.served.load(Acquire) => Err(err),
            _ => Ok(Turn(self)),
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
        let mut line = self.0.line.lock();
        let Some(next) = line.first else {
            line.taken = false;
            return;
        };
        // SAFETY: It is alive by the line's invariant, and cannot leave while we hold the lock.
        let next = unsafe { next.as_ref() };
        line.remove(next);
        // The lock stays taken, so that a newcomer cannot slip in ahead.
        next.served.store(true, Release);
        next.wake.wake_all();
    }
}
