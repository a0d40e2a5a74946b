// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `libnvidia-ml.so.1` for GPUs that are bound to nvgsp, written from NVML's public API reference.
//!
//! The library never changes a GPU. It reads from sysfs where it can, because that needs no
//! privilege. It starts no thread and keeps no file open between calls.

mod abi;
mod api;
mod error;
mod events;
mod ffi;
mod fork;
mod gpu;
mod known_gpu;
mod presence;
mod registry;
mod sets;
mod system_events;
#[cfg(test)]
mod testing;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// Locks `mutex`, ignoring poisoning. The call that panicked has reported an error, and later calls
/// should still work.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
