// SPDX-License-Identifier: GPL-2.0

//! Converts linux-firmware's files to the tag-length-value (TLV) files that nova-core 7.3 loads.

use std::path::Path;

use crate::{
    bytes::Fields,
    firmware::{self, parse, unwrap, Firmware, VERSION},
    Chip, Error,
};

/// A TLV file: "NVFW", followed by blocks of a tag, a length and a value padded to four bytes.
struct Tlv(Vec<u8>);

impl Tlv {
    fn new() -> Self {
        Self(b"NVFW".to_vec()).bytes(b"VERS", VERSION.as_bytes())
    }

    fn bytes(mut self, tag: &[u8; 4], value: &[u8]) -> Self {
        self.0.extend(tag);
        self.0.extend((value.len() as u32).to_le_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn word(self, tag: &[u8; 4], value: u32) -> Self {
        self.bytes(tag, &value.to_le_bytes())
    }
}

fn booter(file: &[u8]) -> Option<Tlv> {
    let (header, blob) = unwrap(file)?;
    let metadata = file.part(header.size(16), 12)?;
    let load = file.part(header.size(28), 28)?;
    let tlv = Tlv::new()
        .bytes(b"BLOB", blob)
        .word(b"CDOF", load.word(0))
        .word(b"CDSZ", load.word(4))
        .word(b"DAOF", load.word(8))
        .word(b"DASZ", load.word(12))
        .word(b"A0CO", load.word(20))
        .word(b"A0CS", load.word(24))
        .word(b"PLOC", file.word(header.size(8)))
        .word(b"FUSE", metadata.word(0))
        .word(b"ENID", metadata.word(4))
        .word(b"UCID", metadata.word(8))
        .word(b"NSIG", file.word(header.size(24)));
    Some(tlv.bytes(b"SIGN", file.part(header.size(0), header.size(4))?))
}

fn generic_bootloader(file: &[u8]) -> Option<Tlv> {
    let (header, blob) = unwrap(file)?;
    let tlv = Tlv::new().bytes(b"BLOB", blob);
    Some(
        tlv.word(b"CDSZ", header.word(12))
            .word(b"STRT", header.word(0)),
    )
}

/// Returns the contents of `nvidia/CHIP/gsp/gsp.bin`, which is the bare GSP image.
pub fn image(firmware_dir: &Path, chip: Chip) -> Result<Vec<u8>, Error> {
    Ok(Firmware::open(firmware_dir, chip)?.image.bytes().to_vec())
}

/// Returns the name and contents of each `.tlv` file that belongs next to `gsp.bin`.
pub fn files(firmware_dir: &Path, chip: Chip) -> Result<Vec<(String, Vec<u8>)>, Error> {
    let original = Firmware::open(firmware_dir, chip)?;
    let path = |name| firmware::path(firmware_dir, chip, name);
    let gsp = Tlv::new()
        .bytes(b"FILE", b"gsp.bin")
        .word(b"SIZE", original.image.bytes().len() as u32)
        .bytes(b"SIGN", &original.signature);
    let loader = &original.bootloader;
    let bootloader = Tlv::new()
        .bytes(b"BLOB", &loader.bytes)
        .word(b"CDOF", loader.code_offset as u32)
        .word(b"DAOF", loader.data_offset as u32)
        .word(b"MFOF", loader.manifest_offset as u32)
        .word(b"APPV", loader.app_version);
    let mut files = vec![("gsp", gsp), ("gsp_bootloader", bootloader)];
    if let Some(booters) = &original.booters {
        for name in ["booter_load", "booter_unload"] {
            files.push((name, parse(&path(name), booter)?));
        }
        if booters.generic.is_some() {
            let name = "gen_bootloader";
            files.push((name, parse(&path(name), generic_bootloader)?));
        }
    }
    if let Some(fmc) = &original.fmc {
        let tlv = Tlv::new()
            .bytes(b"BLOB", &fmc.image)
            .bytes(b"HASH", &fmc.hash)
            .bytes(b"PKEY", &fmc.key)
            .bytes(b"SIGN", &fmc.signature);
        files.push(("fmc", tlv));
    }
    let named = files
        .into_iter()
        .map(|(name, tlv)| (format!("{name}.tlv"), tlv.0));
    Ok(named.collect())
}
