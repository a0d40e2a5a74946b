// SPDX-License-Identifier: GPL-2.0

//! Repacks linux-firmware's files as the `.tlv` files that nova-core 7.3 asks for.

use crate::image::FIRMWARE;
use anyhow::{Context, Result};
use object::{Object, ObjectSection};
use std::fs;
use std::path::PathBuf;

/// "NVFW", then blocks of a tag, a length and a value padded to four bytes.
struct Tlv(Vec<u8>);

impl Tlv {
    fn new() -> Self {
        Self(b"NVFW".to_vec()).bytes(b"VERS", FIRMWARE.as_bytes())
    }

    fn bytes(mut self, tag: &[u8; 4], value: &[u8]) -> Self {
        self.0.extend(tag);
        self.0.extend((value.len() as u32).to_le_bytes());
        self.0.extend(value);
        self.0.resize(self.0.len().next_multiple_of(4), 0);
        self
    }

    fn word(self, tag: &[u8; 4], value: usize) -> Self {
        self.bytes(tag, &(value as u32).to_le_bytes())
    }
}

/// A file in NVIDIA's wrapper, which points to a header and to data.
struct Wrapped(Vec<u8>);

impl Wrapped {
    fn slice(&self, offset: usize, length: usize) -> Result<&[u8]> {
        let slice = self.0.get(offset..offset + length);
        slice.context("a firmware file is cut short")
    }

    /// Word `index` of the table at `offset`.
    fn word(&self, offset: usize, index: usize) -> Result<usize> {
        Ok(u32::from_le_bytes(self.slice(offset + 4 * index, 4)?.try_into()?) as usize)
    }

    fn header(&self, index: usize) -> Result<usize> {
        self.word(self.word(0, 3)?, index)
    }

    fn blob(&self) -> Result<Tlv> {
        Ok(Tlv::new().bytes(b"BLOB", self.slice(self.word(0, 4)?, self.word(0, 5)?)?))
    }
}

pub(crate) fn section<'a>(elf: &'a [u8], name: &str) -> Result<&'a [u8]> {
    let file = object::File::parse(elf).map_err(anyhow::Error::msg)?;
    let data = file.section_by_name(name).and_then(|s| s.data().ok());
    data.with_context(|| format!("no section {name}"))
}

fn gsp(chip: &str, elf: &[u8]) -> Result<Tlv> {
    let family = match chip {
        "ga100" | "gh100" => chip.into(),
        _ => format!("{}x", chip.get(..4).context("not a chip's name")?),
    };
    Ok(Tlv::new()
        .bytes(b"FILE", b"gsp.bin")
        .word(b"SIZE", section(elf, ".fwimage")?.len())
        .bytes(b"SIGN", section(elf, &format!(".fwsignature_{family}"))?))
}

fn bootloader(file: Vec<u8>) -> Result<Tlv> {
    let file = Wrapped(file);
    Ok(file
        .blob()?
        .word(b"CDOF", file.header(12)?)
        .word(b"DAOF", file.header(10)?)
        .word(b"MFOF", file.header(8)?)
        .word(b"APPV", file.header(7)?))
}

fn booter(file: Vec<u8>) -> Result<Tlv> {
    let file = Wrapped(file);
    let (metadata, load) = (file.header(4)?, file.header(7)?);
    Ok(file
        .blob()?
        .word(b"CDOF", file.word(load, 0)?)
        .word(b"CDSZ", file.word(load, 1)?)
        .word(b"DAOF", file.word(load, 2)?)
        .word(b"DASZ", file.word(load, 3)?)
        .word(b"A0CO", file.word(load, 5)?)
        .word(b"A0CS", file.word(load, 6)?)
        .word(b"PLOC", file.word(file.header(2)?, 0)?)
        .word(b"FUSE", file.word(metadata, 0)?)
        .word(b"ENID", file.word(metadata, 1)?)
        .word(b"UCID", file.word(metadata, 2)?)
        .word(b"NSIG", file.word(file.header(6)?, 0)?)
        .bytes(b"SIGN", file.slice(file.header(0)?, file.header(1)?)?))
}

fn generic_bootloader(file: Vec<u8>) -> Result<Tlv> {
    let file = Wrapped(file);
    Ok(file
        .blob()?
        .word(b"CDSZ", file.header(3)?)
        .word(b"STRT", file.header(0)?))
}

fn fmc(elf: Vec<u8>) -> Result<Tlv> {
    Ok(Tlv::new()
        .bytes(b"BLOB", section(&elf, "image")?)
        .bytes(b"HASH", section(&elf, "hash")?)
        .bytes(b"PKEY", section(&elf, "publickey")?)
        .bytes(b"SIGN", section(&elf, "signature")?))
}

/// The name and content of each file for a chip. `source` locates an original by its name.
pub(crate) fn derive(
    chip: &str,
    gsp_elf: &[u8],
    source: impl Fn(&str) -> PathBuf,
) -> Result<Vec<(&'static str, Vec<u8>)>> {
    type Repack = fn(Vec<u8>) -> Result<Tlv>;
    const FILES: [(&str, &str, Repack); 5] = [
        ("bootloader", "gsp_bootloader", bootloader),
        ("booter_load", "booter_load", booter),
        ("booter_unload", "booter_unload", booter),
        ("gen_bootloader", "gen_bootloader", generic_bootloader),
        ("fmc", "fmc", fmc),
    ];

    let mut files = vec![("gsp", gsp(chip, gsp_elf)?.0)];
    for (original, name, repack) in FILES {
        let path = source(original);
        if path.exists() {
            files.push((name, repack(fs::read(path)?).context(original)?.0));
        }
    }
    Ok(files)
}
