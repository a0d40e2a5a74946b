// SPDX-License-Identifier: GPL-2.0 OR MIT

//! Xids: the numbered errors that the firmware and the driver report.

use crate::bytes::{array_at, string_at};
use crate::Gpu;
use std::io;

/// The size of `struct nvgsp_xid`.
const RECORD: usize = 256;

/// The occurrences of one Xid number on one GPU, since the probe or since the last reset.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Xid {
    /// The Xid's number, such as 95.
    pub number: u32,
    /// How many times the Xid occurred.
    pub count: u64,
    /// How many times the Xid occurred since the firmware's last boot.
    pub count_since_boot: u64,
    /// When the Xid first occurred, in nanoseconds since 1970.
    pub first_ns: u64,
    /// When the Xid last occurred, in nanoseconds since 1970.
    pub last_ns: u64,
    /// The message of the last occurrence.
    pub text: String,
}

impl Xid {
    /// Parses the `xids` section of a dump. Returns `None` if the last record is truncated.
    pub fn parse_section(section: &[u8]) -> Option<Vec<Self>> {
        Self::parse(section, u32::from_le_bytes, u64::from_le_bytes)
    }

    fn parse(
        table: &[u8],
        word: fn([u8; 4]) -> u32,
        long: fn([u8; 8]) -> u64,
    ) -> Option<Vec<Self>> {
        let record = |record: &[u8]| {
            Some(Self {
                number: word(array_at(record, 0)?),
                count: long(array_at(record, 8)?),
                count_since_boot: long(array_at(record, 16)?),
                first_ns: long(array_at(record, 24)?),
                last_ns: long(array_at(record, 32)?),
                text: string_at(record, 40, RECORD - 40)?,
            })
        };
        table.chunks(RECORD).map(record).collect()
    }
}

impl Gpu {
    /// Returns how many Xids have occurred since the probe. [`Gpu::watch`] can wait for the next.
    pub fn xid_count(&self) -> io::Result<u64> {
        self.attribute("xid_count", |text| text.parse().ok())
    }

    /// Returns one entry for each Xid number since the probe, in order of first occurrence.
    pub fn xids(&self) -> io::Result<Vec<Xid>> {
        self.xid_table("nvgsp/xids")
    }

    /// Returns one entry for each Xid number since the last effective reset, even if that reset was
    /// before the probe.
    pub fn xids_since_reset(&self) -> io::Result<Vec<Xid>> {
        self.xid_table("nvgsp/xids_since_reset")
    }

    fn xid_table(&self, attribute: &str) -> io::Result<Vec<Xid>> {
        let table = self.read_bytes(attribute)?;
        Xid::parse(&table, u32::from_ne_bytes, u64::from_ne_bytes)
            .ok_or_else(|| io::Error::new(io::ErrorKind::InvalidData, "a record is cut short"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_whole_and_their_text_is_safe() {
        let mut record: Vec<u8> = [95u64, 300, 2, 7, 8]
            .iter()
            .flat_map(|n| n.to_le_bytes())
            .collect();
        record.extend(b"a\x1b");
        record.resize(RECORD, 0);
        let expected = Xid {
            number: 95,
            count: 300,
            count_since_boot: 2,
            first_ns: 7,
            last_ns: 8,
            text: r"a\x1b".into(),
        };
        assert_eq!(
            Xid::parse_section(&record.repeat(2)),
            Some(vec![expected; 2])
        );
        assert_eq!(Xid::parse_section(&[]), Some(vec![]));
        assert!((1..RECORD).all(|len| Xid::parse_section(&record[..len]).is_none()));
    }
}
