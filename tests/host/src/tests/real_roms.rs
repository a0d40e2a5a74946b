// SPDX-License-Identifier: GPL-2.0

//! Tests the VBIOS parser on dumps of real boards, against the expected values in their manifest.

use super::{corpus, refusal};
use crate::{
    exercise::rom::Window,
    firmware::{
        fwsec::{Command, Launch},
        program::Transfer,
        vbios::Vbios,
    },
    samples::has_words,
};
use serde_json::Value;
use sha2::{Digest, Sha256};
use std::{collections::HashSet, fs};

/// The most ROM reads that the search for FWSEC may take, not counting the reads of FWSEC itself.
const SEARCH_BUDGET: usize = 200;

fn number(value: &Value) -> usize {
    value.as_u64().expect("a number in the manifest") as usize
}

fn sha256(bytes: &[u8]) -> String {
    format!("{:x}", Sha256::digest(bytes))
}

/// Checks the FWSEC that the parser finds in `rom` for a chip with this fuse `version`. Returns the
/// number of ROM reads, not counting the reads of FWSEC itself.
fn check_fwsec(rom: &[u8], expected: &Value, version: usize) -> usize {
    let field = |name: &str| number(&expected[name]);
    let transfer = [Transfer::Pio, Transfer::Dma][field("descriptor_version") - 2];
    let mut window = Window::new(rom);
    let (fwsec, mut image) = window.fwsec(transfer, (1 << version) - 1).unwrap();
    let (data, len) = (field("imem_load_size"), field("ucode_length"));

    let mut patched = image.clone();
    let (address, size) = (0xffe0_0000, 0x10_0000);
    fwsec
        .patch(&mut patched, Command::Frts { address, size })
        .unwrap();
    let mapper = |name: &str| data + number(&expected["dmem_mapper"][name]);
    let arguments = [1, 24, 0, 0, 0, 2, 1, 20, 0xf_fe00, 0x100, 2];
    assert!(has_words(&patched, mapper("dmem_offset") + 44, &[0x15]));
    assert!(has_words(
        &patched,
        mapper("cmd_in_buffer_offset"),
        &arguments
    ));

    if let Launch::Direct(program) = fwsec.launch {
        let boot_rom = program.boot_rom.unwrap();
        assert_eq!(boot_rom.signature as usize, field("pkc_data_offset"));
        assert_eq!(boot_rom.engine_mask as usize, field("engine_id_mask"));
        assert_eq!(usize::from(boot_rom.ucode_id), field("ucode_id"));
        let slot = &mut image[data + field("pkc_data_offset")..][..384];
        assert_eq!(sha256(slot), expected["signature_sha256"][version]);
        slot.fill(0);

        let mut window = Window::new(rom);
        let fuse = Vbios::open(&mut window, transfer).unwrap().fuse().unwrap();
        assert_eq!(fuse.register(), 0x82_41c0 + 4 * (field("ucode_id") - 1));
        let revoked = (1 << field("signature_count")) - 1;
        assert!(refusal(window.fwsec(transfer, revoked)).contains("no signature"));
    }
    assert_eq!(sha256(&image[..len]), expected["ucode_sha256"]);
    assert_eq!(image.len(), len.next_multiple_of(256));
    assert!(image[len..].iter().all(|&byte| byte == 0));

    let distinct: HashSet<_> = window.reads.iter().collect();
    assert_eq!(distinct.len(), window.reads.len(), "a word was read twice");
    window.reads.len() - len / 4
}

#[test]
fn every_dump_gives_the_manifests_result() {
    let test = "every_dump_gives_the_manifests_result";
    let Some(path) = corpus(test, "vbios/manifest.json") else {
        return;
    };
    let manifest: Value = serde_json::from_slice(&fs::read(&path).unwrap()).unwrap();
    let dumps = manifest["files"].as_array().unwrap();
    assert!(!dumps.is_empty());

    for dump in dumps {
        let name = dump["file"].as_str().unwrap();
        let file = fs::read(path.with_file_name(name)).unwrap();
        let stripped = &file[number(&dump["pci_rom_offset"])..];
        let fwsec = &dump["fwsec"];
        if fwsec.is_null() {
            let text = refusal(Window::new(stripped).fwsec(Transfer::Pio, 0));
            println!("{name}: {text}");
            assert!(text.contains("has no FWSEC"));
            assert_eq!(text.contains("cut short"), dump["kind"] == "truncated");
            continue;
        }
        // Try both forms: a GA100 exposes its whole flash, and other chips expose only the part
        // after the NVGI header.
        for (form, rom) in [("whole", &file[..]), ("stripped", stripped)] {
            for version in 0..number(&fwsec["signature_count"]).max(1) {
                let extra = check_fwsec(rom, fwsec, version);
                println!("{name}, {form}, fuse version {version}: {extra} extra reads");
                assert!(extra <= SEARCH_BUDGET);
            }
        }
    }
}
