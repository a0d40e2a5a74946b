// SPDX-License-Identifier: GPL-2.0

//! What each board has and lacks. Neither the chip nor the brand decides that.

use crate::{Chip, Family};

/// Something that only some boards have.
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
    /// Virtual functions, on a brand that NVIDIA's vGPU manager runs on.
    Vgpu,
    /// The machine's own firmware shares out the power, as in a laptop.
    PlatformPower,
    /// The chip-to-chip link, and a place in a rack.
    Rack,
}

/// It sets the flags that name a brand, and nothing else.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Brand {
    GeForce,
    Quadro,
    Tesla,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Mig {
    Absent,
    /// The static info claims it, but the mode reads "unsupported".
    Withheld,
    Present,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Equipment {
    pub brand: Brand,
    pub inventory: bool,
    /// ECC's setting from the factory, if there is ECC.
    pub ecc: Option<bool>,
    /// `NV2080_CTRL_FB_INFO_RAM_TYPE_*`.
    pub ram_type: u32,
    pub memory_sensor: bool,
    /// The PCIe lanes that it advertises, and how many of them are not wired.
    pub lanes: u32,
    pub unwired_lanes: u32,
    pub nvlinks: usize,
    /// How many of them, the last ones, lead nowhere by design.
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

/// Boards for servers have no outputs, and so no sound to send through them.
pub(crate) fn has_audio(chip: Chip) -> bool {
    Equipment::of(chip).brand != Brand::Tesla
}
