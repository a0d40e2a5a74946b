// SPDX-License-Identifier: GPL-2.0

//! Generates a flash image with the size, the structure and the pitfalls of a real one.
//!
//! The programs in the image are random bytes, since the model never runs them.

use std::borrow::Cow;

use super::{FWSEC_IMAGE, PRODUCTION_FWSEC, SIGNATURE};
use crate::{
    bytes::{put, words},
    Chip, Family,
};

const PCI_ROM: usize = 0x9200;
const DEBUG_FWSEC: u8 = 0x45;

/// The factor by which a small ROM shrinks its images and FWSEC's code.
const SHRINK: usize = 8;

/// The sizes of a ROM's parts, taken from one real board.
struct Shape {
    /// Each image's type and length.
    images: Cow<'static, [(u8, usize)]>,
    code: usize,
    data: usize,
    /// The number of FWSEC's signatures. A descriptor without signatures has version 2.
    signatures: usize,
    /// The image that holds the table of falcon programs, and the table's offset in that image.
    table: (usize, usize),
    /// The offset in the fourth image at which the programs begin.
    programs: usize,
}

impl Shape {
    /// Returns a smaller ROM with the same parts in the same order. The table keeps its distance
    /// from the nearer end of its image.
    fn shrunk(self) -> Self {
        let shrink = |len: usize| (len / SHRINK).next_multiple_of(512);
        let images = self.images.iter().map(|&(kind, len)| (kind, shrink(len)));
        let (image, offset) = self.table;
        let len = self.images[image].1;
        let offset = match offset > len / 2 {
            true => shrink(len) - (len - offset),
            false => offset,
        };
        Self {
            images: images.collect(),
            code: shrink(self.code),
            table: (image, offset),
            programs: self.programs % 0x1000,
            ..self
        }
    }
}

const TURING: Shape = Shape {
    images: Cow::Borrowed(&[
        (0, 60416),
        (3, 71168),
        (FWSEC_IMAGE, 49152),
        (FWSEC_IMAGE, 140800),
        (0x70, 7168),
    ]),
    code: 38400,
    data: 1040,
    signatures: 0,
    table: (2, 292),
    programs: 0x8344,
};
const AMPERE: Shape = Shape {
    images: Cow::Borrowed(&[
        (0, 65024),
        (3, 91648),
        (FWSEC_IMAGE, 22016),
        (FWSEC_IMAGE, 366080),
    ]),
    code: 54784,
    data: 2048,
    signatures: 3,
    table: (3, 365702),
    programs: 0x8344,
};
const ADA: Shape = Shape {
    images: Cow::Borrowed(&[
        (0, 64512),
        (3, 85504),
        (FWSEC_IMAGE, 24576),
        (FWSEC_IMAGE, 439296),
    ]),
    code: 61952,
    data: 3456,
    signatures: 2,
    table: (3, 438760),
    programs: 0x8344,
};

fn noise(len: usize, seed: u64) -> Vec<u8> {
    let mut state = seed;
    let next = |_| {
        state = state
            .wrapping_mul(6364136223846793005)
            .wrapping_add(1442695040888963407);
        (state >> 56) as u8
    };
    (0..len).map(next).collect()
}

fn balance(bytes: &mut [u8]) {
    if let Some((last, rest)) = bytes.split_last_mut() {
        *last = rest.iter().fold(0, |sum: u8, byte| sum.wrapping_sub(*byte));
    }
}

fn image(chip: Chip, kind: u8, len: usize, last: bool) -> Vec<u8> {
    let standard = kind < 0x70;
    let pcir = if kind == 0 { 0x170 } else { 0x20 };
    let units = ((len / 512) as u16).to_le_bytes();
    let mut image = noise(len, len as u64);
    image[..pcir + 0x40].fill(0);
    put(&mut image, 0, if standard { b"\x55\xaa" } else { b"VN" });
    image[2] = units[0];
    put(&mut image, 0x18, &(pcir as u16).to_le_bytes());
    put(
        &mut image,
        pcir,
        if standard {
            b"PCIR\xde\x10"
        } else {
            b"NPDS\xde\x10"
        },
    );
    if standard {
        put(&mut image, pcir + 6, &chip.pci_device().to_le_bytes());
        image[pcir + 15] = 3;
    }
    image[pcir + 10] = 24;
    put(&mut image, pcir + 0x10, &units);
    // The EFI image's PCIR marks it as the last image. Only its NPDE says that more images follow.
    put(
        &mut image,
        pcir + 0x14,
        &[kind, u8::from(last || kind == 3) << 7],
    );
    if kind != 0x70 {
        put(&mut image, pcir + 0x20, b"NPDE\x01\x01\x14\x00");
        put(
            &mut image,
            pcir + 0x28,
            &[units[0], units[1], u8::from(last) << 7],
        );
    }
    image
}

/// Builds FWSEC's descriptor, followed by its signatures, code and data.
fn fwsec(shape: &Shape, seed: u64) -> Vec<u8> {
    let (code, len) = (shape.code as u32, shape.data as u32);
    let (interface, signature, mapper, arguments) = (28, 0x100, len - 144, len - 64);
    let mut data = noise(shape.data, seed);
    put(
        &mut data,
        interface as usize,
        &words(&[0x0208_0401, 5, mapper - 28, 4, mapper]),
    );
    data[mapper as usize..].fill(0);
    put(
        &mut data,
        mapper as usize,
        &words(&[u32::from_le_bytes(*b"DMAP"), 0x40_0003, arguments, 64]),
    );

    let (count, stored) = (shape.signatures as u32, code + len);
    let descriptor = if count == 0 {
        let secure = 0x300;
        words(&[
            60 << 16 | 0x201,
            stored,
            stored,
            0,
            interface,
            0,
            code,
            0,
            secure,
            code - secure,
            code,
            0,
            len,
            code,
            len,
        ])
    } else {
        data[signature as usize..][..SIGNATURE].fill(0);
        let head = (44 + count * SIGNATURE as u32) << 16 | 0x301;
        words(&[
            head,
            stored,
            signature,
            interface,
            0,
            code,
            0,
            0,
            len,
            count << 24 | 0x9_0400,
            (1 << count) - 1,
        ])
    };
    let signatures = noise(shape.signatures * SIGNATURE, seed + 1);
    [descriptor, signatures, noise(shape.code, seed + 2), data].concat()
}

/// Writes the BIT table: two version tokens, and then the pointer to the table of falcon programs.
fn write_bit(base: &mut [u8], table: u32) {
    const BIT: usize = 0x1b0;
    base[BIT..0x300].fill(0);
    put(base, BIT, b"\xff\xb8BIT\0\x00\x01\x0c\x06\x03");
    balance(&mut base[BIT..BIT + 12]);
    put(
        base,
        BIT + 12,
        b"B\x02\x25\x00\x00\x02i\x02\x6e\x00\x40\x02p\x02\x04\x00\xc0\x02",
    );
    for version in [0x200, 0x240] {
        put(base, version, &[0, 0, 0, 0x99, 1]);
    }
    put(base, 0x2c0, &table.to_le_bytes());
}

pub(super) fn flash(chip: Chip, small: bool) -> Vec<u8> {
    let shape = match chip.family() {
        Family::Ga10x => AMPERE,
        Family::Ada => ADA,
        _ => TURING,
    };
    let shape = &if small { shape.shrunk() } else { shape };
    let last = shape.images.len() - 1;
    let mut images: Vec<_> = (shape.images.iter().enumerate())
        .map(|(index, &(kind, len))| image(chip, kind, len, index == last))
        .collect();

    // The ROM's pointers are computed as if the EFI image were not there.
    let pointer = |image: usize, offset: usize| {
        let before: usize = shape.images[2..image].iter().map(|image| image.1).sum();
        (shape.images[0].1 + before + offset) as u32
    };
    let mut table = vec![1, 6, 6, 16, 0, 0];
    table.resize(6 + 16 * 6, 0);
    let mut at = shape.programs;
    for (index, id) in [(8, DEBUG_FWSEC), (9, PRODUCTION_FWSEC)] {
        let program = fwsec(shape, u64::from(id) << 8);
        put(&mut images[3], at, &program);
        put(&mut table, 6 + 6 * index, &[id, 7]);
        put(&mut table, 8 + 6 * index, &pointer(3, at).to_le_bytes());
        at += program.len();
    }
    put(&mut images[shape.table.0], shape.table.1, &table);
    write_bit(&mut images[0], pointer(shape.table.0, shape.table.1));
    images.iter_mut().for_each(|image| balance(image));

    let mut flash = vec![0xff; PCI_ROM];
    put(&mut flash, 0, b"NVGI\x00\x03\x24\x00\xc0\x19\x00\x00");
    put(&mut flash, 0x19c0, &words(&[0x4000]));
    put(
        &mut flash,
        0x5000,
        &words(&[u32::from_le_bytes(*b"RFRD"), 0x28_0003, PCI_ROM as u32]),
    );
    flash.extend(images.concat());
    flash
}
