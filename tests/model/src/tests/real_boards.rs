// SPDX-License-Identifier: GPL-2.0

//! Tests the model's own parsing and arithmetic against values from real boards.

use std::fs;

use super::{boot_checks::booted, config, corpus};
use crate::{bytes::digest, rom::Rom, Chip, Config};

#[test]
fn layouts_are_those_of_real_boards() {
    for (chip, wanted) in [
        (
            "tu117",
            [
                0xf770_0000,
                0xf780_0000,
                0xf790_0000,
                0xfe2c_0000,
                0xffdf_f000,
                0xffe0_0000,
                0xfff0_0000,
            ],
        ),
        (
            "ga102",
            [
                0x5_f3e0_0000,
                0x5_f3f0_0000,
                0x5_f400_0000,
                0x5_fc16_0000,
                0x5_ffdf_a000,
                0x5_ffe0_0000,
                0x5_fff0_0000,
            ],
        ),
    ] {
        let Some(config) = config(chip) else { return };
        let at = booted(config).model.report().handover.layout.unwrap();
        assert_eq!(
            [
                at.non_wpr_heap,
                at.wpr_start,
                at.heap,
                at.image,
                at.bootloader,
                at.frts,
                at.vga_workspace
            ],
            wanted
        );
    }
}

#[test]
fn the_dumps_have_the_fwsec_of_their_manifest() {
    let Some(path) = corpus("vbios/manifest.json") else {
        return;
    };
    let manifest = fs::read_to_string(&path).unwrap();
    let mut found = 0;
    for entry in manifest.split("{\"file\": \"").skip(1) {
        let name = entry.split('"').next().unwrap();
        let chip: Chip = name[..5].parse().unwrap();
        let rom = Rom::new(fs::read(path.with_file_name(name)).unwrap(), chip);
        let hash = rom
            .fwsec
            .map(|fwsec| digest(&[&fwsec.program.code, &fwsec.program.data]));
        let wanted = entry
            .split_once("\"ucode_sha256\": \"")
            .map(|(_, rest)| &rest[..64]);
        assert_eq!(hash.as_deref(), wanted, "{name}");
        found += usize::from(hash.is_some());
    }
    assert_eq!(found, 10);
}

#[test]
fn a_missing_file_is_named() {
    let config = Config::new(Chip::default(), "/no/such/place");
    let error = crate::Model::start(config, "/no/such/socket".as_ref())
        .err()
        .unwrap();
    assert!(error
        .to_string()
        .starts_with("/no/such/place/nvidia/ga102/gsp/gsp-570.144.bin: "));
}
