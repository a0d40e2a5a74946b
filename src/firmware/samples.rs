// SPDX-License-Identifier: GPL-2.0

//! Small, valid inputs for each parser, shared by the KUnit suite, the host tests and the fuzzers.
//!
//! Each builder takes a buffer of [`MAX_LEN`] bytes and returns the part that it used. Every byte
//! outside the headers is the [`pattern`] of its offset, so a test can tell where a byte came from.

#![allow(
    clippy::arithmetic_side_effects,
    clippy::indexing_slicing,
    reason = "every offset is chosen by a test"
)]

use crate::firmware::{fmc::crc32, program::Transfer, vbios::Rom};

/// A buffer size that is large enough for every sample.
pub(crate) const MAX_LEN: usize = 0x2400;

/// Returns the filler byte that a sample has at `offset`, outside its headers.
pub(crate) fn pattern(offset: usize) -> u8 {
    ((offset as u32).wrapping_mul(0x9e37_79b1) >> 24) as u8
}

/// Fills the first `len` bytes of `buffer` with the pattern, and returns them.
fn start(buffer: &mut [u8], len: usize) -> &mut [u8] {
    for (offset, byte) in buffer[..len].iter_mut().enumerate() {
        *byte = pattern(offset);
    }
    &mut buffer[..len]
}

/// Copies `bytes` into `file` at `offset`.
pub(crate) fn put(file: &mut [u8], offset: usize, bytes: &[u8]) {
    file[offset..][..bytes.len()].copy_from_slice(bytes);
}

/// Stores 32-bit `words` at `offset`.
pub(crate) fn put_words(file: &mut [u8], offset: usize, words: &[usize]) {
    for (index, &word) in words.iter().enumerate() {
        put(file, offset + 4 * index, &(word as u32).to_le_bytes());
    }
}

/// Returns whether `file` holds the 32-bit `words` at `offset`.
pub(crate) fn has_words(file: &[u8], offset: usize, words: &[u32]) -> bool {
    let bytes = words.iter().flat_map(|word| word.to_le_bytes());
    bytes.eq(file[offset..][..size_of_val(words)].iter().copied())
}

/// Builds a file with the common linux-firmware header. The file's own header is at offset 24, and
/// its image of `len` bytes is at offset `data`.
fn wrapped(buffer: &mut [u8], data: usize, len: usize) -> &mut [u8] {
    let file = start(buffer, data + len);
    let total = (data + len).next_multiple_of(256);
    put_words(file, 0, &[0x10de, 1, total, 24, data, len]);
    file
}

/// The offset of the 16-byte signatures in the file that [`booter`] builds.
pub(crate) const BOOTER_SIGNATURES: usize = 0x80;

/// The offset of the image in the file that [`booter`] builds.
pub(crate) const BOOTER_IMAGE: usize = 0x100;

/// Builds a Booter file with ucode ID 3 and `signatures` signatures (at most 8). Its image has a
/// stub, secure code at 0x100, and 0x140 bytes of data at 0x300. The signature belongs at 0x310.
pub(crate) fn booter(buffer: &mut [u8], signatures: usize) -> &mut [u8] {
    let file = wrapped(buffer, BOOTER_IMAGE, 0x440);
    put_words(file, 24, &[BOOTER_SIGNATURES, 16 * signatures]);
    put_words(file, 32, &[60, 64, 68, 12, 80, 84, 36]);
    put_words(file, 60, &[0x310, 0, signatures - 1, 1, 3, signatures]);
    put_words(file, 84, &[0, 0x100, 0x300, 0x140, 1, 0x100, 0x200]);
    file
}

/// Builds a bootloader file of version 7. Its image has 0x100 bytes, with the manifest at 0x10, the
/// data at 0x40 and the code at 0x80.
pub(crate) fn bootloader(buffer: &mut [u8]) -> &mut [u8] {
    let file = wrapped(buffer, 108, 0x100);
    put_words(file, 24, &[5]);
    put_words(file, 52, &[7, 0x10, 0x30, 0x40, 0x40, 0x80, 0x80]);
    file
}

/// Builds a generic bootloader file with 0x200 bytes of code at file offset 48, linked at 0xfd00.
pub(crate) fn gen_bootloader(buffer: &mut [u8]) -> &mut [u8] {
    let file = wrapped(buffer, 48, 0x300);
    put_words(file, 24, &[0xfd, 0, 0, 0x200, 0x200, 0x100]);
    file
}

/// The offset of the first section in the files that [`fmc`] and [`gsp`] build. The other sections
/// follow without gaps.
pub(crate) const FIRST_SECTION: usize = 0xc0;

/// Builds an ELF file with sections of the given names and lengths, followed by the section table.
fn elf<'a>(buffer: &'a mut [u8], is_64: bool, sections: &[(&str, usize)]) -> &'a mut [u8] {
    let (header_len, entry_len) = if is_64 { (64, 64) } else { (52, 40) };
    let table = FIRST_SECTION + sections.iter().map(|section| section.1).sum::<usize>();
    let count = sections.len() + 2;
    let file = start(buffer, table + count * entry_len);
    file[..FIRST_SECTION].fill(0);
    file[table..].fill(0);
    put(
        file,
        0,
        &[0x7f, b'E', b'L', b'F', 1 + u8::from(is_64), 1, 1],
    );
    put_words(file, if is_64 { 40 } else { 32 }, &[table]);
    put(
        file,
        header_len - 6,
        &[entry_len as u8, 0, count as u8, 0, 1],
    );

    let describe = |file: &mut [u8], index: usize, name: usize, offset: usize, len: usize| {
        let entry = table + index * entry_len;
        let crc = crc32(&file[offset..][..len]) as usize;
        put_words(file, entry, &[name]);
        if is_64 {
            put_words(file, entry + 24, &[offset, 0, len, 0]);
        } else {
            put_words(file, entry + 16, &[offset, len, 0, crc]);
        }
    };
    let (mut name_offset, mut offset) = (1, FIRST_SECTION);
    for (index, &(name, len)) in sections.iter().enumerate() {
        put(file, 64 + name_offset, name.as_bytes());
        describe(file, index + 2, name_offset, offset, len);
        name_offset += name.len() + 1;
        offset += len;
    }
    describe(file, 1, 0, 64, name_offset);
    file
}

/// Builds an FMC file with a hash, a 96-byte signature, a 97-byte key and a 200-byte image.
pub(crate) fn fmc(buffer: &mut [u8]) -> &mut [u8] {
    let sections = [
        ("hash", 48),
        ("signature", 96),
        ("publickey", 97),
        ("image", 200),
    ];
    elf(buffer, false, &sections)
}

/// Builds a GSP file of version 570.144. It has an image of 0x100 bytes, followed by signatures of
/// 0x20 bytes for `ad10x` and `ga10x`.
pub(crate) fn gsp(buffer: &mut [u8]) -> &mut [u8] {
    let sections = [
        (".fwimage", 0x100),
        (".fwsignature_ad10x", 0x20),
        (".fwsignature_ga10x", 0x20),
        (".fwversion", 8),
    ];
    let file = elf(buffer, true, &sections);
    put(file, FIRST_SECTION + 0x140, b"570.144\0");
    file
}

/// The options from which a sample VBIOS is built.
///
/// The sample's FWSEC has 0x300 bytes of code and 0x280 bytes of data. The data has the signature
/// at 0x40, the command at 0x22c and the command's arguments at 0x240. In the PIO form, the secure
/// code starts at 0x100. The DMA form has ucode ID 9 and signatures for fuse versions 0 and 2.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Board {
    /// Selects the version of FWSEC's descriptor: 2 for PIO, and 3 for DMA.
    pub(crate) transfer: Transfer,
    /// The version of the `NVGI` header, if there is one.
    pub(crate) nvgi: Option<u8>,
    /// Whether an EFI image lies between the base image and FWSEC's.
    pub(crate) efi: bool,
    /// The offset of the BIT table in the base image: up to 0x150, or from 0x1a4 to 0x3c0.
    pub(crate) bit: usize,
    /// Misaligns FWSEC's descriptor by this many bytes, at most 3.
    pub(crate) skew: usize,
}

impl Board {
    /// Returns the options that match most real ROMs.
    pub(crate) const fn usual(transfer: Transfer) -> Self {
        Self {
            transfer,
            nvgi: None,
            efi: true,
            bit: 0x1b0,
            skew: 0,
        }
    }

    /// Returns the offset of the base image.
    pub(crate) fn base(&self) -> usize {
        self.nvgi.map_or(0, |_| 0x1200)
    }

    /// Returns the offset of the extension image, which has the falcon table at 0x81.
    pub(crate) fn extension(&self) -> usize {
        self.base() + if self.efi { 0x600 } else { 0x400 }
    }

    /// Returns the offset of FWSEC's descriptor.
    pub(crate) fn descriptor(&self) -> usize {
        self.extension() + 0x100 + self.skew
    }

    /// Returns the offset of FWSEC's code. FWSEC's data follows the code.
    pub(crate) fn code(&self) -> usize {
        match self.transfer {
            Transfer::Pio => self.descriptor() + 60,
            Transfer::Dma => self.descriptor() + 44 + 2 * 384,
        }
    }

    /// Builds the ROM.
    pub(crate) fn rom<'a>(&self, buffer: &'a mut [u8]) -> &'a mut [u8] {
        let (base, extension) = (self.base(), self.extension());
        let rom = start(buffer, extension + 0xc00);
        if let Some(version) = self.nvgi {
            put(rom, 0, &[b'N', b'V', b'G', b'I', 0, version, 0x10, 0x80]);
            if version < 3 {
                put_words(rom, 0x14, &[base]);
            } else {
                put_words(rom, 8, &[0xfff0_0020]);
                put_words(rom, 0x20, &[0x40]);
                put(rom, 0x1040, b"RFRD");
                put_words(rom, 0x1048, &[base]);
            }
        }
        image(&mut rom[base..][..0x400], 0x00, 0x170);
        if self.efi {
            image(&mut rom[base + 0x400..extension], 0x03, 0x1c);
        }
        image(&mut rom[extension..], 0xe0, 0x20);

        // The header's last byte is its checksum. Pointers to falcon data do not count the EFI
        // image.
        let bit = base + self.bit;
        put(rom, bit, b"\xff\xb8BIT\0\0\x01\x0c\x06\x02\x55");
        put(
            rom,
            bit + 12,
            &[0x42, 2, 8, 0, 0, 0, 0x70, 2, 4, 0, 0xf0, 3],
        );
        put_words(rom, base + 0x3f0, &[0x481]);
        put(rom, extension + 0x81, &[1, 6, 6, 2, 0, 0]);
        put(rom, extension + 0x87, &[0x45, 7, 0, 0, 0, 0, 0x85, 7]);
        put_words(rom, extension + 0x8f, &[0x500 + self.skew]);
        self.fwsec(rom);
        rom
    }

    /// Writes FWSEC's descriptor and the tables in its data.
    fn fwsec(&self, rom: &mut [u8]) {
        let at = self.descriptor();
        let size = (self.code() - at) << 16;
        match self.transfer {
            Transfer::Pio => {
                put_words(rom, at, &[size | 0x201, 0x580, 0x580, 0, 0x1c]);
                put_words(rom, at + 20, &[0, 0x300, 0, 0x100, 0x200, 0x300, 0, 0x280]);
            }
            Transfer::Dma => {
                put_words(rom, at, &[size | 0x301, 0x580, 0x40, 0x1c]);
                put_words(rom, at + 16, &[0, 0x300, 0, 0, 0x280, 0x0209_0400, 0b101]);
            }
        }
        let data = self.code() + 0x300;
        put_words(rom, data + 0x1c, &[0x0208_0401, 4, 0x200, 5, 0x1f0]);
        put_words(rom, data + 0x208, &[0x240, 0x40]);
    }
}

/// Writes the headers of a PCI ROM image. As in real ROMs, only NVIDIA's extension of the PCI data
/// structure (NPDE) marks the last image correctly.
fn image(image: &mut [u8], code_type: u8, pci_data: usize) {
    let units = (image.len() / 512) as u8;
    let nvidia = code_type == 0xe0;
    let flag = |last| if last { 0x80 } else { 0 };
    put(image, 0, if nvidia { b"VN" } else { b"\x55\xaa" });
    put(image, 0x18, &(pci_data as u16).to_le_bytes());
    put(image, pci_data, if nvidia { b"NPDS" } else { b"PCIR" });
    put(image, pci_data + 0xa, &[0x18, 0]);
    let tail = [units, 0, 0, 0, code_type, flag(code_type == 3)];
    put(image, pci_data + 0x10, &tail);
    let npde = (pci_data + 0x18).next_multiple_of(16);
    put(image, npde, b"NPDE\x01\x01\x14\0");
    put(image, npde + 8, &[units, 0, flag(nvidia)]);
}

/// A simulated flash that holds the given bytes, followed by erased bytes (0xff).
pub(crate) struct Flash<'a>(pub(crate) &'a [u8]);

impl Rom for Flash<'_> {
    fn word(&mut self, offset: usize) -> u32 {
        let byte = |index| self.0.get(offset + index).copied().unwrap_or(0xff);
        u32::from_le_bytes(core::array::from_fn(byte))
    }
}
