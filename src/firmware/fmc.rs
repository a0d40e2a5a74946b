// SPDX-License-Identifier: GPL-2.0

//! Parses the `fmc` file. It holds the first program that FSP starts on the GSP, with the hash, the
//! public key and the signature that FSP uses to verify the program.

use super::{bytes, elf, Error, Result};

/// The size of a SHA-384 hash.
const HASH_LEN: usize = 48;

/// The size of the key field, and of the signature field, in FSP's chain-of-trust message.
const KEY_ROOM: usize = 384;

/// A parsed FMC file. The CRC-32 of every section has been verified.
#[derive(Clone, Copy)]
pub(crate) struct Fmc<'a> {
    /// The bytes that are passed to the GPU.
    pub(crate) image: &'a [u8],
    /// The SHA-384 of `image`.
    pub(crate) hash: &'a [u8; HASH_LEN],
    /// The public key, of at most 384 bytes. It has 384 on Hopper and 97 on Blackwell.
    pub(crate) public_key: &'a [u8],
    /// The signature, of at most 384 bytes. It has 384 on Hopper and 96 on Blackwell.
    pub(crate) signature: &'a [u8],
}

impl<'a> Fmc<'a> {
    /// Parses `file`.
    pub(crate) fn parse(file: &'a [u8]) -> Result<Self> {
        let names = ["image", "hash", "publickey", "signature"];
        let sections = elf::find(&mut { file }, &elf::ELF32, names)?;

        let mut parts: [&[u8]; 4] = Default::default();
        for ((part, section), name) in parts.iter_mut().zip(sections).zip(names) {
            *part = bytes::slice(name, file, section.offset, section.len)?;
            let computed = crc32(part);
            if computed != section.info {
                return Err(Error::Checksum {
                    name,
                    stored: section.info,
                    computed,
                });
            }
        }

        let [image, hash, public_key, signature] = parts;
        bytes::range("the public key", 0, public_key.len(), KEY_ROOM)?;
        bytes::range("the signature", 0, signature.len(), KEY_ROOM)?;
        Ok(Self {
            image,
            hash: hash
                .try_into()
                .map_err(|_| Error::invalid("the size of the hash", hash.len()))?,
            public_key,
            signature,
        })
    }
}

/// The CRC-32 of each byte value.
#[allow(
    clippy::arithmetic_side_effects,
    clippy::indexing_slicing,
    reason = "evaluated by the compiler"
)]
static CRC_TABLE: [u32; 256] = {
    let mut table = [0; 256];
    let mut byte = 0;
    while byte < table.len() {
        let mut crc = byte as u32;
        let mut bit = 0;
        while bit < 8 {
            crc = (crc >> 1) ^ ((crc & 1) * 0xedb8_8320);
            bit += 1;
        }
        table[byte] = crc;
        byte += 1;
    }
    table
};

/// Computes the CRC-32 of `data`, as defined by IEEE 802.3.
pub(crate) fn crc32(data: &[u8]) -> u32 {
    !data.iter().fold(!0, |crc: u32, &byte| {
        let entry = CRC_TABLE.get(usize::from(crc as u8 ^ byte));
        (crc >> 8) ^ entry.unwrap_or(&0)
    })
}
