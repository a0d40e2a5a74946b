// SPDX-License-Identifier: GPL-2.0

//! Tests the parsers of firmware files on sample files that are built in code.

use super::refusal;
use crate::{
    exercise::{rom::sample_payload, sample},
    firmware::{
        booter::Booter,
        bootloader::Bootloader,
        fmc::{crc32, Fmc},
        gen_bootloader::GenBootloader,
        gsp::Sections,
        program::Transfer,
        Error, Source,
    },
    samples::{self, has_words, put, put_words, BOOTER_IMAGE, BOOTER_SIGNATURES, FIRST_SECTION},
};

fn parse_gsp(mut file: &[u8], signature: &'static str) -> Result<Sections, Error> {
    Sections::parse(&mut file, signature, "570.144")
}

#[test]
fn booters_signatures_run_from_the_newest_fuse_version_down() {
    let file = sample(|buffer| samples::booter(buffer, 3));
    let booter = Booter::parse(&file, Transfer::Dma).unwrap();
    let mut image = vec![0xee; booter.image_len()];
    for (fuse, index) in [(0, 2), (1, 1), (2, 0), (3, 0)] {
        let mut expected = file[BOOTER_IMAGE..].to_vec();
        expected.resize(0x500, 0);
        put(
            &mut expected,
            0x310,
            &file[BOOTER_SIGNATURES + 16 * index..][..16],
        );
        booter.build(fuse, &mut image).unwrap();
        assert!(image == expected, "fuse {fuse}");
    }
    let text = refusal(booter.build(7, &mut image));
    assert!(
        text.contains("version 3 (signed versions: mask 0x7)"),
        "{text}"
    );
    assert!(refusal(booter.build(0, &mut image[1..])).contains("buffer"));
}

#[test]
fn only_ucode_ids_1_to_16_have_a_fuse() {
    let mut file = sample(|buffer| samples::booter(buffer, 2));
    for (id, register) in [
        (0, None),
        (1, Some(0x82_4140)),
        (16, Some(0x82_417c)),
        (17, None),
    ] {
        put_words(&mut file, 76, &[id]);
        let fuse = Booter::parse(&file, Transfer::Dma).unwrap().fuse();
        assert_eq!(fuse.map(|fuse| fuse.register()), register);
    }
}

#[test]
fn a_bad_booter_field_is_named() {
    let cases = [
        (
            0,
            0x464c_457f,
            "not an NVIDIA firmware file: it starts with 0x464c457f",
        ),
        (4, 2, "the file format version is 0x2"),
        (
            20,
            0x441,
            "the image needs 1089 bytes at offset 256, but there are only 1344",
        ),
        (60, 0x2ff, "the signature's location is 0x2ff"),
        (60, 0x431, "the signature needs 16 bytes at offset 305"),
        (64, 1, "the first signature's index is 0x1"),
        (80, 0, "the signature count is 0x0"),
        (80, 3, "the signature list is 0x20, not a multiple of 3"),
        (100, 2, "the number of secure programs is 0x2"),
        (104, 0x180, "a code address is 0x180, not a multiple of 256"),
        (108, 0, "a segment's length is 0x0"),
        (108, 0x400, "the secure code needs 1024 bytes"),
    ];
    for (offset, value, expected) in cases {
        let mut file = sample(|buffer| samples::booter(buffer, 2));
        put_words(&mut file, offset, &[value]);
        for transfer in [Transfer::Pio, Transfer::Dma] {
            let text = refusal(Booter::parse(&file, transfer));
            assert!(text.contains(expected), "{text}");
        }
    }
}

#[test]
fn the_bootloaders_fields_are_told_apart() {
    let file = sample(samples::bootloader);
    let found = Bootloader::parse(&file).unwrap();
    let fields = [
        found.manifest_offset,
        found.data_offset,
        found.code_offset,
        found.app_version,
    ];
    assert_eq!(fields, [0x10, 0x40, 0x80, 7]);
    assert_eq!(found.image, &file[108..]);
}

#[test]
fn the_generic_bootloader_describes_its_payload() {
    let file = sample(samples::gen_bootloader);
    let loader = GenBootloader::parse(&file).unwrap();
    let (payload, mut image) = (sample_payload(), vec![0xee; loader.image_len()]);
    loader
        .build(&payload, 0x12_ffff_ff00, 0x1_0000, &mut image)
        .unwrap();
    assert_eq!(image[..0x200], file[48..][..0x200]);
    assert!(has_words(&image, 0x200, &[0; 8]));
    let fields = [
        4,
        0xffff_ff00,
        0x12,
        0,
        0x100,
        0x100,
        0x200,
        0,
        0x200,
        0x13,
        0x280,
        0,
        0,
    ];
    assert!(has_words(&image, 0x220, &fields));

    for imem_size in [0, 0x400] {
        assert!(refusal(loader.build(&payload, 0, imem_size, &mut image)).contains("IMEM size"));
    }
    for address in [0x80, !0xff] {
        let text = refusal(loader.build(&payload, address, 0x1_0000, &mut image));
        assert!(text.contains("DMA address"), "{text}");
    }
}

#[test]
fn a_flipped_bit_in_any_fmc_section_is_refused() {
    assert_eq!(crc32(b"123456789"), 0xcbf4_3926);
    for offset in FIRST_SECTION..FIRST_SECTION + 48 + 96 + 97 + 200 {
        let mut file = sample(samples::fmc);
        file[offset] ^= 1 << (offset % 8);
        assert!(refusal(Fmc::parse(&file)).contains("CRC-32"));
    }
}

#[test]
fn gsp_signatures_are_found_by_their_whole_name() {
    let file = sample(samples::gsp);
    let signature = |name| parse_gsp(&file, name).map(|found| found.signature);
    assert_eq!(signature(".fwsignature_ad10x"), Ok(0x1c0..0x1e0));
    assert_eq!(signature(".fwsignature_ga10x"), Ok(0x1e0..0x200));
    for name in [".fwsignature_ga10", ".fwsignature_ga10xx"] {
        assert_eq!(signature(name), Err(Error::NoSection { name }));
    }
}

#[test]
fn another_version_is_shown_as_plain_text() {
    let cases = [
        (b"570.14\0\0", r#""570.14""#),
        (b"570.1440", r#""570.1440""#),
        (b"\x1b[2J\n\xff\"\0", r#""\x1b[2J\n\xff\"""#),
    ];
    for (version, shown) in cases {
        let mut file = sample(samples::gsp);
        put(&mut file, FIRST_SECTION + 0x140, version);
        assert_eq!(
            refusal(parse_gsp(&file, ".fwsignature_gb20x")),
            format!("it holds firmware version {shown}, but the driver needs 570.144")
        );
    }
}

#[test]
fn a_failed_read_keeps_its_errno() {
    struct Broken;
    impl Source for Broken {
        fn size(&self) -> usize {
            4096
        }

        fn read(&mut self, _: usize, _: &mut [u8]) -> Result<(), i32> {
            Err(-5)
        }
    }
    let text = refusal(Sections::parse(
        &mut Broken,
        ".fwsignature_ga10x",
        "570.144",
    ));
    assert_eq!(text, "reading at offset 0 failed with error -5");
}
