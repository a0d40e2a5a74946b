// SPDX-License-Identifier: GPL-2.0

//! Turns Ctrl-C into an error in the code that is waiting for the VM, so that cleanup still runs.

use anyhow::{ensure, Result};
use signal_hook::consts::{SIGHUP, SIGINT, SIGQUIT, SIGTERM};
use signal_hook::flag;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, RecvTimeoutError};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

/// The signals by which a user or a terminal ends a program.
pub(crate) const SIGNALS: [i32; 4] = [SIGHUP, SIGINT, SIGQUIT, SIGTERM];

static INTERRUPTED: LazyLock<Arc<AtomicBool>> = LazyLock::new(Arc::default);

/// Installs handlers for [`SIGNALS`]. The first signal only makes [`check`] fail, and a second
/// signal ends the program.
pub fn catch() -> Result<()> {
    for signal in SIGNALS {
        flag::register_conditional_default(signal, INTERRUPTED.clone())?;
        flag::register(signal, INTERRUPTED.clone())?;
    }
    Ok(())
}

/// Fails once the program has been interrupted.
pub fn check() -> Result<()> {
    ensure!(!INTERRUPTED.load(Ordering::Relaxed), "interrupted");
    Ok(())
}

/// Receives like [`Receiver::recv_timeout`], but returns the outer error if the program is
/// interrupted.
pub(crate) fn receive<T>(
    from: &Receiver<T>,
    timeout: Duration,
) -> Result<Result<T, RecvTimeoutError>> {
    let start = Instant::now();
    loop {
        let left = timeout.saturating_sub(start.elapsed());
        let received = from.recv_timeout(left.min(Duration::from_millis(100)));
        check()?;
        if left.is_zero() || !matches!(received, Err(RecvTimeoutError::Timeout)) {
            return Ok(received);
        }
    }
}
