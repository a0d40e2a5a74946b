// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Repairs of faulty VRAM. Ampere and later GPUs remap rows, and earlier GPUs retire pages.

use crate::bytes::{flag_at, u32_at, u64_at};
use crate::controls::{
    FB_GET_INFO_V2, FB_GET_OFFLINED_PAGES, FB_GET_REMAPPED_ROWS, FB_GET_ROW_REMAPPER_HISTOGRAM,
    GPU_GET_DRAIN_AND_RESET_STATUS, GPU_GET_RESET_STATUS,
};
use crate::{Device, Error};

const ROWS: usize = 512;
const ROW_SIZE: usize = 12;
const PAGES: usize = 64;
const PAGE_SIZE: usize = 32;
const FB_INFO_BUS_WIDTH: u32 = 0x0b;

/// The errors that led to a repair.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Cause {
    /// Repeated single-bit errors.
    Correctable,
    /// A double-bit error.
    Uncorrectable,
    /// A cause that NVIDIA's headers do not name.
    #[default]
    Other,
}

impl Cause {
    /// Returns the name of the cause, in lower case.
    pub fn name(self) -> &'static str {
        match self {
            Self::Correctable => "correctable",
            Self::Uncorrectable => "uncorrectable",
            Self::Other => "other",
        }
    }
}

/// A VRAM row that has been replaced by a spare row, or will be at the next reset.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Row {
    /// The memory partition that contains the row.
    pub partition: u8,
    /// The row's location within the partition.
    pub sublocation: u8,
    /// The kind of error that caused the remapping.
    pub cause: Cause,
    /// Whether the remapping is waiting for the next reset.
    pub pending: bool,
    /// When the remapping was recorded, in seconds since 1970.
    pub time: u32,
}

/// The GPU's permanent list of remapped rows.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RemappedRows {
    /// The rows, in the order in which the firmware lists them.
    pub rows: Vec<Row>,
    /// Whether a remapping is waiting for a reset.
    pub pending: bool,
    /// Whether a remapping has failed at any time in the GPU's life.
    pub failed: bool,
}

impl RemappedRows {
    /// Returns how many rows were remapped for `cause`.
    pub fn count(&self, cause: Cause) -> usize {
        self.rows.iter().filter(|row| row.cause == cause).count()
    }

    fn parse(reply: &[u8]) -> Option<Self> {
        let flags = reply.get(4)?;
        let table = reply.get(8..)?.get(..ROWS * ROW_SIZE)?;
        let row = |entry: &[u8]| {
            Some(Row {
                time: u32_at(entry, 4)?,
                partition: entry[8],
                sublocation: entry[9],
                cause: match entry[10] {
                    2 => Cause::Correctable,
                    3 => Cause::Uncorrectable,
                    _ => Cause::Other,
                },
                pending: entry[11] & 1 != 0,
            })
        };
        Some(Self {
            rows: entries(table, ROW_SIZE, u32_at(reply, 0)?, row)?,
            pending: flags & 1 != 0,
            failed: flags & 2 != 0,
        })
    }
}

/// A histogram of the memory banks, by the number of spare rows that each has left.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct SpareRows {
    /// Banks that have all their spare rows.
    pub max: u32,
    /// Banks that have used one spare row.
    pub high: u32,
    /// Banks that have used several spare rows, and have more than one left.
    pub partial: u32,
    /// Banks that have one spare row left.
    pub low: u32,
    /// Banks that have no spare row left.
    pub none: u32,
}

/// A retired page: 4 KiB of faulty VRAM that must not be used.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// The page's number while ECC is on.
    pub number: u64,
    /// The page's number while ECC is off.
    pub number_without_ecc: u64,
    /// The kind of error that caused the retirement.
    pub cause: Cause,
    /// Whether the page stays in use until the firmware's next boot.
    pub pending: bool,
    /// When the retirement was recorded, in seconds since 1970.
    pub time: u32,
}

/// The GPU's permanent list of retired pages.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct RetiredPages {
    /// The pages, in the order in which the firmware lists them. The list holds at most 64.
    pub pages: Vec<Page>,
    /// Whether a retirement is waiting for a reset.
    pub pending: bool,
}

impl RetiredPages {
    /// Returns how many pages were retired for `cause`.
    pub fn count(&self, cause: Cause) -> usize {
        self.pages.iter().filter(|page| page.cause == cause).count()
    }

    fn parse(reply: &[u8]) -> Option<Self> {
        let (table, tail) = reply.split_at_checked(PAGES * PAGE_SIZE)?;
        let page = |entry: &[u8]| {
            Some(Page {
                number: u64_at(entry, 0)?,
                number_without_ecc: u64_at(entry, 8)?,
                cause: match u32_at(entry, 20)? {
                    2 => Cause::Correctable,
                    4 => Cause::Uncorrectable,
                    _ => Cause::Other,
                },
                pending: u32_at(entry, 24)? == 1,
                time: u32_at(entry, 28)?,
            })
        };
        Some(Self {
            pages: entries(table, PAGE_SIZE, u32_at(tail, 0)?, page)?,
            // A deprecated flag, and its successor with a bit for each cause.
            pending: flag_at(tail, 4)? || tail.get(5)? & 0b11 != 0,
        })
    }
}

/// Parses the first `count` entries of a table. Returns `None` if the table has fewer.
fn entries<T>(
    table: &[u8],
    size: usize,
    count: u32,
    parse: impl Fn(&[u8]) -> Option<T>,
) -> Option<Vec<T>> {
    let used = table.get(..size.checked_mul(count as usize)?)?;
    used.chunks(size).map(parse).collect()
}

impl Device {
    /// Returns the GPU's remapped rows.
    pub fn remapped_rows(&self) -> Result<RemappedRows, Error> {
        self.read(FB_GET_REMAPPED_ROWS, &[], RemappedRows::parse)
    }

    /// Returns the histogram of the spare rows that are left for remapping.
    pub fn spare_rows(&self) -> Result<SpareRows, Error> {
        self.read(FB_GET_ROW_REMAPPER_HISTOGRAM, &[], |reply| {
            Some(SpareRows {
                max: u32_at(reply, 0)?,
                high: u32_at(reply, 4)?,
                partial: u32_at(reply, 8)?,
                low: u32_at(reply, 12)?,
                none: u32_at(reply, 16)?,
            })
        })
    }

    /// Returns the GPU's retired pages.
    pub fn retired_pages(&self) -> Result<RetiredPages, Error> {
        self.read(FB_GET_OFFLINED_PAGES, &[], RetiredPages::parse)
    }

    /// Returns whether the firmware has marked the GPU as needing a reset.
    pub fn reset_required(&self) -> Result<bool, Error> {
        self.read(GPU_GET_RESET_STATUS, &[], |reply| flag_at(reply, 0))
    }

    /// Returns whether the firmware recommends a reset once the MIG instances have finished their
    /// work.
    pub fn drain_and_reset_recommended(&self) -> Result<bool, Error> {
        self.read(GPU_GET_DRAIN_AND_RESET_STATUS, &[], |reply| {
            flag_at(reply, 0)
        })
    }

    /// Returns the width of the memory bus, in bits.
    pub fn memory_bus_width(&self) -> Result<u32, Error> {
        self.list_item(FB_GET_INFO_V2, FB_INFO_BUS_WIDTH)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rows_are_read_up_to_their_count() {
        let mut reply = vec![0; 6152];
        reply[..5].copy_from_slice(&[2, 0, 0, 0, 2]);
        reply[24..32].copy_from_slice(&[9, 0, 0, 0, 5, 1, 3, 1]);
        let record = RemappedRows::parse(&reply).unwrap();
        let second = Row {
            partition: 5,
            sublocation: 1,
            cause: Cause::Uncorrectable,
            pending: true,
            time: 9,
        };
        assert_eq!(record.rows, [Row::default(), second]);
        assert_eq!((record.pending, record.failed), (false, true));
        for (count, fits) in [(512u32, true), (513, false), (u32::MAX, false)] {
            reply[..4].copy_from_slice(&count.to_le_bytes());
            assert_eq!(RemappedRows::parse(&reply).is_some(), fits, "{count}");
        }
    }

    #[test]
    fn either_flag_says_that_a_retirement_is_pending() {
        for (tail, pending) in [
            ([0, 0], false),
            ([1, 0], true),
            ([0, 1], true),
            ([0, 2], true),
        ] {
            let mut reply = vec![0; 2056];
            reply[2052..2054].copy_from_slice(&tail);
            assert_eq!(RetiredPages::parse(&reply).unwrap().pending, pending);
            reply[2048] = 65;
            assert_eq!(RetiredPages::parse(&reply), None);
        }
    }
}
