// SPDX-License-Identifier: GPL-2.0

//! A request for a wipe, as user space writes it to `wipe_request` in sysfs.

use core::{ops::Range, str};

use kernel::prelude::*;

/// The most suspect ranges that one request may name.
const MAX_SUSPECTS: usize = 32;

/// A way to overwrite VRAM.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Method {
    /// The CPU writes through BAR1 in physical mode.
    Bar1,
    /// The firmware writes, with its fill control.
    Fill,
}

impl Method {
    pub(super) const ALL: [Self; 2] = [Self::Bar1, Self::Fill];

    pub(super) fn name(self) -> &'static str {
        match self {
            Self::Bar1 => "bar1",
            Self::Fill => "fill",
        }
    }
}

/// The options of one wipe. By default, a wipe resets the GPU and overwrites nothing.
#[derive(Default)]
pub(crate) struct Request {
    /// The number by which the writer recognises the progress and the report of this request.
    pub(crate) id: u64,
    /// The methods to try, in order, until one has overwritten VRAM.
    pub(super) methods: KVec<Method>,
    /// The ranges of VRAM that get extra markers, usually because an earlier wipe left data there.
    pub(super) suspects: KVec<Range<u64>>,
    /// If set, the request only tries its methods on this many bytes, and does not reset the GPU.
    pub(crate) sample: Option<u64>,
}

fn number(text: &str) -> Result<u64> {
    match text.strip_prefix("0x") {
        Some(digits) => u64::from_str_radix(digits, 16),
        None => text.parse(),
    }
    .map_err(|_| EINVAL)
}

impl Request {
    /// Parses words of the form `key=value`.
    ///
    /// # Errors
    ///
    /// `E2BIG` for too many suspect ranges, and `EINVAL` for any other mistake.
    pub(crate) fn parse(input: &[u8]) -> Result<Self> {
        let mut request = Self::default();
        let text = str::from_utf8(input).map_err(|_| EINVAL)?;
        for word in text.split_ascii_whitespace() {
            match word.split_once('=').ok_or(EINVAL)? {
                ("id", value) => request.id = number(value)?,
                ("overwrite", value) => request.add_method(value)?,
                ("suspect", value) => request.add_suspect(value)?,
                ("sample", value) => request.sample = Some(number(value)?),
                _ => return Err(EINVAL),
            }
        }
        let has_work = request
            .sample
            .is_none_or(|len| len > 0 && !request.methods.is_empty());
        (request.id != 0 && has_work)
            .then_some(request)
            .ok_or(EINVAL)
    }

    fn add_method(&mut self, name: &str) -> Result {
        let mut unused = Method::ALL
            .into_iter()
            .filter(|method| !self.methods.contains(method));
        let method = unused.find(|method| method.name() == name).ok_or(EINVAL)?;
        Ok(self.methods.push(method, GFP_KERNEL)?)
    }

    fn add_suspect(&mut self, text: &str) -> Result {
        let (first, last) = text.split_once('-').ok_or(EINVAL)?;
        let range = number(first)?..number(last)?.checked_add(1).ok_or(EINVAL)?;
        if range.is_empty() {
            return Err(EINVAL);
        }
        if self.suspects.len() == MAX_SUSPECTS {
            return Err(E2BIG);
        }
        Ok(self.suspects.push(range, GFP_KERNEL)?)
    }
}
