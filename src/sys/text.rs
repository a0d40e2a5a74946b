// SPDX-License-Identifier: GPL-2.0

//! Writes text and bytes into fixed-size buffers.

use core::fmt::{self, Write};

/// A writer that fills a buffer from its start, and silently discards what does not fit.
pub(crate) struct Cursor<'a> {
    buf: &'a mut [u8],
    len: usize,
}

impl<'a> Cursor<'a> {
    /// Creates a writer at the start of `buf`.
    pub(crate) fn new(buf: &'a mut [u8]) -> Self {
        Self { buf, len: 0 }
    }

    /// Returns the number of bytes written.
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    /// Advances by `len` bytes, or by as many as are left, and returns them for the caller to fill.
    pub(crate) fn take(&mut self, len: usize) -> &mut [u8] {
        let start = self.len;
        self.len = start.saturating_add(len).min(self.buf.len());
        self.buf.get_mut(start..self.len).unwrap_or_default()
    }

    /// Returns the unwritten part of the buffer. After writing to it, call [`Self::take`] to
    /// advance.
    pub(crate) fn rest(&mut self) -> &mut [u8] {
        self.buf.get_mut(self.len..).unwrap_or_default()
    }

    /// Appends bytes.
    pub(crate) fn push(&mut self, bytes: &[u8]) {
        let place = self.take(bytes.len());
        if let Some(fitting) = bytes.get(..place.len()) {
            place.copy_from_slice(fitting);
        }
    }

    /// Appends formatted text. With this method, `write!` on a cursor has no result to check.
    pub(crate) fn write_fmt(&mut self, args: fmt::Arguments<'_>) {
        // `write_str` cannot fail, and an error from a `Display` impl would only truncate the text.
        let _ = fmt::write(self, args);
    }
}

impl Write for Cursor<'_> {
    fn write_str(&mut self, text: &str) -> fmt::Result {
        self.push(text.as_bytes());
        Ok(())
    }
}

/// Displays bytes up to the first NUL, with `?` for every byte that is not printable ASCII.
///
/// All text from the firmware is displayed this way, so that it cannot forge a log line or send
/// escape sequences to a terminal.
pub(crate) struct Printable<'a>(pub(crate) &'a [u8]);

impl fmt::Display for Printable<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0
            .iter()
            .take_while(|&&byte| byte != 0)
            .try_for_each(|&byte| match byte {
                b' '..=b'~' => f.write_char(byte.into()),
                _ => f.write_char('?'),
            })
    }
}

/// Overwrites `field` with `text` and pads it with NULs. Long text is truncated to leave one NUL.
pub(crate) fn set_field(field: &mut [u8], text: impl fmt::Display) {
    field.fill(0);
    if let Some((_, room)) = field.split_last_mut() {
        write!(Cursor::new(room), "{text}");
    }
}
