// SPDX-License-Identifier: GPL-2.0

//! The PCI configuration space, laid out like that of a real TU106.

use crate::{
    bytes::{put, words, Fields},
    rm::{Express, Link},
    Chip, Config, Family,
};

pub(crate) const SIZE: usize = 0x1000;
/// Each memory BAR's index and size.
const BARS: [(usize, u64); 3] = [(0, 16 << 20), (1, 256 << 20), (3, 32 << 20)];
/// A write here lets the next MSI out, up to Ada.
pub(crate) const MSI_REARM: usize = 0x704;

const COMMAND: usize = 4;
const FIRST_BAR: usize = 0x10;
const POWER: usize = 0x60;
const MSI: usize = 0x68;
const EXPRESS: usize = 0x78;
pub(crate) const LINK_CAPABILITIES: usize = EXPRESS + 0xc;
const LINK_STATUS: usize = EXPRESS + 0x12;
const AER: usize = 0x100;
const DVSEC: usize = 0xaf0;

const MULTIFUNCTION: u32 = 0x80 << 16;
const HAS_MNOC: u32 = 1 << 19;

/// Whether Linux or QEMU makes this write when it lets go of a function, or resets its bus.
pub(crate) fn is_farewell(at: usize, data: &[u8]) -> bool {
    match at {
        COMMAND | POWER..EXPRESS => true,
        FIRST_BAR..0x28 => data.word(0) & !0xf == 0,
        _ => false,
    }
}

/// A register's place, its value after a reset and its writable bits.
type Field = (usize, u32, u32);

/// How the faults set at start change the GPU's configuration space.
pub(crate) struct Quirks {
    pub no_msi: bool,
    pub huge_bar: Option<usize>,
    pub device: Option<u16>,
}

pub(crate) struct ConfigSpace {
    bytes: Vec<u8>,
    initial: Vec<u8>,
    writable: Vec<u8>,
    bars: Vec<(usize, u64)>,
    /// The register and the bit that show Blackwell's BAR firewall.
    firewall: Option<(usize, u32)>,
    /// The register with the causes of a security fault.
    sec_fault: Option<usize>,
}

/// The speed and the width, as both the link's capabilities and its status hold them.
fn link_bits(link: Link) -> u32 {
    link.lanes << 4 | link.generation
}

/// What the card's functions have in common.
fn common(chip: Chip, has_msi: bool) -> Vec<Field> {
    let link = Express::of(chip).best;
    let after_power = if has_msi { MSI } else { EXPRESS } as u32;
    let mut fields = vec![
        (COMMAND, 0x0010_0000, 0x0546),
        (0x2c, 0x147d_10de, 0),
        (0x34, POWER as u32, 0),
        (POWER, 0x0003_0001 | after_power << 8, 0),
        (POWER + 4, 8, 3),
        (EXPRESS, 0x0002_0010, 0),
        (EXPRESS + 8, 0x2910, 0x7fff),
        (LINK_CAPABILITIES, 0x0045_3c00 | link_bits(link), 0),
        (EXPRESS + 0x10, 0x1000_0000 | link_bits(link) << 16, 0x01cb),
        (EXPRESS + 0x24, 0x0004_0813, 0),
        (EXPRESS + 0x28, 0, 0x041f),
        (EXPRESS + 0x2c, (2 << link.generation) - 2, 0),
        (EXPRESS + 0x30, link.generation, 0xf),
        // The masks of uncorrectable and correctable errors, and the former's severity.
        (AER, 0x0002_0001, 0),
        (AER + 8, 0, 0x007f_f030),
        (AER + 0xc, 0x0046_2030, 0x007f_f030),
        (AER + 0x14, 0x2000, 0xf1c1),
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
    fields
}

/// Puts the SR-IOV capability after AER, where NVIDIA's driver reads it. It cannot be enabled.
fn add_sriov(fields: &mut Vec<Field>, chip: Chip) {
    let functions = u32::from(Express::of(chip).virtual_functions);
    if functions == 0 {
        return;
    }
    let (at, next) = match chip.family() {
        Family::Hopper | Family::Gb20x => (0x250, 0),
        Family::Gb10x => (0x300, DVSEC as u32),
        _ => (0xbcc, 0),
    };
    fields.extend([
        (AER, (at as u32) << 20 | 0x0002_0001, 0),
        (at, next << 20 | 0x0001_0010, 0),
        // TotalVFs and InitialVFs; the stride and the first one's offset.
        (at + 0xc, functions << 16 | functions, 0),
        (at + 0x14, 0x0001_0004, 0),
    ]);
}

impl ConfigSpace {
    pub fn gpu(config: &Config, quirks: Quirks) -> Self {
        let chip = config.chip;
        let class = if chip.has_display() {
            0x0300_00a1
        } else {
            0x0302_00a1
        };
        let mut fields = common(chip, !quirks.no_msi);
        fields.extend([
            (
                0,
                u32::from(quirks.device.unwrap_or(chip.pci_device())) << 16 | 0x10de,
                0,
            ),
            (8, class, 0),
            (0xc, if config.audio { MULTIFUNCTION } else { 0 }, 0xff),
            (0x3c, 0x100, 0xff),
            // NVIDIA's switch for the ROM's shadow copy.
            (0x50, 0, 1),
            // Among the device's capabilities is the function level reset.
            (EXPRESS + 4, 0x1000_8de1, 0),
        ]);
        let firewall = match chip.family() {
            Family::Gb10x => {
                fields.extend([
                    (AER, (DVSEC as u32) << 20 | 0x0002_0001, 0),
                    (DVSEC, 0x0001_0023, 0),
                    (DVSEC + 4, 0x01c0_10de, 0),
                    (DVSEC + 8, HAS_MNOC, 0),
                ]);
                Some((DVSEC + 8, 1 << 20))
            }
            Family::Gb20x => Some((0x2b8, 1 << 24)),
            _ => None,
        };
        let sec_fault = match chip.family() {
            Family::Hopper | Family::Gb20x => Some(0x2b4),
            Family::Gb10x => Some(DVSEC + 0x14),
            _ => None,
        };
        add_sriov(&mut fields, chip);
        let bars = BARS.map(|(index, size)| match index {
            _ if quirks.huge_bar != Some(index) => (index, size),
            0 => (index, 1 << 31),
            _ => (index, 1 << 46),
        });
        Self {
            firewall,
            sec_fault,
            ..Self::new(fields, &bars)
        }
    }

    pub fn audio(chip: Chip) -> Self {
        let device = match chip.family() {
            Family::Tu10x => 0x10f7,
            Family::Tu11x => 0x1aeb,
            Family::Ga100 | Family::Ga10x => 0x1aef,
            Family::Ada | Family::Hopper => 0x22ba,
            Family::Gb10x | Family::Gb20x => 0x22e8,
        };
        let mut fields = common(chip, true);
        fields.extend([
            (0, device << 16 | 0x10de, 0),
            (8, 0x0403_00a1, 0),
            (0xc, MULTIFUNCTION, 0xff),
            (0x3c, 0x200, 0xff),
            (EXPRESS + 4, 0x8de1, 0),
        ]);
        Self::new(fields, &[(0, 0x4000)])
    }

    fn new(mut fields: Vec<Field>, bars: &[(usize, u64)]) -> Self {
        for &(index, size) in bars {
            let (at, mask) = (FIRST_BAR + 4 * index, !(size - 1));
            match index {
                0 => fields.push((at, 0, mask as u32)),
                _ => fields.extend([(at, 0xc, mask as u32), (at + 4, 0, (mask >> 32) as u32)]),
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
            bars: bars.to_vec(),
            firewall: None,
            sec_fault: None,
        }
    }

    /// 0 if there is no such BAR.
    pub fn bar_size(&self, index: usize) -> u64 {
        let bar = self.bars.iter().find(|bar| bar.0 == index);
        bar.map_or(0, |bar| bar.1)
    }

    pub fn tells_of_firewall(&self, at: usize) -> bool {
        self.firewall
            .is_some_and(|(register, _)| register == at & !3)
    }

    pub fn show_firewall(&mut self, up: bool) {
        if let Some((at, bit)) = self.firewall {
            let value = self.word(at) & !bit | if up { bit } else { 0 };
            put(&mut self.bytes, at, &words(&[value]));
        }
    }

    pub fn show_sec_fault(&mut self, causes: u32) {
        if let Some(at) = self.sec_fault {
            put(&mut self.bytes, at, &causes.to_le_bytes());
        }
    }

    pub fn show_link(&mut self, link: Link) {
        let status = self.bytes.half(LINK_STATUS) as u16 & !0x3ff | link_bits(link) as u16;
        put(&mut self.bytes, LINK_STATUS, &status.to_le_bytes());
    }

    pub fn has_mnoc(&self) -> bool {
        self.word(DVSEC + 8) & HAS_MNOC != 0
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
