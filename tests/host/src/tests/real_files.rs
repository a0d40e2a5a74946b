// SPDX-License-Identifier: GPL-2.0

//! Tests the parsers of firmware files on NVIDIA's real files, from the directory that
//! `NVGSP_FIRMWARE` names.

use super::skip;
use crate::{
    exercise::rom::sample_payload,
    firmware::{
        booter::Booter,
        bootloader::Bootloader,
        fmc::Fmc,
        gen_bootloader::GenBootloader,
        gsp::Sections,
        program::{Memory, Transfer},
        Source,
    },
};
use sha2::{Digest, Sha384};
use std::{env, fs, os::unix::fs::FileExt, path::PathBuf};

const TU10X: &[&str] = &["tu102", "tu104", "tu106"];
const TU11X: &[&str] = &["tu116", "tu117"];
const GA100: &[&str] = &["ga100"];
const GA10X: &[&str] = &["ga102", "ga103", "ga104", "ga106", "ga107"];
const AD10X: &[&str] = &["ad102", "ad103", "ad104", "ad106", "ad107"];
const GH100: &[&str] = &["gh100"];
const GB10X: &[&str] = &["gb100", "gb102"];
const GB20X: &[&str] = &["gb202", "gb203", "gb205", "gb206", "gb207"];

/// A firmware directory, such as `/lib/firmware`.
struct Firmware(PathBuf);

impl Firmware {
    /// Returns the directory that `NVGSP_FIRMWARE` names. If that is unset, it reports `test` as
    /// skipped.
    fn find(test: &str) -> Option<Self> {
        let directory = env::var_os("NVGSP_FIRMWARE");
        if directory.is_none() {
            skip(test, "NVGSP_FIRMWARE names no firmware directory");
        }
        Some(Self(directory?.into()))
    }

    fn path(&self, chip: &str, name: &str) -> PathBuf {
        let path = self.0.join(format!("nvidia/{chip}/gsp/{name}-570.144.bin"));
        println!("{}", path.display());
        path
    }

    /// Returns the contents of a firmware file, after checking that `accepts` refuses every
    /// truncation of the file.
    fn read(&self, chip: &str, name: &str, accepts: impl Fn(&[u8]) -> bool) -> Vec<u8> {
        let file = fs::read(self.path(chip, name)).unwrap();
        let accepted = (0..file.len()).find(|&len| accepts(&file[..len]));
        assert_eq!(accepted, None, "a truncated file was accepted");
        file
    }
}

#[test]
fn real_booters() {
    let Some(firmware) = Firmware::find("real_booters") else {
        return;
    };
    // Each row has the chips, the transfer method, the size of a signature, and then the secure
    // code size, data size and signature offset of `booter_load`.
    let families = [
        (TU10X, Transfer::Pio, 16, 0x8400, 0x6200, 0x8700),
        (TU11X, Transfer::Pio, 16, 0x8300, 0x6200, 0x8600),
        (GA100, Transfer::Pio, 384, 0x8600, 0x6400, 0x8900),
        (GA10X, Transfer::Dma, 384, 0x8900, 0x6200, 0x8a10),
        (AD10X, Transfer::Dma, 384, 0x7d00, 0x6000, 0x7e10),
    ];
    for (chips, transfer, signature_len, code_len, data_len, slot) in families {
        let accepts = |file: &[u8]| Booter::parse(file, transfer).is_ok();
        let dma = transfer == Transfer::Dma;
        for chip in chips {
            let file = firmware.read(chip, "booter_unload", accepts);
            let booter = Booter::parse(&file, transfer).unwrap();
            booter.build(1, &mut vec![0; booter.image_len()]).unwrap();

            let file = firmware.read(chip, "booter_load", accepts);
            let booter = Booter::parse(&file, transfer).unwrap();
            let fuse = booter.fuse().map(|fuse| fuse.register());
            assert_eq!(fuse, dma.then_some(0x82_4148));
            let mut image = vec![0; booter.image_len()];
            let program = booter.build(1, &mut image).unwrap();
            assert_eq!(image[slot..][..signature_len], file[60..][..signature_len]);

            let imem = |tag, secure| Memory::Imem { tag, secure };
            let expected = [
                (imem(0, false), 0, 0x100, 0),
                (imem(1, true), 0x100, code_len, if dma { 0 } else { 0x100 }),
                (Memory::Dmem, 0x100 + code_len, data_len, 0),
            ];
            let segments: Vec<_> = program
                .segments()
                .map(|s| (s.memory, s.offset, s.len, s.destination))
                .collect();
            assert_eq!(segments, expected[usize::from(dma)..]);
            assert_eq!(program.boot_vector, if dma { 0x100 } else { 0 });
            let boot_rom = program.boot_rom;
            let boot_rom = boot_rom.map(|rom| (rom.signature, rom.engine_mask, rom.ucode_id));
            assert_eq!(boot_rom, dma.then_some((0x10, 1, 3)));
        }
    }
}

#[test]
fn real_bootloaders() {
    let Some(firmware) = Firmware::find("real_bootloaders") else {
        return;
    };
    let families = [
        (TU10X, 0x1000, 0, 0),
        (TU11X, 0x1000, 0, 0),
        (GA100, 0x1000, 0, 0),
        (GA10X, 0x6000, 0x800, 0x1800),
        (AD10X, 0x9000, 0x800, 0x4800),
        (GH100, 0x2_9000, 0xa00, 0xb100),
        (GB10X, 0x3_1000, 0xa00, 0xb100),
        (GB20X, 0x3_1000, 0xa00, 0xb200),
    ];
    for (chips, len, data, code) in families {
        for chip in chips {
            let file = firmware.read(chip, "bootloader", |file| Bootloader::parse(file).is_ok());
            let found = Bootloader::parse(&file).unwrap();
            assert_eq!(found.image.len(), len);
            assert_eq!((found.data_offset, found.code_offset), (data, code));
            assert_eq!((found.manifest_offset, found.app_version), (0, 0));
        }
    }
}

#[test]
fn real_generic_bootloaders() {
    let Some(firmware) = Firmware::find("real_generic_bootloaders") else {
        return;
    };
    for chip in [TU10X, TU11X, GA100].concat() {
        let file = firmware.read(chip, "gen_bootloader", |file| {
            GenBootloader::parse(file).is_ok()
        });
        let loader = GenBootloader::parse(&file).unwrap();
        let mut image = vec![0; loader.image_len()];
        let program = loader
            .build(&sample_payload(), 0x1000, 0x1_0000, &mut image)
            .unwrap();
        let segments: Vec<_> = program
            .segments()
            .map(|s| (s.memory, s.len, s.destination))
            .collect();
        let imem = Memory::Imem {
            tag: 0xfd,
            secure: false,
        };
        assert_eq!(segments, [(Memory::Dmem, 84, 0), (imem, 0x200, 0xfe00)]);
        assert_eq!(program.boot_vector, 0xfd00);
    }
}

#[test]
fn real_fmcs() {
    let Some(firmware) = Firmware::find("real_fmcs") else {
        return;
    };
    let families = [
        (GH100, [165_448, 384, 384]),
        (GB10X, [197_448, 96, 97]),
        (GB20X, [199_240, 96, 97]),
    ];
    for (chips, lengths) in families {
        for chip in chips {
            let file = firmware.read(chip, "fmc", |file| Fmc::parse(file).is_ok());
            let fmc = Fmc::parse(&file).unwrap();
            assert_eq!(
                [fmc.image, fmc.signature, fmc.public_key].map(<[u8]>::len),
                lengths
            );
            assert_eq!(Sha384::digest(fmc.image)[..], fmc.hash[..]);
        }
    }
}

/// A file on disk that appears truncated to its first `len` bytes.
struct Head<'a> {
    file: &'a fs::File,
    len: usize,
}

impl Source for Head<'_> {
    fn size(&self) -> usize {
        self.len
    }

    fn read(&mut self, offset: usize, buffer: &mut [u8]) -> Result<(), i32> {
        assert!(offset + buffer.len() <= self.len);
        self.file.read_exact_at(buffer, offset as u64).unwrap();
        Ok(())
    }
}

#[test]
fn real_gsp_images() {
    let Some(firmware) = Firmware::find("real_gsp_images") else {
        return;
    };
    let families = [
        (TU10X, ".fwsignature_tu10x", 28_528_288),
        (TU11X, ".fwsignature_tu11x", 28_528_288),
        (GA100, ".fwsignature_ga100", 28_528_288),
        (GA10X, ".fwsignature_ga10x", 63_541_248),
        (AD10X, ".fwsignature_ad10x", 63_541_248),
        (GH100, ".fwsignature_gh100", 63_541_248),
        (GB10X, ".fwsignature_gb10x", 63_541_248),
        (GB20X, ".fwsignature_gb20x", 63_541_248),
    ];
    for (chips, signature, image_len) in families {
        for chip in chips {
            let file = &fs::File::open(firmware.path(chip, "gsp")).unwrap();
            let len = file.metadata().unwrap().len() as usize;
            let parse = |len| Sections::parse(&mut Head { file, len }, signature, "570.144");
            let found = parse(len).unwrap();
            assert_eq!(found.image, 0x40..0x40 + image_len);
            assert_eq!(found.signature.len(), 4096);
            for cut in (0..128)
                .chain((0..len).step_by(1 << 20))
                .chain(len - 2048..len)
            {
                assert!(parse(cut).is_err(), "accepted at {cut} bytes");
            }
        }
    }
}
