// SPDX-License-Identifier: GPL-2.0

//! A deadline, and ways to go on after a failure.

use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::Duration;

/// How long any one step may take. It tells a hang from a busy host, and measures nothing.
pub const DEADLINE: Duration = Duration::from_secs(180);

/// Fails with the errors of all these outcomes, if there is one.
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
