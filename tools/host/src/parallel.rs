// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Work on several GPUs at once.

use std::{panic, thread};

/// Gives each item a thread, since the work is nearly all waiting, and one GPU may hang.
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
            // With no thread to be had, late is better than never.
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
