// SPDX-License-Identifier: GPL-2.0

//! Lists the images in the GPU's ROM, before any driver is loaded.

use crate::Guest;
use anyhow::{ensure, Result};
use serde_json::{json, Value};

const WINDOW: u32 = 0x30_0000;
const SIZE: u32 = 1 << 20;
const BLOCK: u32 = 512;
/// The offset, in an image's header, of the pointer to its PCI data structure.
const POINTER: u32 = 0x18;

const FLASH_GRANT: u32 = 0x1400;
const GRANT_VALID: u32 = 1 << 3;
const GRANT_ALLOWED: u32 = 1 << 5;

fn starts_image(word: u32) -> bool {
    matches!(word & 0xffff, 0xaa55 | 0x4e56 | 0xbb77)
}

/// Returns whether an Ada GPU's flash can be read only after its root of trust grants access.
/// Asking for access needs a register write, which this step avoids.
pub(super) fn is_guarded(guest: &Guest, address: &str) -> Result<bool> {
    let grant = guest.registers(address, &[FLASH_GRANT])?[0];
    Ok(grant & (GRANT_VALID | GRANT_ALLOWED) == GRANT_VALID)
}

/// Returns the ROM images that start on a 512-byte boundary. The checks are lenient, so that any
/// ROM which the driver accepts passes.
pub(super) fn images(guest: &Guest, address: &str) -> Result<Vec<Value>> {
    let read = |offsets: &[u32]| {
        let offsets: Vec<_> = offsets.iter().map(|offset| WINDOW + offset).collect();
        guest.registers(address, &offsets)
    };
    let blocks: Vec<_> = (0..SIZE).step_by(BLOCK as usize).collect();
    let heads = read(&blocks)?;
    ensure!(
        starts_image(heads[0]) || heads[0].to_le_bytes() == *b"NVGI",
        "the ROM starts with {:#010x}, which is neither an image nor a flash header",
        heads[0]
    );

    let mut images = Vec::new();
    for (&start, _) in blocks.iter().zip(heads).filter(|(_, h)| starts_image(*h)) {
        let data = start + (read(&[start + POINTER])?[0] & 0xffff);
        if data % 4 != 0 || data + 0x18 > SIZE {
            continue;
        }
        let words = read(&[data, data + 4, data + 0x10, data + 0x14])?;
        if matches!(&words[0].to_le_bytes(), b"PCIR" | b"NPDS" | b"RGIS") {
            images.push(json!({
                "offset": start,
                "pci_id": format!("{:04x}:{:04x}", words[1] & 0xffff, words[1] >> 16),
                "size": (words[2] & 0xffff) * BLOCK,
                "code_type": words[3] & 0xff,
            }));
        }
    }
    Ok(images)
}
