// SPDX-License-Identifier: GPL-2.0

//! Bounds-checked access to little-endian data. Each `what` argument names the data in the error.

use super::{Error, Result};
use core::ops::Range;

/// Returns the range of `len` bytes at `offset`, or an error if the range ends after `limit`.
pub(super) fn range(
    what: &'static str,
    offset: usize,
    len: usize,
    limit: usize,
) -> Result<Range<usize>> {
    match offset.checked_add(len) {
        Some(end) if end <= limit => Ok(offset..end),
        _ => Err(Error::OutOfBounds {
            what,
            offset,
            len,
            limit,
        }),
    }
}

/// Returns the `len` bytes at `offset`.
pub(super) fn slice<'a>(
    what: &'static str,
    bytes: &'a [u8],
    offset: usize,
    len: usize,
) -> Result<&'a [u8]> {
    let range = range(what, offset, len, bytes.len())?;
    Ok(bytes.get(range).unwrap_or_default())
}

/// Returns the `len` bytes at `offset` as a mutable slice.
pub(super) fn slice_mut<'a>(
    what: &'static str,
    bytes: &'a mut [u8],
    offset: usize,
    len: usize,
) -> Result<&'a mut [u8]> {
    let range = range(what, offset, len, bytes.len())?;
    Ok(bytes.get_mut(range).unwrap_or_default())
}

/// Decodes a little-endian number of up to eight bytes, saturating at `usize::MAX`.
pub(super) fn value(field: &[u8]) -> usize {
    field.iter().rev().fold(0, |high: usize, &byte| {
        high.saturating_mul(256).saturating_add(byte.into())
    })
}

/// Reads `N` 32-bit words at `offset`, and widens them for use as offsets and lengths.
pub(super) fn words<const N: usize>(
    what: &'static str,
    bytes: &[u8],
    offset: usize,
) -> Result<[usize; N]> {
    let fields = slice(what, bytes, offset, N.saturating_mul(4))?;
    let mut words = [0; N];
    for (word, field) in words.iter_mut().zip(fields.chunks_exact(4)) {
        *word = value(field);
    }
    Ok(words)
}

/// Copies `source` into `bytes` at `offset`.
pub(super) fn put(
    what: &'static str,
    bytes: &mut [u8],
    offset: usize,
    source: &[u8],
) -> Result<()> {
    slice_mut(what, bytes, offset, source.len())?.copy_from_slice(source);
    Ok(())
}

/// Writes `words` into `bytes` at `offset`.
pub(super) fn put_words(
    what: &'static str,
    bytes: &mut [u8],
    offset: usize,
    words: &[u32],
) -> Result<()> {
    let fields = slice_mut(what, bytes, offset, size_of_val(words))?;
    for (field, word) in fields.chunks_exact_mut(4).zip(words) {
        field.copy_from_slice(&word.to_le_bytes());
    }
    Ok(())
}

/// Converts `value` to `u32`, or returns an error if it does not fit.
pub(super) fn narrow(what: &'static str, value: usize) -> Result<u32> {
    u32::try_from(value).map_err(|_| Error::invalid(what, value))
}

/// Returns `value`, or an error if it is not a multiple of `align`.
pub(super) fn aligned(what: &'static str, value: usize, align: usize) -> Result<usize> {
    match value.checked_rem(align) {
        Some(0) => Ok(value),
        _ => Err(Error::Misaligned { what, value, align }),
    }
}

/// Rounds `value` up to a multiple of `align`, saturating at `usize::MAX`.
pub(super) fn round_up(value: usize, align: usize) -> usize {
    value.checked_next_multiple_of(align).unwrap_or(usize::MAX)
}
