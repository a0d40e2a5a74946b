// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Handles and waiting, shared by device event sets and system event sets.

use crate::abi::Handle;
use crate::error::{Error, Result};
use crate::{fork, lock, registry};
use nvgsp::Watch;
use std::collections::BTreeMap;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::Mutex;
use std::time::{Duration, Instant};

/// How often a waiter polls for changes that no watched file signals: a GPU that is bound again, or
/// a new registration.
const POLL_INTERVAL: Duration = Duration::from_millis(500);

/// All event sets of one kind, by handle. Another thread may free a set at any time. The lock is
/// never held while waiting.
pub struct Sets<T>(Mutex<BTreeMap<Handle, T>>);

impl<T: Default> Sets<T> {
    pub const fn new() -> Self {
        Self(Mutex::new(BTreeMap::new()))
    }

    pub fn create(&self) -> Handle {
        // Both kinds of set share this counter, so a handle of the wrong kind is always invalid.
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

    /// Waits until `next` returns an event from the set, or the timeout passes. `next` is called
    /// periodically, and at once when a file from `watches` changes.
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
            // Open the watches before calling `next`, so that an event in between ends the sleep.
            let watches = self.with(handle, |set| Ok(watches(set)))?;
            if let Some(found) = self.with(handle, &next)? {
                return Ok(found);
            }
            let left = timeout.checked_sub(start.elapsed()).ok_or(Error::Timeout)?;
            let (nap, asleep) = (left.min(POLL_INTERVAL), Instant::now());
            let changed = fork::allow_during(&watches, || Watch::wait(&watches, Some(nap)))?;
            // A signal ends the wait with a timeout, as NVML's API reference specifies.
            if changed.is_empty() && asleep.elapsed() < nap {
                return Err(Error::Timeout);
            }
        }
    }
}
