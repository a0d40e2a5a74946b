// SPDX-License-Identifier: GPL-2.0

//! Tests the VBIOS parser on sample ROMs that are built in code.

use super::{for_all, refusal};
use crate::{
    exercise::{rom::Window, sample},
    firmware::{
        fwsec::{Command, Launch},
        program::{BootRom, Memory, Transfer},
        Error,
    },
    samples::{has_words, put, put_words, Board},
};
use proptest::{option, prelude::*};
use std::collections::HashSet;

const PIO: Board = Board::usual(Transfer::Pio);
const DMA: Board = Board::usual(Transfer::Dma);

/// Builds the ROM of `board`, changes it with `edit`, and reads FWSEC's image from it.
fn read(board: Board, edit: impl FnOnce(&mut Vec<u8>)) -> Result<Vec<u8>, Error> {
    let mut rom = sample(|buffer| board.rom(buffer));
    edit(&mut rom);
    Ok(Window::new(&rom).fwsec(board.transfer, 0)?.1)
}

#[test]
fn every_shape_gives_fwsec_and_reads_no_word_twice() {
    let shape = (
        prop::sample::select(vec![Transfer::Pio, Transfer::Dma]),
        option::of(1..=3u8),
        any::<bool>(),
        prop_oneof![0x1c..0x150usize, 0x1a4..0x3c0usize],
        0..4usize,
        0..2usize,
    );
    for_all(2000, shape, |(transfer, nvgi, efi, bit, skew, index)| {
        let board = Board {
            transfer,
            nvgi,
            efi,
            bit,
            skew,
        };
        let rom = sample(|buffer| board.rom(buffer));
        let mut expected = rom[board.code()..][..0x580].to_vec();
        expected.resize(0x600, 0);
        if transfer == Transfer::Dma {
            let signature = &rom[board.descriptor() + 44 + 384 * index..][..384];
            put(&mut expected, 0x340, signature);
        }

        let mut window = Window::new(&rom);
        assert!(window.fwsec(transfer, [0, 3][index]).unwrap().1 == expected);
        let distinct: HashSet<_> = window.reads.iter().collect();
        assert_eq!(distinct.len(), window.reads.len());
        assert!(window.reads.len() < 0x580 / 4 + 300);
    });
}

#[test]
fn a_dma_program_keeps_the_descriptors_addresses() {
    let mut rom = sample(|buffer| DMA.rom(buffer));
    put_words(
        &mut rom,
        DMA.descriptor() + 16,
        &[0x100, 0x300, 0x400, 0x200],
    );
    let (fwsec, _) = Window::new(&rom).fwsec(Transfer::Dma, 0).unwrap();
    let Launch::Direct(program) = fwsec.launch else {
        panic!("{fwsec:?}");
    };
    let segments: Vec<_> = program
        .segments()
        .map(|s| (s.memory, s.offset, s.len, s.destination))
        .collect();
    let imem = Memory::Imem {
        tag: 4,
        secure: true,
    };
    assert_eq!(
        segments,
        [(imem, 0, 0x300, 0x100), (Memory::Dmem, 0x300, 0x300, 0x200)]
    );
    assert_eq!(program.boot_vector, 0x400);
    let boot_rom = BootRom {
        signature: 0x40,
        engine_mask: 0x400,
        ucode_id: 9,
    };
    assert_eq!(program.boot_rom, Some(boot_rom));
}

#[test]
fn a_command_changes_only_its_own_words() {
    let rom = sample(|buffer| DMA.rom(buffer));
    let (fwsec, image) = Window::new(&rom).fwsec(Transfer::Dma, 0).unwrap();
    let frts = |address| Command::Frts {
        address,
        size: 1 << 20,
    };
    let arguments = [1, 24, 0, 0, 0, 2, 1, 20, 0x5f_fe00, 0x100, 2];
    for (command, number, len) in [(frts(0x5_ffe0_0000), 0x15, 11), (Command::Sb, 0x19, 6)] {
        let (mut patched, mut expected) = (image.clone(), image.clone());
        fwsec.patch(&mut patched, command).unwrap();
        put_words(&mut expected, 0x540, &arguments[..len]);
        put_words(&mut expected, 0x52c, &[number]);
        assert!(patched == expected, "{command:?}");
    }
    for address in [0, 0x1800, 1 << 44] {
        let mut copy = image.clone();
        assert!(refusal(fwsec.patch(&mut copy, frts(address))).contains("FRTS address"));
        assert!(!has_words(&copy, 0x52c, &[0x15]));
    }
}

#[test]
fn a_missing_signature_names_the_fuse_version() {
    let rom = sample(|buffer| DMA.rom(buffer));
    for (fuse, version) in [(1, 1), (0b100, 3), (0xffff, 16), (u32::MAX, 32)] {
        let text = refusal(Window::new(&rom).fwsec(Transfer::Dma, fuse));
        let expected = format!("fuse version {version} (signed versions: mask 0x5)");
        assert!(text.contains(&expected), "{text}");
    }
}

#[test]
fn a_rom_cut_before_fwsecs_tables_is_refused() {
    for board in [PIO, DMA] {
        // Stop at the command buffer's offset. It is the last field that the parser checks, so a
        // later cut cannot be detected.
        for len in 0..board.code() + 0x300 + 0x20c {
            assert!(read(board, |rom| rom.truncate(len)).is_err(), "{len:#x}");
        }
    }
}

#[test]
fn refusals_name_what_is_missing() {
    let (table, data) = (DMA.extension() + 0x81, DMA.code() + 0x300);
    let cases: [(usize, &[u8], &str); 12] = [
        (
            0,
            &[0xff; 4],
            "no PCI ROM at offset 0x0, which reads 0xffffffff",
        ),
        (0, b"NVGI\0\x04", "the NVGI header's version is 0x4"),
        (0x198, &[0], "a ROM image's length is 0x0"),
        (0x19a, &[0x80], "cut short at offset 0x400"),
        (0x618, &[0, 0], "cut short at offset 0x600"),
        (0x1bb, &[0], "no FWSEC: it lacks a BIT table"),
        (0x1c3, &[1], "lacks the BIT table's falcon token"),
        (table, &[2], "the falcon table's header is 0x2060602"),
        (table + 12, &[0x86], "lacks entry 0x85"),
        (DMA.descriptor() + 1, &[4], "descriptor is 0x32c0401"),
        (DMA.descriptor() + 1, &[2], "FWSEC's IMEM offset is 0x300"),
        (data + 0x20, &[6], "lacks FWSEC's command interface"),
    ];
    for (offset, bytes, expected) in cases {
        let text = refusal(read(DMA, |rom| put(rom, offset, bytes)));
        assert!(text.contains(expected), "{text}");
    }
}

#[test]
fn another_familys_rom_is_refused() {
    let rom = sample(|buffer| PIO.rom(buffer));
    assert!(refusal(Window::new(&rom).fwsec(Transfer::Dma, 0)).contains("version 3 descriptor"));
}

#[test]
fn a_broken_entry_does_not_hide_a_good_one() {
    let first_entry = DMA.extension() + 0x87;
    let image = read(DMA, |rom| rom[first_entry] = 0x85).unwrap();
    assert!(image == read(DMA, |_| {}).unwrap());
}

#[test]
fn wide_tokens_are_understood() {
    let image = read(DMA, |rom| {
        put(rom, DMA.bit + 9, &[8, 1, 0x54]);
        put(rom, DMA.bit + 12, &[0x70, 2, 4, 0, 0xf0, 3, 0, 0]);
    });
    assert!(image.unwrap() == read(DMA, |_| {}).unwrap());
}

#[test]
fn a_short_npde_that_shrinks_its_image_continues_the_chain() {
    let image = read(DMA, |rom| {
        put(rom, 0x180, &[9, 0, 0, 0, 0, 0x80]);
        put(rom, 0x196, &[0xa]);
    });
    assert!(image.unwrap() == read(DMA, |_| {}).unwrap());
}
