// SPDX-License-Identifier: GPL-2.0

//! The fuzz target for the parsers of firmware files.

use super::{accepted, check_program, rom, sample, Target};
use crate::{
    firmware::{
        booter::Booter, bootloader::Bootloader, fmc::Fmc, gen_bootloader::GenBootloader,
        gsp::Sections, program::Transfer, Source,
    },
    samples,
};

/// The firmware file target. Each input is given to every parser as a whole file.
pub const FILES: Target = Target {
    name: "files",
    run: |file| {
        let parsers = [booter, bootloader, gen_bootloader, fmc, gsp];
        parsers.map(|parser| parser(file).is_some()).contains(&true)
    },
    seeds: || {
        vec![
            sample(|buffer| samples::booter(buffer, 1)),
            sample(|buffer| samples::booter(buffer, 2)),
            sample(samples::bootloader),
            sample(samples::gen_bootloader),
            sample(samples::fmc),
            sample(samples::gsp),
        ]
    },
};

fn booter(file: &[u8]) -> Option<()> {
    let forms = [Transfer::Pio, Transfer::Dma].map(|transfer| {
        let booter = accepted(Booter::parse(file, transfer))?;
        assert!(booter.image_len() < file.len() + 256);
        let mut image = vec![0; booter.image_len()];
        // A file that parses must also build. The driver builds the image after it has changed the
        // GPU's state, when it is too late to refuse the file.
        let program = booter.build(0, &mut image).unwrap();
        check_program(&program, image.len());
        assert_eq!(program.boot_rom.is_some(), transfer == Transfer::Dma);
        for fuse in [1, 7, u32::MAX] {
            accepted(booter.build(fuse, &mut image));
        }
        Some(())
    });
    forms[0].or(forms[1])
}

fn bootloader(file: &[u8]) -> Option<()> {
    let found = accepted(Bootloader::parse(file))?;
    for offset in [found.code_offset, found.data_offset, found.manifest_offset] {
        assert!(offset as usize <= found.image.len());
    }
    assert!(!found.image.is_empty());
    Some(())
}

fn gen_bootloader(file: &[u8]) -> Option<()> {
    let loader = accepted(GenBootloader::parse(file))?;
    let mut image = vec![0; loader.image_len()];
    let program = loader.build(&rom::sample_payload(), 0x1000, 0x1_0000, &mut image);
    check_program(&accepted(program)?, image.len());
    Some(())
}

fn fmc(file: &[u8]) -> Option<()> {
    let fmc = accepted(Fmc::parse(file))?;
    assert!((1..=384).contains(&fmc.public_key.len()));
    assert!((1..=384).contains(&fmc.signature.len()));
    assert!(!fmc.image.is_empty());
    Some(())
}

fn gsp(file: &[u8]) -> Option<()> {
    let mut source = Pieces { file, reads: 0 };
    let found = accepted(Sections::parse(
        &mut source,
        ".fwsignature_ga10x",
        "570.144",
    ))?;
    assert!(!file[found.image].is_empty() && !file[found.signature].is_empty());
    Some(())
}

/// A firmware file that panics if the parser reads outside it, reads too much at once, or reads too
/// often.
struct Pieces<'a> {
    file: &'a [u8],
    reads: usize,
}

impl Source for Pieces<'_> {
    fn size(&self) -> usize {
        self.file.len()
    }

    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> Result<(), i32> {
        self.reads += 1;
        assert!(self.reads < 600 && (1..=64).contains(&buffer.len()));
        buffer.copy_from_slice(&self.file[offset..][..buffer.len()]);
        Ok(())
    }
}
