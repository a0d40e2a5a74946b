// SPDX-License-Identifier: GPL-2.0

//! The PCI configuration space, laid out like that of a real TU106.

use crate::{
    bytes::{put, words, Fields},
    Chip,
};

pub(crate) const SIZE: usize = 0x1000;
/// Each memory BAR's index and size.
pub(crate) const BARS: [(usize, u32); 3] = [(0, 16 << 20), (1, 256 << 20), (3, 32 << 20)];
/// A write here lets the next MSI out, up to Ada.
pub(crate) const MSI_REARM: usize = 0x704;

const COMMAND: usize = 4;
const FIRST_BAR: usize = 0x10;
const POWER: usize = 0x60;
const MSI: usize = 0x68;
const EXPRESS: usize = 0x78;

pub(crate) struct ConfigSpace {
    bytes: Vec<u8>,
    initial: Vec<u8>,
    writable: Vec<u8>,
}

impl ConfigSpace {
    pub fn new(chip: Chip, has_msi: bool) -> Self {
        let class = if chip.has_display() {
            0x0300_00a1
        } else {
            0x0302_00a1
        };
        let after_power = if has_msi { MSI } else { EXPRESS } as u32;
        let mut fields = vec![
            (0, u32::from(chip.pci_device()) << 16 | 0x10de, 0),
            (COMMAND, 0x0010_0000, 0x0546),
            (8, class, 0),
            (0xc, 0, 0xff),
            (0x2c, 0x147d_10de, 0),
            (0x34, POWER as u32, 0),
            (0x3c, 0x100, 0xff),
            // NVIDIA's switch for the ROM's shadow copy.
            (0x50, 0, 1),
            (POWER, 0x0003_0001 | after_power << 8, 0),
            (POWER + 4, 8, 3),
            (EXPRESS, 0x0002_0010, 0),
            // Among the device's capabilities is the function level reset.
            (EXPRESS + 4, 0x1000_8de1, 0),
            (EXPRESS + 8, 0x2910, 0x7fff),
            (EXPRESS + 0xc, 0x0045_3d03, 0),
            (EXPRESS + 0x10, 0x1103_0000, 0x01cb),
            (EXPRESS + 0x24, 0x0004_0813, 0),
            (EXPRESS + 0x28, 0, 0x041f),
            (EXPRESS + 0x2c, 0xe, 0),
            (EXPRESS + 0x30, 3, 0xf),
        ];
        if has_msi {
            let head = 0x0080_0005 | (EXPRESS as u32) << 8;
            fields.extend([
                (MSI, head, 0x0071_0000),
                (MSI + 4, 0, !3),
                (MSI + 8, 0, !0),
                (MSI + 12, 0, 0xffff),
            ]);
        }
        for (index, size) in BARS {
            let at = FIRST_BAR + 4 * index;
            match index {
                0 => fields.push((at, 0, !(size - 1))),
                _ => fields.extend([(at, 0xc, !(size - 1)), (at + 4, 0, !0)]),
            }
        }
        let (mut bytes, mut writable) = (vec![0; SIZE], vec![0; SIZE]);
        for (at, value, mask) in fields {
            put(&mut bytes, at, &words(&[value]));
            put(&mut writable, at, &words(&[mask]));
        }
        Self {
            initial: bytes.clone(),
            bytes,
            writable,
        }
    }

    /// The BARs stay: QEMU answers their reads itself, so a guest sees no need to restore them.
    pub fn reset(&mut self) {
        let bars: [u8; 24] = self.bytes.field(FIRST_BAR);
        self.bytes.clone_from(&self.initial);
        put(&mut self.bytes, FIRST_BAR, &bars);
    }

    pub fn read(&self, at: usize, data: &mut [u8]) {
        match self.bytes.part(at, data.len()) {
            Some(bytes) => data.copy_from_slice(bytes),
            None => data.fill(0xff),
        }
    }

    /// Returns whether the write asks for a function level reset.
    pub fn write(&mut self, at: usize, data: &[u8]) -> bool {
        let mut reset = false;
        for (at, new) in (at..SIZE).zip(data) {
            self.bytes[at] = self.bytes[at] & !self.writable[at] | new & self.writable[at];
            reset |= at == EXPRESS + 9 && new & 0x80 != 0;
        }
        reset
    }

    pub fn word(&self, at: usize) -> u32 {
        self.bytes.word(at)
    }

    pub fn bar(&self, index: usize) -> u64 {
        let at = FIRST_BAR + 4 * index;
        (if index == 0 {
            self.word(at).into()
        } else {
            self.bytes.quad(at)
        }) & !0xf
    }

    pub fn bus_master(&self) -> bool {
        self.word(COMMAND) & 4 != 0
    }

    pub fn clear_bus_master(&mut self) {
        self.bytes[COMMAND] &= !4;
    }

    pub fn pin_enabled(&self) -> bool {
        self.word(COMMAND) & 0x400 == 0
    }

    pub fn show_pin(&mut self, asserted: bool) {
        self.bytes[COMMAND + 2] = self.bytes[COMMAND + 2] & !8 | u8::from(asserted) << 3;
    }

    pub fn in_d3(&self) -> bool {
        self.word(POWER + 4) & 3 == 3
    }
}
