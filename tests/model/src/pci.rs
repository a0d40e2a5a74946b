// SPDX-License-Identifier: GPL-2.0

//! The PCI configuration space. It follows a real TU106, except where other boards are known to
//! differ.

use crate::{
    bytes::{put, words, Fields},
    rm::{Link, PcieInfo},
    Chip, Config, Family,
};

pub(crate) const SIZE: usize = 0x1000;
/// The offsets in BAR0 of the MSI-X table and of its pending bits.
pub(crate) const MSIX_TABLE: u32 = 0xb9_0000;
pub(crate) const MSIX_PENDING: u32 = 0xba_0000;
/// Up to Ada, a write to this register allows the next MSI to be sent.
pub(crate) const MSI_REARM: usize = 0x704;

const COMMAND: usize = 4;
const FIRST_BAR: usize = 0x10;
/// The place of an MSI capability with per-vector masks, which does not fit in the usual place.
const MASKED_MSI: usize = 0x48;
const POWER: usize = 0x60;
const MSI: usize = 0x68;
const EXPRESS: usize = 0x78;
pub(crate) const LINK_CAPABILITIES: usize = EXPRESS + 0xc;
const LINK_STATUS: usize = EXPRESS + 0x12;
const MSIX: usize = 0xc8;
const AER: usize = 0x100;
const DVSEC: usize = 0xaf0;

const MULTIFUNCTION: u32 = 0x80 << 16;
/// The bit of the device capabilities that offers a function level reset.
const HAS_FLR: u32 = 1 << 28;
const HAS_MNOC: u32 = 1 << 19;

/// Returns whether Linux or QEMU makes this write itself when it releases a function or resets its
/// bus. The driver is not to blame for such a write.
pub(crate) fn is_teardown_write(at: usize, data: &[u8]) -> bool {
    match at {
        COMMAND | MASKED_MSI..EXPRESS => true,
        _ if at & !3 == MSIX => true,
        FIRST_BAR..0x28 => data.word(0) & !0xf == 0,
        _ => false,
    }
}

/// A register's offset, its value after a reset, and the mask of its writable bits.
type Field = (usize, u32, u32);

/// The changes to the configuration space that faults given at start ask for.
#[derive(Default)]
pub(crate) struct Quirks {
    pub no_msi: bool,
    pub full_bar1: bool,
    pub huge_bar: Option<usize>,
    pub device: Option<u16>,
}

/// The number of MSI and MSI-X vectors that a function has.
#[derive(Clone, Copy)]
pub(crate) struct Vectors {
    pub msi: u32,
    pub msix: u32,
}

impl Vectors {
    const ONE_MSI: Self = Self { msi: 1, msix: 0 };

    pub fn of(config: &Config) -> Self {
        match config.chip.family() {
            Family::Ga100 if config.msix => Self { msi: 0, msix: 6 },
            _ if config.msix && config.chip.is_t4() => Self { msi: 0, msix: 6 },
            Family::Hopper => Self { msi: 16, msix: 0 },
            Family::Gb20x if config.msix => Self { msi: 1, msix: 9 },
            _ => Self::ONE_MSI,
        }
    }
}

#[derive(Clone, Copy)]
struct Bar {
    index: usize,
    size: u64,
    /// Whether the BAR is 64-bit and prefetchable. Such a BAR also occupies the next index.
    wide: bool,
}

/// Returns the GPU's three BARs: the registers, BAR1 for VRAM, and the BAR for the driver's own
/// structures.
fn gpu_bars(config: &Config, quirks: &Quirks) -> [Bar; 3] {
    let wide_bar0 = config.chip.family() == Family::Hopper;
    let vram = match (config.full_bar1 || quirks.full_bar1) && !config.chip.is_t4() {
        true => (config.vram_mib.unwrap_or(config.chip.vram_mib()) << 20).next_power_of_two(),
        false => 256 << 20,
    };
    [(0, 16 << 20), (1, vram), (3, 32 << 20)].map(|(usual, size)| {
        let wide = wide_bar0 || usual > 0;
        let size = match (quirks.huge_bar == Some(usual), wide) {
            (false, _) => size,
            (true, false) => 1 << 31,
            (true, true) => 1 << 46,
        };
        let index = usual + usize::from(wide_bar0 && usual > 0);
        Bar { index, size, wide }
    })
}

pub(crate) struct ConfigSpace {
    pub vectors: Vectors,
    bytes: Vec<u8>,
    initial: Vec<u8>,
    writable: Vec<u8>,
    bars: Vec<Bar>,
    /// The register and the bit that show whether Blackwell's BAR firewall is up.
    firewall: Option<(usize, u32)>,
    /// The register that shows the causes of a security fault.
    sec_fault: Option<usize>,
}

/// Encodes a link's speed and width for the link capabilities and link status registers.
fn link_bits(link: Link) -> u32 {
    link.lanes << 4 | link.generation
}

/// Returns the registers that the GPU and the audio function have in common.
fn common(chip: Chip, vectors: Vectors) -> Vec<Field> {
    let PcieInfo {
        best: link, now, ..
    } = PcieInfo::of(chip);
    let after_power = if vectors.msi > 1 { MASKED_MSI } else { MSI } as u32;
    let after_express = if vectors.msix > 0 { MSIX as u32 } else { 0 };
    let mut fields = vec![
        (COMMAND, 0x0010_0000, 0x0546),
        (0x2c, 0x147d_10de, 0),
        (0x34, POWER as u32, 0),
        (POWER, 0x0003_0001 | after_power << 8, 0),
        (POWER + 4, 8, 3),
        (EXPRESS, 0x0002_0010 | after_express << 8, 0),
        (EXPRESS + 8, 0x2910, 0x7fff),
        (LINK_CAPABILITIES, 0x0045_3c00 | link_bits(link), 0),
        (EXPRESS + 0x10, 0x1000_0000 | link_bits(now) << 16, 0x01cb),
        (EXPRESS + 0x24, 0x0004_0813, 0),
        (EXPRESS + 0x28, 0, 0x041f),
        (EXPRESS + 0x2c, (2 << link.generation) - 2, 0),
        (EXPRESS + 0x30, link.generation, 0xf),
        // AER's header, uncorrectable error mask, uncorrectable error severity and correctable
        // error mask.
        (AER, 0x0002_0001, 0),
        (AER + 8, 0, 0x007f_f030),
        (AER + 0xc, 0x0046_2030, 0x007f_f030),
        (AER + 0x14, 0x2000, 0xf1c1),
    ];
    let (at, next) = (after_power as usize, (EXPRESS as u32) << 8);
    match vectors.msi {
        // Without MSI, a null capability keeps the list of capabilities linked.
        0 => fields.push((at, next, 0)),
        count => {
            let masks = u32::from(count > 1) << 24;
            fields.extend([
                (
                    at,
                    masks | count.ilog2() << 17 | next | 0x0080_0005,
                    0x0071_0000,
                ),
                (at + 4, 0, !3),
                (at + 8, 0, !0),
                (at + 12, 0, 0xffff),
            ]);
            fields.extend((count > 1).then_some((at + 16, 0, (1 << count) - 1)));
        }
    }
    if vectors.msix > 0 {
        fields.extend([
            (MSIX, (vectors.msix - 1) << 16 | 0x11, 0xc000_0000),
            (MSIX + 4, MSIX_TABLE, 0),
            (MSIX + 8, MSIX_PENDING, 0),
        ]);
    }
    fields
}

/// Adds the SR-IOV capability at the offset where NVIDIA's driver reads it. The virtual functions
/// cannot be enabled.
fn add_sriov(fields: &mut Vec<Field>, chip: Chip) {
    let functions = u32::from(PcieInfo::of(chip).virtual_functions);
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
        // TotalVFs and InitialVFs, followed by the VF stride and the first VF's offset.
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
        let vectors = match quirks.no_msi {
            true => Vectors { msi: 0, msix: 0 },
            false => Vectors::of(config),
        };
        let mut fields = common(chip, vectors);
        if vectors.msi <= 1 {
            // NVIDIA's register that enables the shadow copy of the ROM.
            fields.push((0x50, 0, 1));
        }
        fields.extend([
            (
                0,
                u32::from(quirks.device.unwrap_or(chip.pci_device())) << 16 | 0x10de,
                0,
            ),
            (8, class, 0),
            (0xc, if config.audio { MULTIFUNCTION } else { 0 }, 0xff),
            (0x3c, 0x100, 0xff),
            (
                EXPRESS + 4,
                if chip.is_t4() { 0 } else { HAS_FLR } | 0x8de1,
                0,
            ),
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
        Self {
            firewall,
            sec_fault,
            ..Self::new(fields, &gpu_bars(config, &quirks), vectors)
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
        let mut fields = common(chip, Vectors::ONE_MSI);
        fields.extend([
            (0, device << 16 | 0x10de, 0),
            (8, 0x0403_00a1, 0),
            (0xc, MULTIFUNCTION, 0xff),
            (0x3c, 0x200, 0xff),
            (EXPRESS + 4, 0x8de1, 0),
        ]);
        let bar = Bar {
            index: 0,
            size: 0x4000,
            wide: false,
        };
        Self::new(fields, &[bar], Vectors::ONE_MSI)
    }

    fn new(mut fields: Vec<Field>, bars: &[Bar], vectors: Vectors) -> Self {
        for &Bar { index, size, wide } in bars {
            let (at, mask) = (FIRST_BAR + 4 * index, !(size - 1));
            match wide {
                false => fields.push((at, 0, mask as u32)),
                true => fields.extend([(at, 0xc, mask as u32), (at + 4, 0, (mask >> 32) as u32)]),
            }
        }
        let (mut bytes, mut writable) = (vec![0; SIZE], vec![0; SIZE]);
        for (at, value, mask) in fields {
            put(&mut bytes, at, &words(&[value]));
            put(&mut writable, at, &words(&[mask]));
        }
        Self {
            vectors,
            initial: bytes.clone(),
            bytes,
            writable,
            bars: bars.to_vec(),
            firewall: None,
            sec_fault: None,
        }
    }

    /// Returns the size of a BAR, or 0 if there is no such BAR.
    pub fn bar_size(&self, index: usize) -> u64 {
        let bar = self.bars.iter().find(|bar| bar.index == index);
        bar.map_or(0, |bar| bar.size)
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

    /// Resets every register except the BARs. QEMU answers reads of the BARs itself, so the guest
    /// would not notice that they need restoring.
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

    /// Writes the registers, and returns whether the write starts a function level reset.
    pub fn write(&mut self, at: usize, data: &[u8]) -> bool {
        let mut reset = false;
        for (at, new) in (at..SIZE).zip(data) {
            self.bytes[at] = self.bytes[at] & !self.writable[at] | new & self.writable[at];
            reset |= at == EXPRESS + 9 && new & 0x80 != 0;
        }
        reset && self.has_flr()
    }

    pub fn has_flr(&self) -> bool {
        self.word(EXPRESS + 4) & HAS_FLR != 0
    }

    pub fn word(&self, at: usize) -> u32 {
        self.bytes.word(at)
    }

    /// Returns the index and the address of each BAR.
    pub fn bars(&self) -> impl Iterator<Item = (usize, u64)> + '_ {
        self.bars.iter().map(|bar| {
            let at = FIRST_BAR + 4 * bar.index;
            let address = match bar.wide {
                true => self.bytes.quad(at),
                false => self.word(at).into(),
            };
            (bar.index, address & !0xf)
        })
    }

    /// Returns the index of the BAR that NVIDIA calls BAR1, which is 2 behind a 64-bit BAR0.
    pub fn bar1_index(&self) -> usize {
        self.bars[1].index
    }

    pub fn has_wide_bar0(&self) -> bool {
        self.bars[0].wide
    }

    pub fn bus_master(&self) -> bool {
        self.word(COMMAND) & 4 != 0
    }

    pub fn clear_bus_master(&mut self) {
        self.bytes[COMMAND] &= !4;
    }

    pub fn msix_enabled(&self) -> bool {
        self.word(MSIX) >> 31 != 0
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
