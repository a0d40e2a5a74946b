// SPDX-License-Identifier: GPL-2.0

//! Measures the frequency of the host's time stamp counter (TSC), which a VM's TSC also runs at.

#[cfg(not(target_arch = "x86_64"))]
pub fn tsc_khz() -> Option<u64> {
    None
}

#[cfg(target_arch = "x86_64")]
pub fn tsc_khz() -> Option<u64> {
    use std::sync::LazyLock;
    use std::time::{Duration, Instant};

    /// Returns a time and the TSC's value at that time. It keeps the fastest of 100 attempts, which
    /// is the least likely to have been preempted.
    fn sample() -> Option<(Instant, u64)> {
        let read = |_| {
            let before = Instant::now();
            // SAFETY: Every x86-64 processor has the instruction, and it touches no memory.
            let count = unsafe { std::arch::x86_64::_rdtsc() };
            (before.elapsed(), (before, count))
        };
        Some((0..100).map(read).min()?.1)
    }

    static KHZ: LazyLock<Option<u64>> = LazyLock::new(|| {
        let (start, first) = sample()?;
        std::thread::sleep(Duration::from_millis(10));
        let (end, last) = sample()?;
        let khz = last.checked_sub(first)? as f64 / (end - start).as_secs_f64() / 1e3;
        Some(khz as u64)
    });
    *KHZ
}
