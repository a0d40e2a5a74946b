// SPDX-License-Identifier: GPL-2.0

//! The BIOS information table (BIT), and the table of falcon programs that it points to.

use super::{chain::Chain, descriptor::Descriptor, reader::Reader};
use crate::firmware::{bytes, Error, Result};

/// The signature with which the BIT table starts.
const SIGNATURE: &[u8; 6] = b"\xff\xb8BIT\0";

/// The size of the standard header at the start of a PCI ROM image.
const IMAGE_HEADER_LEN: usize = 0x1c;

/// The number of bytes after the PCI data structures in which the BIT table is looked for first.
const NEARBY: usize = 0x100;

/// The ID of the BIT entry (token) that points to the table of falcon programs.
const TOKEN_FALCON_DATA: u8 = 0x70;

/// The program IDs of FWSEC for production boards, and of an older FWSEC that runs on every board.
const FWSEC_IDS: [u8; 2] = [0x85, 0x05];

/// An array of entries that follows a header.
struct Table {
    first: usize,
    entry_len: u8,
    count: u8,
}

impl Table {
    /// Describes the table at `offset`, from the sizes that its header gives.
    fn new(offset: usize, [header_len, entry_len, count]: [u8; 3]) -> Self {
        Self {
            first: offset.saturating_add(header_len.into()),
            entry_len,
            count,
        }
    }

    /// Returns the offset of each entry.
    fn entries(&self) -> impl Iterator<Item = usize> + '_ {
        (0..usize::from(self.count)).map(|index| {
            self.first
                .saturating_add(index.saturating_mul(self.entry_len.into()))
        })
    }
}

/// Finds FWSEC's descriptor.
pub(super) fn find_fwsec(rom: &mut Reader<'_>, chain: &Chain) -> Result<Descriptor> {
    let tokens = find_tokens(rom, chain)?;
    let what = "a BIT token";
    first_usable(&tokens, "the BIT table's falcon token", |token| {
        let [id, version] = rom.array(what, token, 0)?;
        if id != TOKEN_FALCON_DATA || version != 2 || rom.value::<2>(what, token, 2)? < 4 {
            return Ok(None);
        }
        let pointer = match tokens.entry_len {
            ..8 => rom.value::<2>(what, token, 4)?,
            8.. => rom.value::<4>(what, token, 4)?,
        };
        let table = rom.value::<4>("the falcon data", chain.start, pointer)?;
        search_programs(rom, chain, table).map(Some)
    })
}

/// Looks for FWSEC in the table of falcon programs at `pointer`.
fn search_programs(rom: &mut Reader<'_>, chain: &Chain, pointer: usize) -> Result<Descriptor> {
    let what = "the falcon table";
    let base = chain.falcon_base.unwrap_or(chain.start);
    let offset = base.saturating_add(pointer);
    if chain.falcon_base.is_none() && offset >= chain.end {
        return Err(Error::CutShort { offset: chain.end });
    }
    let [version, header_len, entry_len, count] = rom.array(what, offset, 0)?;
    if version != 1 || header_len < 6 || entry_len < 6 {
        let header = bytes::value(&[version, header_len, entry_len, count]);
        return Err(Error::invalid("the falcon table's header", header));
    }

    let programs = Table::new(offset, [header_len, entry_len, count]);
    first_usable(&programs, "entry 0x85 in its falcon table", |entry| {
        let [id] = rom.array(what, entry, 0)?;
        if !FWSEC_IDS.contains(&id) {
            return Ok(None);
        }
        let pointer = rom.value::<4>(what, entry, 2)?;
        Descriptor::read(rom, base.saturating_add(pointer)).map(Some)
    })
}

/// Calls `follow` on each entry of `table`, and returns the first descriptor that it finds. As in
/// NVIDIA's driver, an invalid entry is skipped. Its error is returned only if no entry is usable.
fn first_usable(
    table: &Table,
    missing: &'static str,
    mut follow: impl FnMut(usize) -> Result<Option<Descriptor>>,
) -> Result<Descriptor> {
    let mut first_error = None;
    for entry in table.entries() {
        match follow(entry) {
            Ok(Some(descriptor)) => return Ok(descriptor),
            Ok(None) => {}
            Err(error) => first_error = first_error.or(Some(error)),
        }
    }
    Err(first_error.unwrap_or(Error::NoFwsec { missing }))
}

/// Searches the ROM for the BIT table, and returns the array of its entries (tokens).
fn find_tokens(rom: &mut Reader<'_>, chain: &Chain) -> Result<Table> {
    // No pointer leads to the table. Real ROMs have it just after the PCI data structures.
    let near_end = bytes::round_up(chain.pci_data_end.saturating_add(NEARBY), 4).min(chain.end);
    let near = chain.pci_data_end..near_end;
    let before = chain.start.saturating_add(IMAGE_HEADER_LEN)..chain.pci_data.min(chain.end);
    for offset in near.chain(before).chain(near_end..chain.end) {
        if let Some(tokens) = tokens_at(rom, offset) {
            if tokens.entry_len < 6 {
                return Err(Error::invalid(
                    "a BIT token's size",
                    tokens.entry_len.into(),
                ));
            }
            return Ok(tokens);
        }
    }
    Err(Error::NoFwsec {
        missing: "a BIT table",
    })
}

/// Returns the array of BIT entries if a BIT header with a correct checksum is at `offset`.
fn tokens_at(rom: &mut Reader<'_>, offset: usize) -> Option<Table> {
    let mut byte = |index| {
        let [byte] = rom.array("the BIT header", offset, index).ok()?;
        Some(byte)
    };
    for (index, &expected) in SIGNATURE.iter().enumerate() {
        byte(index).filter(|&found| found == expected)?;
    }
    let header_len = byte(8)?;
    let tokens = Table::new(offset, [header_len, byte(9)?, byte(10)?]);
    let sum = (0..header_len.into()).try_fold(0u8, |sum, at| Some(sum.wrapping_add(byte(at)?)))?;
    (sum == 0).then_some(tokens)
}
