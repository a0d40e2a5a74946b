// SPDX-License-Identifier: GPL-2.0

//! The parsers' KUnit suite. `tests/host` has the tests that need real files or many runs.

#![allow(unsafe_code, reason = "KUnit's macros use it")]
#![allow(
    clippy::arithmetic_side_effects,
    clippy::indexing_slicing,
    reason = "every offset is a constant of the samples"
)]

use super::{
    booter::Booter,
    bootloader::Bootloader,
    fmc::{crc32, Fmc},
    fuse::Fuse,
    fwsec::{Command, Fwsec, Launch},
    gen_bootloader::GenBootloader,
    gsp::Sections,
    program::{Memory, Transfer},
    samples::{self, has_words, Board, Flash},
    vbios::Vbios,
    Error as Refusal,
};
use kernel::prelude::*;

/// Allocates a buffer that is large enough for any sample or image.
fn buffer() -> Result<KVec<u8>> {
    Ok(KVec::from_elem(0xee, samples::MAX_LEN, GFP_KERNEL)?)
}

/// Converts a parser's result to a test result, and logs the parser's error if there is one.
fn accepted<T>(result: super::Result<T>) -> Result<T> {
    result.map_err(|refusal| {
        pr_err!("refused: {:?}\n", refusal);
        EINVAL
    })
}

/// Reads FWSEC from `rom` into `image`.
fn read_fwsec(rom: &[u8], transfer: Transfer, fuse: u32, image: &mut [u8]) -> super::Result<Fwsec> {
    Vbios::open(&mut Flash(rom), transfer)?.read_fwsec(fuse, image)
}

/// Parses a GSP file for a GA10x.
fn parse_gsp(mut file: &[u8], version: &'static str) -> super::Result<Sections> {
    Sections::parse(&mut file, ".fwsignature_ga10x", version)
}

/// Returns whether `accepts` accepts the whole of `file` and rejects every truncated copy of it.
fn needs_all_of(file: &[u8], accepts: fn(&[u8]) -> bool) -> bool {
    accepts(file) && !(0..file.len()).any(|len| accepts(&file[..len]))
}

#[kunit_tests(nvgsp_firmware)]
mod suite {
    use super::*;

    #[test]
    fn fwsec_is_found_behind_every_flash_header() -> Result {
        let (mut rom, mut image) = (buffer()?, buffer()?);
        for nvgi in [None, Some(1), Some(2), Some(3)] {
            let board = Board {
                nvgi,
                ..Board::usual(Transfer::Pio)
            };
            let rom = board.rom(&mut rom);
            accepted(read_fwsec(rom, Transfer::Pio, 0, &mut image))?;
            assert!(image[..0x580] == rom[board.code()..][..0x580]);
            assert!(image[0x580..0x600] == [0; 0x80]);
        }
        Ok(())
    }

    #[test]
    fn the_fuse_selects_fwsecs_signature() -> Result {
        let (mut rom, mut image) = (buffer()?, buffer()?);
        let board = Board::usual(Transfer::Dma);
        let rom = board.rom(&mut rom);
        let fuse = accepted(Vbios::open(&mut Flash(rom), Transfer::Dma))?.fuse();
        assert_eq!(fuse.map(Fuse::register), Some(0x82_41e0));

        for (fuse, index) in [(0b00, 0), (0b11, 1)] {
            accepted(read_fwsec(rom, Transfer::Dma, fuse, &mut image))?;
            assert!(image[0x340..][..384] == rom[board.descriptor() + 44 + 384 * index..][..384]);
        }
        let refusal = Refusal::NoSignature {
            version: 1,
            signed: 0b101,
        };
        assert_eq!(read_fwsec(rom, Transfer::Dma, 1, &mut image), Err(refusal));
        Ok(())
    }

    #[test]
    fn a_rom_that_is_cut_short_is_refused() -> Result {
        let (mut rom, mut image) = (buffer()?, buffer()?);
        let rom = Board::usual(Transfer::Dma).rom(&mut rom);
        let result = read_fwsec(&rom[..0x600], Transfer::Dma, 0, &mut image);
        assert_eq!(result, Err(Refusal::CutShort { offset: 0x600 }));
        Ok(())
    }

    #[test]
    fn fwsec_takes_both_commands() -> Result {
        let (mut rom, mut image) = (buffer()?, buffer()?);
        let rom = Board::usual(Transfer::Dma).rom(&mut rom);
        let fwsec = accepted(read_fwsec(rom, Transfer::Dma, 0, &mut image))?;

        accepted(fwsec.patch(&mut image, Command::Sb))?;
        assert!(has_words(&image, 0x52c, &[0x19]));
        assert!(has_words(&image, 0x540, &[1, 24, 0, 0, 0, 2]));

        let (address, size) = (0x5_ffe0_0000, 0x10_0000);
        accepted(fwsec.patch(&mut image, Command::Frts { address, size }))?;
        assert!(has_words(&image, 0x52c, &[0x15]));
        assert!(has_words(&image, 0x558, &[1, 20, 0x5f_fe00, 0x100, 2]));
        Ok(())
    }

    #[test]
    fn the_generic_bootloader_fetches_fwsec() -> Result {
        let (mut file, mut image) = (buffer()?, buffer()?);
        let rom = Board::usual(Transfer::Pio).rom(&mut file);
        let fwsec = accepted(read_fwsec(rom, Transfer::Pio, 0, &mut image))?;
        let Launch::Bootloader(payload) = fwsec.launch else {
            return Err(EINVAL);
        };
        let loader = accepted(GenBootloader::parse(samples::gen_bootloader(&mut file)))?;
        let program = accepted(loader.build(&payload, 0x12_ffff_ff00, 0x1_0000, &mut image))?;

        assert_eq!(program.boot_vector, 0xfd00);
        assert!(program.segments().map(|s| s.destination).eq([0, 0xfe00]));
        assert!(has_words(&image, 0x220, &[4, 0xffff_ff00, 0x12]));
        assert!(has_words(&image, 0x22c, &[0, 0x100, 0x100, 0x200, 0]));
        assert!(has_words(&image, 0x240, &[0x200, 0x13, 0x280, 0, 0]));
        Ok(())
    }

    #[test]
    fn booter_is_signed_for_the_fuse() -> Result {
        let (mut file, mut image) = (buffer()?, buffer()?);
        let file = samples::booter(&mut file, 2);
        let booter = accepted(Booter::parse(file, Transfer::Dma))?;
        assert_eq!(booter.fuse().map(Fuse::register), Some(0x82_4148));

        for (fuse, index) in [(0, 1), (1, 0)] {
            let program = accepted(booter.build(fuse, &mut image))?;
            assert!(image[0x310..][..16] == file[samples::BOOTER_SIGNATURES + 16 * index..][..16]);
            assert_eq!(program.boot_rom.map(|rom| rom.signature), Some(0x10));
            assert!(program.segments().map(|s| s.len).eq([0x200, 0x200]));
        }
        assert!(booter.build(0b11, &mut image).is_err());
        Ok(())
    }

    #[test]
    fn booter_has_a_stub_on_pio_chips() -> Result {
        let (mut file, mut image) = (buffer()?, buffer()?);
        let file = samples::booter(&mut file, 1);
        let booter = accepted(Booter::parse(file, Transfer::Pio))?;
        assert_eq!(booter.fuse(), None);
        let program = accepted(booter.build(!0, &mut image))?;
        let imem = |tag, secure| Memory::Imem { tag, secure };
        let memories = [imem(0, false), imem(1, true), Memory::Dmem];
        assert!(program.segments().map(|s| s.memory).eq(memories));
        assert_eq!((program.boot_vector, program.boot_rom), (0, None));
        assert!(image[..0x310] == file[samples::BOOTER_IMAGE..][..0x310]);
        Ok(())
    }

    #[test]
    fn fmc_is_checked_against_its_crc() -> Result {
        assert_eq!(crc32(b"123456789"), 0xcbf4_3926);
        let mut file = buffer()?;
        let file = samples::fmc(&mut file);
        assert_eq!(accepted(Fmc::parse(file))?.public_key.len(), 97);
        file[samples::FIRST_SECTION] ^= 1;
        let result = Fmc::parse(file);
        assert!(matches!(
            result,
            Err(Refusal::Checksum { name: "hash", .. })
        ));
        Ok(())
    }

    #[test]
    fn gsp_sections_are_found_by_name() -> Result {
        let mut file = buffer()?;
        let file = samples::gsp(&mut file);
        let sections = accepted(parse_gsp(file, "570.144"))?;
        assert_eq!(sections.image, 0xc0..0x1c0);
        assert_eq!(sections.signature, 0x1e0..0x200);
        let result = parse_gsp(file, "570.14");
        assert!(matches!(result, Err(Refusal::Version { .. })));
        Ok(())
    }

    #[test]
    fn truncated_files_are_refused() -> Result {
        let mut file = buffer()?;
        assert!(needs_all_of(samples::booter(&mut file, 2), |file| {
            Booter::parse(file, Transfer::Dma).is_ok()
        }));
        assert!(needs_all_of(samples::bootloader(&mut file), |file| {
            Bootloader::parse(file).is_ok()
        }));
        assert!(needs_all_of(samples::gen_bootloader(&mut file), |file| {
            GenBootloader::parse(file).is_ok()
        }));
        assert!(needs_all_of(samples::fmc(&mut file), |file| {
            Fmc::parse(file).is_ok()
        }));
        assert!(needs_all_of(samples::gsp(&mut file), |file| {
            parse_gsp(file, "570.144").is_ok()
        }));
        Ok(())
    }
}
