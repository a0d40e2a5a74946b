// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Runs work on several GPUs in parallel.

use std::{panic, thread};

/// Calls `work` on each item in its own thread, and returns the results in order. There is no pool,
/// because the work is mostly waiting and one hung GPU must not delay the others.
pub fn concurrently<T: Sync, R: Send>(items: &[T], work: impl Fn(&T) -> R + Sync) -> Vec<R> {
    let work = &work;
    if let [only] = items {
        return vec![work(only)];
    }
    thread::scope(|scope| {
        let start = |item| thread::Builder::new().spawn_scoped(scope, move || work(item));
        let threads: Vec<_> = items.iter().map(start).collect();
        let results = threads.into_iter().zip(items).map(|started| match started {
            (Ok(thread), _) => thread
                .join()
                .unwrap_or_else(|cause| panic::resume_unwind(cause)),
            // If the thread could not be created, do the work on this thread.
            (Err(_), item) => work(item),
        });
        results.collect()
    })
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::sync::{Condvar, Mutex};
    use std::time::Duration;

    #[test]
    fn no_item_waits_for_the_end_of_another() {
        let (arrived, changed) = (Mutex::new(0), Condvar::new());
        let results = concurrently(&[1, 2, 3, 4, 5, 6, 7, 8], |&item| {
            let mut count = arrived.lock().unwrap();
            *count += 1;
            changed.notify_all();
            let wait = changed.wait_timeout_while(count, Duration::from_secs(60), |n| *n < 8);
            assert!(!wait.unwrap().1.timed_out());
            item
        });
        assert_eq!(results, [1, 2, 3, 4, 5, 6, 7, 8]);
    }
}
