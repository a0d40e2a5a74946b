// SPDX-License-Identifier: GPL-2.0 OR MIT

//! What both kinds of event set share: their handles, and the wait.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::{fork, lock, registry};
use nvgsp::Watch;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often a waiter looks for what no open file tells: a GPU's return, or a new registration.
const LOOK_AGAIN: Duration = Duration::from_millis(500);

/// The sets of one kind. Another thread may free one at any time. Nobody sleeps under the lock.
pub struct Sets<T>(Mutex<BTreeMap<Handle, T>>);

impl<T: Default> Sets<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn create(&self) -> Handle {
        // One count for all kinds, so that a handle of the wrong kind is an invalid one.
        static NEXT: AtomicUsize = AtomicUsize::new(1);
        let handle = NEXT.fetch_add(1, Relaxed);
        lock(&self.0).insert(handle, T::default());
        handle
    }

    pub fn free(&self, handle: Handle) -> Result<()> {
        let set = lock(&self.0).remove(&handle);
        set.map(drop).ok_or(Error::InvalidArgument)
    }

    pub fn with<U>(&self, handle: Handle, act: impl FnOnce(&mut T) -> Result<U>) -> Result<U> {
        let mut sets = lock(&self.0);
        act(sets.get_mut(&handle).ok_or(Error::InvalidArgument)?)
    }

    /// Waits until `next` finds something in a set. A change of its `watches` has it look at once.
    pub fn wait<U>(
        &self,
        handle: Handle,
        milliseconds: u32,
        watches: impl Fn(&T) -> Vec<Watch>,
        next: impl Fn(&mut T) -> Result<Option<U>>,
    ) -> Result<U> {
        let (start, timeout) = (Instant::now(), Duration::from_millis(milliseconds.into()));
        loop {
            registry::require_init()?;
            // Opened first, so that what comes after the look ends the sleep.
            let watches = self.with(handle, |set| Ok(watches(set)))?;
            if let Some(found) = self.with(handle, &next)? {
                return Ok(found);
            }
            let left = timeout.checked_sub(start.elapsed()).ok_or(Error::Timeout)?;
            let (nap, asleep) = (left.min(LOOK_AGAIN), Instant::now());
            let changed = fork::step_aside(&watches, || Watch::wait(&watches, Some(nap)))?;
            // A signal ends the wait, as the reference says.
            if changed.is_empty() && asleep.elapsed() < nap {
                return Err(Error::Timeout);
            }
        }
    }
}
