// SPDX-License-Identifier: GPL-2.0

//! Keeps the VM's kernel log, and finds the kernel's warnings in it.

/// A position in the kernel's log.
#[derive(Clone, Copy, Debug, Default)]
pub struct Mark(usize);

#[derive(Default)]
pub(crate) struct Log {
    /// Each line's time in microseconds, and its text.
    lines: Vec<(u64, String)>,
    /// The numbers of the lines at `KERN_ERR` or worse.
    errors: Vec<usize>,
    /// Where the current test's part of the log begins.
    pub(crate) start: Mark,
    /// How far the log has been searched for warnings.
    checked: Mark,
    /// Substrings of the warnings that the current test expects.
    pub(crate) allowed: Vec<String>,
}

impl Log {
    /// Appends records in the format of `/dev/kmsg`.
    pub(crate) fn extend(&mut self, records: &str) {
        // Indented lines hold properties of the record before them.
        for record in records.lines().filter(|line| !line.starts_with(' ')) {
            let (fields, text) = record.split_once(';').unwrap_or(("", record));
            let time = fields.split(',').nth(2).and_then(|time| time.parse().ok());
            let lines = text.split("\\x0a").filter(|line| !line.is_empty());
            let first = self.lines.len();
            self.lines
                .extend(lines.map(|line| (time.unwrap_or(0), line.into())));
            if matches!(fields.split(',').next(), Some("0" | "1" | "2" | "3")) {
                self.errors.extend(first..self.lines.len());
            }
        }
    }

    pub(crate) fn end(&self) -> Mark {
        Mark(self.lines.len())
    }

    pub(crate) fn since(&self, mark: Mark) -> String {
        render(&self.lines[mark.0..])
    }

    pub(crate) fn errors_since(&self, mark: Mark) -> Vec<String> {
        let recent = self.errors.iter().filter(|&&line| line >= mark.0);
        recent.map(|&line| self.lines[line].1.clone()).collect()
    }

    /// Returns the first unexpected warning since the last call, with the lines that follow it.
    pub(crate) fn take_warning(&mut self) -> Option<String> {
        let from = std::mem::replace(&mut self.checked, Mark(self.lines.len()));
        let lines = &self.lines[from.0..];
        let first = lines.iter().position(|(_, text)| {
            is_warning(text) && !self.allowed.iter().any(|part| text.contains(part))
        })?;
        Some(render(&lines[first..lines.len().min(first + 50)]))
    }
}

fn render(lines: &[(u64, String)]) -> String {
    lines.iter().fold(String::new(), |all, (time, text)| {
        all + &format!("[{:5}.{:06}] {text}\n", time / 1_000_000, time % 1_000_000)
    })
}

/// Returns whether a line starts a bug report of the kernel or of one of its debugging tools. Only
/// the start of the line is matched, because a driver's message may quote any text from firmware.
fn is_warning(text: &str) -> bool {
    const OPENINGS: [&str; 16] = [
        "BUG:",
        "DMA-API:",
        "DMAR: [",
        "DMAR: DRHD: handling fault",
        "INFO: task ",
        "INFO: trying to register non-static key",
        "Kernel panic",
        "ODEBUG:",
        "Oops",
        "WARNING:",
        "kernel BUG",
        "kmemleak:",
        "rcu: INFO:",
        "rust_kernel: panicked",
        "sysfs: cannot create duplicate",
        "watchdog: BUG:",
    ];
    const ROUTINE: [&str; 7] = [
        "DMA-API: debugging enabled",
        "DMA-API: dma_debug_entry pool grown",
        "DMA-API: preallocated",
        "kmemleak: Automatic memory scanning",
        "kmemleak: Kernel memory leak detector initialized",
        "new suspected memory leaks",
        "ODEBUG: selftest passed",
    ];
    let text = text.trim_start();
    let opens = OPENINGS.iter().any(|opening| text.starts_with(opening));
    opens && !ROUTINE.iter().any(|routine| text.contains(routine))
        || text.starts_with("irq ") && text.contains("nobody cared")
}

#[cfg(test)]
mod tests {
    use super::*;

    fn warning_in(text: &str) -> Option<String> {
        let mut log = Log::default();
        log.extend(&format!(
            "6,1,5,-;before\n SUBSYSTEM=pci\n4,2,1500000,-;{text}\n"
        ));
        log.take_warning()
    }

    #[test]
    fn finds_each_checkers_report() {
        for line in [
            "WARNING: possible circular locking dependency detected",
            "BUG: KASAN: slab-use-after-free in f+0x1/0x2",
            "BUG: sleeping function called from invalid context at mm/slub.c:1",
            "DMA-API: nvgsp 0000:01:00.0: device driver has pending DMA allocations",
            "DMAR: [DMA Read NO_PASID] Request device [01:00.0] fault addr 0x1000",
            "INFO: task insmod:70 blocked for more than 120 seconds.",
            "irq 24: nobody cared (try booting with the \"irqpoll\" option)",
            "kmemleak: Kernel memory leak detector disabled",
        ] {
            assert_eq!(warning_in(line), Some(format!("[    1.500000] {line}\n")));
        }
    }

    #[test]
    fn passes_routine_and_quoted_lines() {
        assert_eq!(
            warning_in("DMA-API: preallocated 65536 debug entries"),
            None
        );
        assert_eq!(warning_in("nvgsp 0000:01:00.0: Xid 13: WARNING: x"), None);
    }

    #[test]
    fn an_allowed_warning_hides_no_other() {
        let mut log = Log::default();
        log.allowed.push("this".into());
        log.extend("4,1,0,-;WARNING: this\n4,2,0,-;\\x0aWARNING: that\n");
        assert_eq!(
            log.take_warning().unwrap(),
            "[    0.000000] WARNING: that\n"
        );
        assert_eq!(log.take_warning(), None);
    }
}
