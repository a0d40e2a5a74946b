// SPDX-License-Identifier: GPL-2.0 OR MIT

//! `libnvidia-ml.so.1` for the GPUs that nvgsp holds, written from NVML's public reference.
//!
//! It only reads. What it can, it reads from sysfs, which needs no privilege. It starts no thread
//! and keeps no file open between calls.

mod abi;
mod api;
mod card;
mod error;
mod events;
mod ffi;
mod fork;
mod gpu;
mod registry;
mod sets;
mod system_events;
#[cfg(test)]
mod testing;
mod whereabouts;

use std::sync::{Mutex, MutexGuard, PoisonError};

/// A panic in one call, which that call reports, is no reason to fail all later ones.
fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
