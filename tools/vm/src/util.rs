// SPDX-License-Identifier: GPL-2.0

//! The default timeout, and helpers for continuing after a failure.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// The timeout for any one request. It is generous, so that only a hang exceeds it on a busy host.
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Returns `Ok` if all `outcomes` are `Ok`, and otherwise one error that lists all their errors.
pub fn all_of(outcomes: impl IntoIterator<Item = anyhow::Result<()>>) -> anyhow::Result<()> {
    let errors = outcomes.into_iter().filter_map(Result::err);
    let mut errors: Vec<_> = errors.map(|error| format!("{error:#}")).collect();
    errors.dedup();
    anyhow::ensure!(errors.is_empty(), "{}", errors.join("\n"));
    Ok(())
}

/// Locks a mutex that a panic in another thread may have poisoned.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
