// SPDX-License-Identifier: GPL-2.0

//! The features of each board. They follow from neither the chip nor the brand alone.

use crate::{Chip, Family};

/// A feature that only some boards have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Feature {
    Any,
    /// Part and serial numbers in the InfoROM.
    Inventory,
    Ecc,
    PageRetirement,
    RowRemapping,
    Hbm,
    MemorySensor,
    Nvlink,
    /// NVIDIA's driver asks the firmware whether there are NVLinks.
    NvlinkDiscovery,
    Mig,
    /// The board has virtual functions, and a brand that NVIDIA's vGPU manager accepts.
    Vgpu,
    /// The machine's own firmware manages the GPU's power, as in a laptop.
    PlatformPower,
    /// The board has a chip-to-chip link, and knows its position in a rack.
    Rack,
}

/// A board's brand, which affects only the brand flags and vGPU support.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Brand {
    GeForce,
    Quadro,
    Tesla,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mig {
    Absent,
    /// The static info claims MIG support, but the MIG mode reads "unsupported".
    Withheld,
    Present,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Equipment {
    pub brand: Brand,
    pub inventory: bool,
    /// The factory setting of ECC, or `None` if the board has no ECC.
    pub ecc: Option<bool>,
    /// `NV2080_CTRL_FB_INFO_RAM_TYPE_*`.
    pub ram_type: u32,
    pub memory_sensor: bool,
    /// The number of PCIe lanes that the board advertises, of which `unwired_lanes` are not
    /// connected.
    pub lanes: u32,
    pub unwired_lanes: u32,
    pub nvlinks: usize,
    /// The number of NVLinks, counted from the last, that are unconnected by design.
    pub spare_nvlinks: usize,
    pub mig: Mig,
    pub virtual_functions: u16,
    pub platform_power: bool,
    pub rack: bool,
}

const HBM2: u32 = 0x0f;
const GDDR6: u32 = 0x11;
const GDDR6X: u32 = 0x12;
const HBM3: u32 = 0x14;
const GDDR7: u32 = 0x15;

impl Equipment {
    #[rustfmt::skip]
    pub fn of(chip: Chip) -> Self {
        let plain = Self {
            brand: Brand::GeForce,
            inventory: false,
            ecc: None,
            ram_type: match chip.family() {
                Family::Tu10x | Family::Tu11x => GDDR6,
                Family::Ga10x | Family::Ada => GDDR6X,
                Family::Ga100 | Family::Hopper => HBM2,
                Family::Gb10x => HBM3,
                Family::Gb20x => GDDR7,
            },
            memory_sensor: false,
            lanes: 16,
            unwired_lanes: 0,
            nvlinks: 0,
            spare_nvlinks: 0,
            mig: Mig::Absent,
            virtual_functions: 0,
            platform_power: false,
            rack: false,
        };
        let desk = Self { brand: Brand::Quadro, inventory: true, ecc: Some(false), virtual_functions: 32, ..plain };
        let server = Self { brand: Brand::Tesla, ecc: Some(true), ..desk };
        let hbm = Self { memory_sensor: true, nvlinks: 18, mig: Mig::Present, ..server };

        match chip.pci_device() {
            // RTX 2080, 2080 Ti, 3090 and 4090.
            0x1e82 => Self { nvlinks: 1, ..plain },
            0x1e04 => Self { nvlinks: 2, ..plain },
            0x2204 => Self { nvlinks: 4, ..plain },
            0x2684 => Self { ecc: Some(false), ..plain },
            // RTX 3050, 4060 Ti, 4060 and 5050.
            0x2582 | 0x2803 | 0x2882 | 0x2d83 => Self { lanes: 8, ..plain },
            // RTX 5060 Ti.
            0x2d04 => Self { unwired_lanes: 8, virtual_functions: 1, ..plain },
            // RTX 4090 Laptop.
            0x2717 => Self { platform_power: true, ram_type: GDDR6, ..plain },
            // RTX A6000 and RTX PRO 6000.
            0x2230 => Self { nvlinks: 4, ram_type: GDDR6, ..desk },
            0x2bb1 => Self { mig: Mig::Withheld, ..desk },
            // T4 and L40S.
            0x1eb8 => Self { virtual_functions: 16, ..server },
            0x26b9 => Self { ram_type: GDDR6, ..server },
            // A100, H100 PCIe and NVL, and the boards of GB100, GB102 and GB110.
            0x20f1 => Self { nvlinks: 12, virtual_functions: 16, ..hbm },
            0x2331 => hbm,
            0x2321 => Self { spare_nvlinks: 6, ram_type: HBM3, ..hbm },
            0x2901 | 0x2981 | 0x3182 => Self { rack: true, ..hbm },
            _ => plain,
        }
    }

    pub fn has_hbm(&self) -> bool {
        matches!(self.ram_type, HBM2 | HBM3)
    }
}

/// Returns whether a board has an audio function. Server boards have none, as they have no outputs.
pub(crate) fn has_audio(chip: Chip) -> bool {
    Equipment::of(chip).brand != Brand::Tesla
}
