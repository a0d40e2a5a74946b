// SPDX-License-Identifier: GPL-2.0

//! Turns Ctrl-C into an error of whatever waits for the guest, so that a run tidies up.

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

/// From now on the first such signal is only noted. A second ends the program.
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

/// Like [`Receiver::recv_timeout`], but the outer result fails on an interrupt.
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
