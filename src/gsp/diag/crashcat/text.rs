// SPDX-License-Identifier: GPL-2.0

//! Formats crash reports for the kernel log and for dumps. The output contains no text that the
//! firmware supplied.

use core::fmt::{self, Display, Formatter, Write};

use super::report::{Cause, Containment, Crash, Mode, Report, Reporter, Words};

/// The maximum length of a line that [`Fields`] or [`Addresses`] produces.
pub(crate) const MAX_LINE: usize = 1400;
/// The number of stack addresses that are shown. `TRACE_DEPTH` is the same for trace addresses.
const STACK_DEPTH: usize = 32;
const TRACE_DEPTH: usize = 16;

impl Crash {
    fn mode_name(&self) -> &'static str {
        match (self.mode, self.reporter) {
            (Mode::User, _) => "task",
            (Mode::Supervisor, _) | (Mode::Machine, Reporter::Libos2) => "kernel",
            (Mode::Machine, _) => "monitor",
            (Mode::Unspecified, _) => "unspecified",
        }
    }

    fn cause_name(&self) -> &'static str {
        match self.cause {
            Cause::Exception => "exception",
            Cause::Timeout => "timeout",
            Cause::Panic(_) => "panic",
            Cause::Unknown => "unknown",
        }
    }

    fn reason(&self) -> Option<&'static str> {
        match (self.cause, self.reporter) {
            (Cause::Exception, Reporter::Libos2 | Reporter::Libos3) => trap_name(self.data),
            (Cause::Panic(code), Reporter::Libos2) => libos2_panic_name(code),
            (Cause::Panic(code), Reporter::Libos3) => libos3_panic_name(code),
            _ => None,
        }
    }
}

/// Formats the text of Xid 120 as NVIDIA's driver does, so that log monitors recognise it.
impl Display for Crash {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        write!(f, "GSP {} {}", self.mode_name(), self.cause_name())?;
        if let Some(reason) = self.reason() {
            write!(f, ": {reason}")?;
        }
        let Self { pc, data, .. } = self;
        match self.cause {
            Cause::Exception => write!(f, " (cause:{data:#x}) @ pc:{pc:#x}")?,
            Cause::Panic(code) => write!(f, " ({code}) @ pc:{pc:#x}, aux:{data:#x}")?,
            Cause::Timeout | Cause::Unknown => write!(f, " @ pc:{pc:#x}")?,
        }
        if self.reporter != Reporter::Libos2 {
            write!(f, ", partition:{}#{}", self.partition, self.ucode)?;
        }
        self.task.map_or(Ok(()), |task| write!(f, ", task:{task}"))
    }
}

/// Formats a report as `key=value` pairs.
pub(crate) struct Fields<'a>(pub(crate) &'a Report<'a>);

impl Display for Fields<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let crash = &self.0.crash;
        let contained = if crash.is_contained() { "yes" } else { "no" };
        write!(f, "contained={contained} cause={}", crash.cause_name())?;
        if let Some(reason) = crash.reason() {
            f.write_str(" reason=")?;
            let hyphenated = |letter| if letter == ' ' { '-' } else { letter };
            let mut letters = reason.chars().map(hyphenated);
            letters.try_for_each(|letter| f.write_char(letter))?;
        }
        if let Cause::Panic(code) = crash.cause {
            write!(f, " code={code}")?;
        }
        write!(f, " mode={}", crash.mode_name())?;
        if let Some(task) = crash.task {
            write!(f, " task={task}")?;
        }
        write!(f, " pc={:#x} data={:#x}", crash.pc, crash.data)?;
        write!(f, " partition={} ucode={}", crash.partition, crash.ucode)?;

        let containment = match crash.containment {
            Containment::Unspecified => "unspecified",
            Containment::Task => "task",
            Containment::Kernel => "kernel",
            Containment::Monitor => "monitor",
            Containment::Hart => "hart",
            Containment::Uncontained => "uncontained",
            Containment::Unknown => "unknown",
        };
        let reporter = match crash.reporter {
            Reporter::Libos2 => "libos2",
            Reporter::Libos3 => "libos3",
            Reporter::Unknown => "unknown",
        };
        write!(f, " containment={containment} reporter={reporter}")?;
        write!(f, " version={:#x}{}", crash.version, Addresses(self.0))?;
        list(f, "trace", &self.0.trace, TRACE_DEPTH)
    }
}

/// Formats a report's registers and stack as `key=value` pairs, each preceded by a space.
pub(crate) struct Addresses<'a>(pub(crate) &'a Report<'a>);

impl Display for Addresses<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if let Some(value) = self.0.trap_value {
            write!(f, " tval={value:#x}")?;
        }
        if let Some((ra, sp)) = self.0.frame {
            write!(f, " ra={ra:#x} sp={sp:#x}")?;
        }
        list(f, "stack", &self.0.stack, STACK_DEPTH)
    }
}

fn list(f: &mut Formatter<'_>, key: &str, addresses: &Words<'_>, depth: usize) -> fmt::Result {
    let mut addresses = addresses.clone().take(depth);
    if let Some(first) = addresses.next() {
        write!(f, " {key}={first:#x}")?;
    }
    addresses.try_for_each(|address| write!(f, ",{address:#x}"))
}

/// Returns the name of the RISC-V trap with the cause code `xcause`.
fn trap_name(xcause: u64) -> Option<&'static str> {
    let is_interrupt = xcause >> 63 != 0;
    Some(match (is_interrupt, xcause & 0x1f) {
        (true, 0..=3) => "software interrupt",
        (true, 4..=7) => "timer interrupt",
        (true, 8..=11) => "external interrupt",
        (false, 0) => "instruction address misaligned",
        (false, 1) => "instruction access fault",
        (false, 2) => "illegal instruction",
        (false, 3) => "breakpoint",
        (false, 4) => "load address misaligned",
        (false, 5) => "load access fault",
        (false, 6) => "store address misaligned",
        (false, 7) => "store access fault",
        (false, 8..=11) => "environment call",
        (false, 12) => "instruction access page fault",
        (false, 13) => "load access page fault",
        (false, 15) => "store access page fault",
        _ => return None,
    })
}

fn libos2_panic_name(code: u8) -> Option<&'static str> {
    Some(match code {
        1 => "unrecoverable task crash",
        // LIBOS 2 numbers these reasons one higher than LIBOS 3.
        2..=7 | 9 | 11 | 12 => return libos3_panic_name(code - 1),
        8 => "stack overwritten",
        10 => "test",
        _ => return None,
    })
}

fn libos3_panic_name(code: u8) -> Option<&'static str> {
    Some(match code {
        1 => "unhandled state",
        2 => "invalid configuration",
        3 => "fatal hardware error",
        4 => "insufficient resources",
        5 => "timeout",
        6 => "environment call failed",
        8 => "invalid memory access",
        10 => "programming error",
        11 => "assertion failed",
        12 => "unhandled trap",
        13 => "instruction access fault",
        _ => return None,
    })
}
