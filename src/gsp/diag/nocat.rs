// SPDX-License-Identifier: GPL-2.0

//! Keeps the firmware's journal of errors and failed assertions (NOCAT) as text for the dump.
//!
//! The records are not written to the kernel log, because a healthy firmware sends some too. Unlike
//! the firmware's logs, they can be read without NVIDIA's symbols, so they may be the only
//! explanation of a failed boot.

use core::fmt::{self, Display, Formatter, Write};

use kernel::{
    prelude::*,
    sync::{new_mutex, Mutex},
};

use crate::{
    abi::raw,
    sys::{
        text::{set_field, Cursor, Printable},
        time::wall_clock_ns,
    },
};

/// The number of records kept from the start of a boot, because they most likely caused the later
/// ones. The `LATEST` most recent records are kept as well.
const FIRST: usize = 16;
const LATEST: usize = 16;
/// The maximum length of a record's line. Only the strings at the end of a line can be truncated.
const LINE: usize = 768;
/// The number of data words shown, which covers an assertion's call stack and its count.
const WORDS: usize = 11;
/// The shortest run of printable bytes in a record's data that is shown as a string.
const MIN_STRING: usize = 5;

/// The maximum number of bytes that [`Journal::show`] writes.
pub(super) const SIZE: usize = (FIRST + LATEST) * LINE;

struct Lines {
    /// Allocated in advance, because a record may arrive when memory is short.
    text: KVVec<u8>,
    count: usize,
}

impl Lines {
    /// Returns the line buffer for record number `index`, counted from 0.
    fn slot(&mut self, index: usize) -> &mut [u8] {
        let later = index.checked_sub(FIRST);
        let slot = later.map_or(index, |later| FIRST + later % LATEST);
        self.text.chunks_mut(LINE).nth(slot).unwrap_or_default()
    }
}

/// The records of one boot of the firmware.
#[pin_data]
pub(crate) struct Journal {
    #[pin]
    lines: Mutex<Lines>,
}

impl Journal {
    pub(super) fn new() -> impl PinInit<Self, Error> {
        try_pin_init!(Self {
            lines <- new_mutex!(Lines {
                text: KVVec::zeroed(SIZE, GFP_KERNEL)?,
                count: 0,
            }),
        })
    }

    pub(super) fn restart(&self) {
        self.lines.lock().count = 0;
    }

    /// Decodes `record`, and stores it as a line of text.
    pub(crate) fn record(&self, record: &raw::gsp_nocat_record) {
        let mut lines = self.lines.lock();
        let index = lines.count;
        lines.count = index.saturating_add(1);
        let (number, now) = (lines.count, wall_clock_ns());
        set_field(
            lines.slot(index),
            format_args!("number={number} time_ns={now} {}", Fields(record)),
        );
    }

    /// Writes a line for each record that is kept, oldest first.
    pub(super) fn show(&self, out: &mut Cursor<'_>) -> Result {
        let mut lines = self.lines.lock();
        let count = lines.count;
        let latest = count.saturating_sub(LATEST).max(FIRST)..count;
        for index in Iterator::chain(0..count.min(FIRST), latest) {
            writeln!(out, "{}", Printable(lines.slot(index)));
        }
        Ok(())
    }
}

/// Formats a record as `key=value` pairs, with the strings from its data at the end.
struct Fields<'a>(&'a raw::gsp_nocat_record);

impl Display for Fields<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let record = self.0;
        // `NV2080_NOCAT_JOURNAL_REC_TYPE_*`.
        let kind = match record.kind {
            1 => "bugcheck",
            2 => "engine",
            3 => "timeout",
            4 => "channel",
            5 => "assertion",
            _ => "unknown",
        };
        write!(f, "kind={kind}")?;
        for (key, value) in [
            ("code", record.code),
            ("subsystem", record.subsystem.into()),
            ("bugcheck", record.bugcheck.into()),
            ("timeout_reason", record.timeout_reason.into()),
        ] {
            if value != 0 {
                write!(f, " {key}={value:#x}")?;
            }
        }
        for (key, name) in [("source", &record.source), ("engine", &record.engine)] {
            if name[0] != 0 {
                write!(f, " {key}=")?;
                let mut bytes = name.iter().take_while(|&&byte| byte != 0);
                bytes.try_for_each(|&byte| match byte {
                    b' ' => f.write_char('_'),
                    _ => Printable(&[byte]).fmt(f),
                })?;
            }
        }

        let data = record.data.get(..record.data_size as usize);
        let data = data.unwrap_or(&record.data);
        let words = data.chunks_exact(4).flat_map(u32::read_from_bytes);
        list(f, " data=", ",", words.take(WORDS), |f, word| {
            write!(f, "{word:#x}")
        })?;
        let runs = data.split(|byte| !(b' '..=b'~').contains(byte));
        let strings = runs.filter(|run| run.len() >= MIN_STRING);
        list(f, " text=", "; ", strings, |f, run| Printable(run).fmt(f))
    }
}

/// Writes `key` followed by `items` joined with `separator`, or nothing if there are no items.
fn list<T>(
    f: &mut Formatter<'_>,
    key: &str,
    separator: &str,
    items: impl Iterator<Item = T>,
    show: impl Fn(&mut Formatter<'_>, T) -> fmt::Result,
) -> fmt::Result {
    items.enumerate().try_for_each(|(index, item)| {
        f.write_str(if index == 0 { key } else { separator })?;
        show(f, item)
    })
}
