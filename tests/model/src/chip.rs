// SPDX-License-Identifier: GPL-2.0

//! The table of chips and boards, and the hardware details in which their families differ.

use std::{fmt, str::FromStr};

use crate::Error;

/// A group of chips that use the same firmware files and the same boot sequence.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    Tu10x,
    Tu11x,
    Ga100,
    Ga10x,
    Ada,
    Hopper,
    Gb10x,
    Gb20x,
}

/// The way in which a chip loads NVIDIA's signed boot programs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Loader {
    /// The driver writes FWSEC and Booter into the falcons word by word (Turing and GA100).
    Pio,
    /// The falcons fetch FWSEC and Booter by DMA, and their boot ROM verifies them (GA10x and Ada).
    Dma,
    /// The security processor (FSP) starts the FMC, which loads the GSP (Hopper and later).
    Fsp,
}

/// The hardware details of one chip family.
pub(crate) struct Traits {
    pub directory: &'static str,
    /// The suffix in the name of the ELF section that holds the GSP image's signature.
    pub signature: &'static str,
    pub loader: Loader,
    pub dma_bits: u32,
    pub has_frts: bool,
    /// Whether the chip reports its VRAM size as a magnitude and a scale instead of in MiB.
    pub scaled_vram: bool,
    /// The registers that hold the address of the sysmem flush page, as pairs of low and high word.
    pub flush: &'static [(u32, Option<u32>)],
    pub no_display_fuse: Option<u32>,
    /// The offset in BAR0 at which the PCI configuration space is mirrored.
    pub mirror: u32,
    pub leaves: usize,
    pub has_retrigger: bool,
    /// The fixed part of the WPR heap's size, in MiB. The heap grows with VRAM, within
    /// `heap_limits`.
    pub heap_base: u64,
    pub heap_limits: (u64, u64),
    pub non_wpr_heap: u64,
    pub pmu_reserve: u64,
    /// The register in which the FSP reports that it has finished booting.
    pub fsp_ready: Option<u32>,
    pub cot_version: u16,
}

const TU10X: Traits = Traits {
    directory: "tu102",
    signature: "tu10x",
    loader: Loader::Pio,
    dma_bits: 47,
    has_frts: true,
    scaled_vram: true,
    flush: &[(0x10_0c10, None)],
    no_display_fuse: Some(0x2_1c04),
    mirror: 0x8_8000,
    leaves: 8,
    has_retrigger: false,
    heap_base: 104,
    heap_limits: (64, 256),
    non_wpr_heap: 0x10_0000,
    pmu_reserve: 0,
    fsp_ready: None,
    cot_version: 0,
};
const TU11X: Traits = Traits {
    directory: "tu116",
    signature: "tu11x",
    ..TU10X
};
const GA100: Traits = Traits {
    directory: "ga100",
    signature: "ga100",
    has_frts: false,
    flush: &[(0x10_0c10, Some(0x10_0c40))],
    no_display_fuse: Some(0x82_0c04),
    has_retrigger: true,
    ..TU10X
};
const GA10X: Traits = Traits {
    directory: "ga102",
    signature: "ga10x",
    loader: Loader::Dma,
    has_frts: true,
    scaled_vram: false,
    heap_base: 126,
    heap_limits: (88, 280),
    ..GA100
};
const ADA: Traits = Traits {
    directory: "ad102",
    signature: "ad10x",
    ..GA10X
};
const HOPPER: Traits = Traits {
    directory: "gh100",
    signature: "gh100",
    loader: Loader::Fsp,
    dma_bits: 52,
    flush: &[(0x10_0a34, Some(0x10_0a38))],
    no_display_fuse: None,
    mirror: 0x9_2000,
    leaves: 16,
    heap_base: 132,
    non_wpr_heap: 0x20_0000,
    fsp_ready: Some(0x2_00bc),
    cot_version: 1,
    ..GA10X
};
const GB10X: Traits = Traits {
    directory: "gb100",
    signature: "gb10x",
    flush: &[(0x87_0e50, Some(0x87_0e54)), (0x87_06c0, Some(0x87_06c4))],
    pmu_reserve: 0x182_0000,
    cot_version: 2,
    ..HOPPER
};
const GB20X: Traits = Traits {
    directory: "gb202",
    signature: "gb20x",
    flush: &[(0x8a_1d58, Some(0x8a_1d5c))],
    non_wpr_heap: 0x22_0000,
    fsp_ready: Some(0xad_00bc),
    ..GB10X
};

impl Family {
    pub const ALL: [Self; 8] = [
        Self::Tu10x,
        Self::Tu11x,
        Self::Ga100,
        Self::Ga10x,
        Self::Ada,
        Self::Hopper,
        Self::Gb10x,
        Self::Gb20x,
    ];

    pub(crate) fn traits(self) -> &'static Traits {
        match self {
            Self::Tu10x => &TU10X,
            Self::Tu11x => &TU11X,
            Self::Ga100 => &GA100,
            Self::Ga10x => &GA10X,
            Self::Ada => &ADA,
            Self::Hopper => &HOPPER,
            Self::Gb10x => &GB10X,
            Self::Gb20x => &GB20X,
        }
    }

    /// Returns the name of the directory under `nvidia/` that holds the family's firmware files.
    pub fn firmware_directory(self) -> &'static str {
        self.traits().directory
    }

    pub fn loader(self) -> Loader {
        self.traits().loader
    }

    /// Returns the chip after which the family's firmware directory is named.
    pub fn chip(self) -> Chip {
        self.firmware_directory()
            .parse()
            .expect("each directory is named after a chip")
    }
}

/// A chip on a particular board. Its name is in lower case, like its firmware directory.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Chip {
    name: &'static str,
    id: u16,
    family: Family,
    pci_device: u16,
    vram_gib: u64,
    board: &'static str,
}

const fn chip(
    name: &'static str,
    id: u16,
    family: Family,
    pci_device: u16,
    vram_gib: u64,
    board: &'static str,
) -> Chip {
    Chip {
        name,
        id,
        family,
        pci_device,
        vram_gib,
        board,
    }
}

impl Chip {
    #[rustfmt::skip]
    pub const ALL: [Self; 24] = [
        chip("tu102", 0x162, Family::Tu10x, 0x1e04, 11, "NVIDIA GeForce RTX 2080 Ti"),
        chip("tu104", 0x164, Family::Tu10x, 0x1e82, 8, "NVIDIA GeForce RTX 2080"),
        chip("tu106", 0x166, Family::Tu10x, 0x1f02, 8, "NVIDIA GeForce RTX 2070"),
        chip("tu116", 0x168, Family::Tu11x, 0x2182, 6, "NVIDIA GeForce GTX 1660 Ti"),
        chip("tu117", 0x167, Family::Tu11x, 0x1f82, 4, "NVIDIA GeForce GTX 1650"),
        chip("ga100", 0x170, Family::Ga100, 0x20f1, 40, "NVIDIA A100-PCIE-40GB"),
        chip("ga102", 0x172, Family::Ga10x, 0x2204, 24, "NVIDIA GeForce RTX 3090"),
        chip("ga103", 0x173, Family::Ga10x, 0x2414, 8, "NVIDIA GeForce RTX 3060 Ti"),
        chip("ga104", 0x174, Family::Ga10x, 0x2484, 8, "NVIDIA GeForce RTX 3070"),
        chip("ga106", 0x176, Family::Ga10x, 0x2503, 12, "NVIDIA GeForce RTX 3060"),
        chip("ga107", 0x177, Family::Ga10x, 0x2582, 8, "NVIDIA GeForce RTX 3050"),
        chip("ad102", 0x192, Family::Ada, 0x2684, 24, "NVIDIA GeForce RTX 4090"),
        chip("ad103", 0x193, Family::Ada, 0x2704, 16, "NVIDIA GeForce RTX 4080"),
        chip("ad104", 0x194, Family::Ada, 0x2782, 12, "NVIDIA GeForce RTX 4070 Ti"),
        chip("ad106", 0x196, Family::Ada, 0x2803, 8, "NVIDIA GeForce RTX 4060 Ti"),
        chip("ad107", 0x197, Family::Ada, 0x2882, 8, "NVIDIA GeForce RTX 4060"),
        chip("gh100", 0x180, Family::Hopper, 0x2331, 80, "NVIDIA H100 PCIe"),
        chip("gb100", 0x1a0, Family::Gb10x, 0x2901, 180, "NVIDIA B200"),
        chip("gb102", 0x1a2, Family::Gb10x, 0x2981, 96, "NVIDIA Graphics Device"),
        chip("gb202", 0x1b2, Family::Gb20x, 0x2b85, 32, "NVIDIA GeForce RTX 5090"),
        chip("gb203", 0x1b3, Family::Gb20x, 0x2c02, 16, "NVIDIA GeForce RTX 5080"),
        chip("gb205", 0x1b5, Family::Gb20x, 0x2f04, 12, "NVIDIA GeForce RTX 5070"),
        chip("gb206", 0x1b6, Family::Gb20x, 0x2d04, 16, "NVIDIA GeForce RTX 5060 Ti"),
        chip("gb207", 0x1b7, Family::Gb20x, 0x2d83, 8, "NVIDIA GeForce RTX 5050"),
    ];

    /// More boards with the same chips. A board's name is accepted wherever a chip's name is.
    #[rustfmt::skip]
    pub const OTHER_BOARDS: [(&str, Self); 6] = [
        ("t4", chip("tu104", 0x164, Family::Tu10x, 0x1eb8, 16, "Tesla T4")),
        ("a6000", chip("ga102", 0x172, Family::Ga10x, 0x2230, 48, "NVIDIA RTX A6000")),
        ("l40s", chip("ad102", 0x192, Family::Ada, 0x26b9, 48, "NVIDIA L40S")),
        ("h100nvl", chip("gh100", 0x180, Family::Hopper, 0x2321, 94, "NVIDIA H100 NVL")),
        ("rtx4090m", chip("ad103", 0x193, Family::Ada, 0x2717, 16, "NVIDIA GeForce RTX 4090 Laptop GPU")),
        ("rtxpro6000", chip("gb202", 0x1b2, Family::Gb20x, 0x2bb1, 96, "NVIDIA RTX PRO 6000 Blackwell Workstation Edition")),
    ];

    /// Boards that are newer than firmware 570.144. A driver must refuse to boot them.
    #[rustfmt::skip]
    pub const UNSUPPORTED: [(&str, Self); 1] = [
        ("b300", chip("gb110", 0x1a3, Family::Gb10x, 0x3182, 288, "NVIDIA B300 SXM6 AC")),
    ];

    /// Returns whether firmware 570.144 supports the chip.
    pub fn is_supported(self) -> bool {
        Self::UNSUPPORTED.iter().all(|&(_, chip)| chip != self)
    }

    pub fn name(self) -> &'static str {
        self.name
    }

    /// Returns the chip's architecture and implementation, as `NV_PMC_BOOT_42` reports them.
    pub fn id(self) -> u16 {
        self.id
    }

    pub fn family(self) -> Family {
        self.family
    }

    pub fn pci_device(self) -> u16 {
        self.pci_device
    }

    /// Returns the size of the board's VRAM.
    pub fn vram_mib(self) -> u64 {
        self.vram_gib << 10
    }

    /// Returns the product name that the firmware reports.
    pub fn board(self) -> &'static str {
        self.board
    }

    /// Returns whether this is a Tesla T4, which has no function level reset, no MSI, and a BAR1
    /// of only 256 MiB.
    pub(crate) fn is_t4(self) -> bool {
        self.pci_device == 0x1eb8
    }

    /// Whether the chip has a display engine at all.
    pub fn has_display(self) -> bool {
        !matches!(self.family, Family::Ga100 | Family::Hopper | Family::Gb10x)
    }

    pub(crate) fn traits(self) -> &'static Traits {
        self.family.traits()
    }
}

impl Default for Chip {
    fn default() -> Self {
        Family::Ga10x.chip()
    }
}

impl fmt::Display for Chip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.name)
    }
}

impl FromStr for Chip {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let typical = Self::ALL.map(|chip| (chip.name, chip));
        let others = || Self::OTHER_BOARDS.into_iter().chain(Self::UNSUPPORTED);
        let mut all = typical.into_iter().chain(others());
        let found = all.find(|(known, _)| known.eq_ignore_ascii_case(name));
        found.map(|(_, chip)| chip).ok_or_else(|| {
            let chips = Self::ALL.map(Self::name).join(", ");
            let boards = Vec::from_iter(others().map(|(name, _)| name)).join(", ");
            Error::new(format!(
                "unknown chip {name:?}; the chips are {chips}, and the other boards {boards}"
            ))
        })
    }
}
