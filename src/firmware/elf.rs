// SPDX-License-Identifier: GPL-2.0

//! Finds sections by name in a little-endian ELF file, which need not be in memory.

use super::{bytes, error::Text, Error, Result};
use core::ops::Range;

/// The limit on the number of sections. NVIDIA's files have at most 14, and each costs two reads.
const MAX_SECTIONS: usize = 128;

/// A file that can be read in pieces.
pub(crate) trait Source {
    /// Returns the length of the file.
    fn size(&self) -> usize;

    /// Fills `buffer` from `offset`, or returns an errno. Callers only read within the file.
    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> core::result::Result<(), i32>;
}

impl Source for &[u8] {
    fn size(&self) -> usize {
        self.len()
    }

    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> core::result::Result<(), i32> {
        /// The errno for a range outside the file.
        const EINVAL: i32 = -22;
        let piece = bytes::slice("a read", self, offset, buffer.len()).map_err(|_| EINVAL)?;
        buffer.copy_from_slice(piece);
        Ok(())
    }
}

/// The positions of the header fields that the parser reads, for either 32-bit or 64-bit ELF files.
pub(super) struct Class {
    kind: &'static str,
    /// `EI_CLASS`.
    id: u8,
    header_len: usize,
    /// `e_shoff`.
    table: Range<usize>,
    entry_len: usize,
    /// `sh_offset`.
    offset: Range<usize>,
    /// `sh_size`.
    size: Range<usize>,
    /// `sh_info`.
    info: Range<usize>,
}

/// The field positions of 32-bit ELF files.
pub(super) const ELF32: Class = Class {
    kind: "a 32-bit little-endian ELF file",
    id: 1,
    header_len: 52,
    table: 32..36,
    entry_len: 40,
    offset: 16..20,
    size: 20..24,
    info: 28..32,
};

/// The field positions of 64-bit ELF files.
pub(super) const ELF64: Class = Class {
    kind: "a 64-bit little-endian ELF file",
    id: 2,
    header_len: 64,
    table: 40..48,
    entry_len: 64,
    offset: 24..32,
    size: 32..40,
    info: 44..48,
};

/// A section's header.
#[derive(Clone, Copy, Default)]
pub(super) struct Section {
    /// The offset of the section's name in the name table.
    name: usize,
    pub(super) offset: usize,
    pub(super) len: usize,
    /// `sh_info`.
    pub(super) info: u32,
}

impl Section {
    /// Returns the range of the file that the section occupies.
    pub(super) fn range(&self) -> Range<usize> {
        self.offset..self.offset.saturating_add(self.len)
    }
}

/// Returns the first nonempty section with each of `names`, and checks that it lies inside the
/// file.
pub(super) fn find<const N: usize>(
    file: &mut dyn Source,
    class: &Class,
    names: [&'static str; N],
) -> Result<[Section; N]> {
    let mut buffer = [0; 64];
    let header = read(file, "the ELF header", 0, class.header_len, &mut buffer)?;
    if !header.starts_with(&[0x7f, b'E', b'L', b'F', class.id, 1]) {
        return Err(Error::Magic {
            kind: class.kind,
            found: field(header, &(0..4)) as u32,
        });
    }
    let table = field(header, &class.table);
    // In both classes the header ends with these three 16-bit fields.
    let mut tail = header.rchunks_exact(2).map(bytes::value);
    let [names_index, count, entry_len] = core::array::from_fn(|_| tail.next().unwrap_or(0));
    if entry_len != class.entry_len {
        return Err(Error::invalid("the size of a section header", entry_len));
    }
    if count > MAX_SECTIONS {
        return Err(Error::invalid("the number of sections", count));
    }
    if names_index >= count {
        return Err(Error::invalid("the name table's index", names_index));
    }
    let table_len = count.saturating_mul(entry_len);
    bytes::range("the section table", table, table_len, file.size())?;

    let name_table = section(file, class, table, names_index)?;
    bytes::range(
        "the name table",
        name_table.offset,
        name_table.len,
        file.size(),
    )?;

    let mut found = [Section::default(); N];
    for index in 0..count {
        let section = section(file, class, table, index)?;
        let room = name_table
            .len
            .checked_sub(section.name)
            .ok_or(Error::invalid("a section name's offset", section.name))?;
        let name = text(file, name_table.offset.saturating_add(section.name), room)?;
        for (slot, wanted) in found.iter_mut().zip(names) {
            if slot.len == 0 && name.bytes() == wanted.as_bytes() {
                bytes::range(wanted, section.offset, section.len, file.size())?;
                *slot = section;
            }
        }
    }
    match found.iter().zip(names).find(|(slot, _)| slot.len == 0) {
        Some((_, name)) => Err(Error::NoSection { name }),
        None => Ok(found),
    }
}

/// Reads the start of a string at `offset`: at most `len` bytes, and at most [`Text::CAPACITY`].
pub(super) fn text(file: &mut dyn Source, offset: usize, len: usize) -> Result<Text> {
    let mut text = [0; Text::CAPACITY];
    read(file, "a string", offset, len.min(Text::CAPACITY), &mut text)?;
    Ok(Text(text))
}

/// Reads entry `index` of the section table at `table`.
fn section(file: &mut dyn Source, class: &Class, table: usize, index: usize) -> Result<Section> {
    let mut buffer = [0; 64];
    let at = table.saturating_add(index.saturating_mul(class.entry_len));
    let entry = read(file, "a section header", at, class.entry_len, &mut buffer)?;
    Ok(Section {
        name: field(entry, &(0..4)),
        offset: field(entry, &class.offset),
        len: field(entry, &class.size),
        info: field(entry, &class.info) as u32,
    })
}

/// Reads `len` bytes at `offset` into the start of `buffer`.
fn read<'a>(
    file: &mut dyn Source,
    what: &'static str,
    offset: usize,
    len: usize,
    buffer: &'a mut [u8],
) -> Result<&'a [u8]> {
    bytes::range(what, offset, len, file.size())?;
    let buffer = bytes::slice_mut(what, buffer, 0, len)?;
    if len != 0 {
        file.read(offset, buffer)
            .map_err(|errno| Error::Read { offset, errno })?;
    }
    Ok(buffer)
}

/// Decodes the field at `range` of `header`.
fn field(header: &[u8], range: &Range<usize>) -> usize {
    header.get(range.clone()).map_or(0, bytes::value)
}
