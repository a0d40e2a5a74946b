// SPDX-License-Identifier: GPL-2.0

//! Parses a trace, which is a recording of a driver's accesses to a GPU.
//!
//! A line starts with `R` or `W` for BAR0, or with `CR` or `CW` for configuration space. An offset
//! and a value follow, and then a width unless the width is 4. The line `RESET` is a bus reset, and
//! the line `I` is an interrupt.

use std::{
    fmt,
    path::{Path, PathBuf},
};

use crate::{
    bytes::{put, MIB},
    error::read_file,
    gpu::PROM,
    layout, Chip, Error,
};

const HEADER: &str = "# nvgsp-trace ";

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Kind {
    Read,
    Write,
    ConfigWrite,
    Reset,
}

/// The file and line of an access in a trace.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub file: PathBuf,
    pub line: usize,
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}:{}", self.file.display(), self.line)
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Access {
    pub kind: Kind,
    pub at: u32,
    pub value: u64,
    pub width: usize,
    file: usize,
    line: usize,
}

impl Access {
    pub fn bytes(&self) -> Vec<u8> {
        self.value.to_le_bytes()[..self.width].to_vec()
    }
}

/// The accesses of one run, read from one file or from several consecutive files.
pub struct Trace {
    files: Vec<PathBuf>,
    pub(crate) accesses: Vec<Access>,
    /// Whether the trace lacks its header. Such a trace may begin in the middle of a boot, and may
    /// omit its polls.
    pub(crate) is_excerpt: bool,
}

/// Parses a line. Returns `None` if the line is malformed, and `Some(None)` if the replay ignores
/// it.
fn parse(line: &str) -> Option<Option<(Kind, u32, u64, usize)>> {
    let hex = |text: &str| u64::from_str_radix(text.strip_prefix("0x")?, 16).ok();
    let (kind, at, value, width) = match line.split_whitespace().collect::<Vec<_>>()[..] {
        [] | ["I"] => return Some(None),
        [first, ..] if first.starts_with('#') => return Some(None),
        ["RESET"] => return Some(Some((Kind::Reset, 0, 0, 0))),
        [kind, at, value] => (kind, hex(at)?, hex(value)?, 4),
        [kind, at, value, width] => (kind, hex(at)?, hex(value)?, width.parse().ok()?),
        _ => return None,
    };
    let fits = matches!(width, 1 | 2 | 4) && value >> (8 * width) == 0 || width == 8;
    let (kind, limit) = match kind {
        "R" => (Some(Kind::Read), 1 << 31),
        "W" => (Some(Kind::Write), 1 << 31),
        // QEMU answers many configuration reads itself, so they say nothing about the GPU.
        "CR" => (None, 0x1000),
        "CW" => (Some(Kind::ConfigWrite), 0x1000),
        _ => return None,
    };
    (fits && at < limit).then_some(kind.map(|kind| (kind, at as u32, value, width)))
}

impl Trace {
    pub fn open(files: &[impl AsRef<Path>]) -> Result<Self, Error> {
        let mut trace = Self {
            files: files.iter().map(|path| path.as_ref().into()).collect(),
            accesses: Vec::new(),
            is_excerpt: true,
        };
        for (file, path) in trace.files.iter().enumerate() {
            let bytes = read_file(path)?;
            let text = String::from_utf8_lossy(&bytes);
            match text
                .lines()
                .next()
                .and_then(|line| line.strip_prefix(HEADER))
            {
                Some("1") => trace.is_excerpt &= file > 0,
                Some(_) => return Err(Error::about(path, "the trace is not of version 1")),
                None => {}
            }
            let before = trace.accesses.len();
            for (text, line) in text.lines().zip(1..) {
                let access = parse(text).ok_or_else(|| {
                    Error::about(path, format!("line {line} is not a valid access"))
                })?;
                trace
                    .accesses
                    .extend(access.map(|(kind, at, value, width)| Access {
                        kind,
                        at,
                        value,
                        width,
                        file,
                        line,
                    }));
            }
            if trace.accesses.len() == before {
                return Err(Error::about(path, "the trace holds no access"));
            }
        }
        Ok(trace)
    }

    pub(crate) fn place(&self, access: &Access) -> Place {
        Place {
            file: self.files[access.file].clone(),
            line: access.line,
        }
    }

    fn reads(&self) -> impl Iterator<Item = &Access> {
        let accesses = self.accesses.iter();
        accesses.filter(|access| access.kind == Kind::Read)
    }

    /// Returns the first value that was read from a register, skipping error values.
    fn first(&self, register: u32) -> Option<u32> {
        let reads = self.reads().filter(|read| read.at == register);
        let mut values = reads.map(|read| read.value as u32);
        values.find(|value| !matches!(value >> 16, 0xffff | 0xbadf))
    }

    /// Returns the traced chip, if the trace contains a read of its id.
    pub fn chip(&self) -> Option<Chip> {
        let id = self.first(0).or(self.first(0xa00))? >> 20 & 0x1ff;
        Chip::ALL
            .into_iter()
            .find(|chip| u32::from(chip.id()) == id)
    }

    pub fn vram_mib(&self) -> Option<u64> {
        let scaled = self.first(0x10_0ce0).map(layout::unscaled);
        scaled.or(self.first(0x11_83a4).map(u64::from))
    }

    /// Returns whether the traced GPU's VBIOS had placed a VGA workspace.
    pub fn has_display(&self) -> bool {
        self.first(0x62_5f04).is_some_and(|value| value & 8 != 0)
    }

    /// Returns the parts of the ROM that the driver read.
    pub(crate) fn rom(&self) -> Option<Vec<u8>> {
        let mut rom = None;
        for read in self.reads().filter(|read| PROM.contains(&read.at)) {
            let rom = rom.get_or_insert_with(|| vec![0xff; MIB as usize + 8]);
            put(rom, (read.at - PROM.start) as usize, &read.bytes());
        }
        rom
    }
}
