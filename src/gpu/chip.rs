// SPDX-License-Identifier: GPL-2.0

//! The supported chips, and all that differs between them.

use core::fmt;

use super::regs;
use crate::abi::VERSION;

/// The generation of a chip's falcons.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Falcons {
    /// The host writes programs into them, and reset leaves either core free to start.
    Turing,
    /// They fetch programs themselves, and one core or the other has to be selected.
    Ampere,
}

/// The operating system that the firmware runs on, which decides the size of its heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Libos {
    V2,
    V3,
    /// Version 3 under the larger RM of Hopper and later.
    V3Large,
}

/// One of the two GSP files. Each chip's directory links to the one for its family.
#[derive(Clone, Copy)]
pub(crate) enum GspFile {
    Tu10x,
    Ga10x,
}

impl GspFile {
    /// Its size in firmware 570.144, rounded up.
    pub(crate) fn max_size(self) -> usize {
        match self {
            Self::Tu10x => 28 << 20,
            Self::Ga10x => 61 << 20,
        }
    }
}

/// Where a chip counts the uncorrectable errors of its VRAM.
#[derive(Clone, Copy)]
pub(crate) struct EccCounts {
    /// The first count of the first memory partition (`NV_PFB_FBPA_0_ECC_DED_COUNT`).
    pub(crate) dram: usize,
    pub(crate) partitions: usize,
    /// How many counts each partition has.
    pub(crate) parts: usize,
    /// Whether an interrupt tells of corrupt data that has been read.
    pub(crate) has_poison: bool,
}

/// Where the size of VRAM is found.
#[derive(Clone, Copy)]
pub(crate) enum VramSize {
    /// [`regs::MEMORY_RANGE`].
    Range,
    /// [`regs::VRAM_MIB`].
    Mebibytes,
}

/// How a chip is given the time of day.
#[derive(Clone, Copy)]
pub(crate) enum Clock {
    /// The host sets the timer.
    Set,
    /// The timer follows a secure one at an offset, which FSP mishandles before this version.
    Offset { least_fsp: u32 },
}

/// Registers that take the address of the page from which the GPU reads to flush its writes.
#[derive(Clone, Copy)]
pub(crate) struct FlushPage {
    /// Takes 32 bits of the address, from bit `shift` up.
    pub(crate) low: usize,
    /// Takes the bits above those, if the chip has any.
    pub(crate) high: Option<usize>,
    pub(crate) shift: u32,
}

impl FlushPage {
    const fn at(low: usize, high: Option<usize>, shift: u32) -> Self {
        Self { low, high, shift }
    }
}

/// The register that selects how BAR1 translates its offsets (`BAR1_BLOCK`).
#[derive(Clone, Copy)]
pub(crate) struct Bar1Block {
    pub(crate) offset: usize,
    /// These bits are all zero once BAR1 is in physical mode and points at VRAM.
    pub(crate) mode_bits: u32,
}

/// What differs between chips that boot through FWSEC and Booter.
#[derive(Clone, Copy)]
pub(crate) struct BooterBoot {
    /// The fuse whose lowest bit says that there is no display, on a chip that can have one.
    pub(crate) no_display_fuse: Option<usize>,
    /// Whether FWSEC sets up the firmware's runtime tables, FRTS.
    pub(crate) has_frts: bool,
    /// Whether the VBIOS may lock the top of VRAM.
    pub(crate) has_vram_lock: bool,
    /// How much of the top of VRAM is scrubbed at reset, unless all of it is.
    pub(crate) scrubbed: Option<u64>,
    /// Whether the flash may have to be asked for.
    pub(crate) shares_flash: bool,
}

/// What differs between chips that boot through FSP.
#[derive(Clone, Copy)]
pub(crate) struct FspBoot {
    /// Reads 0xff once FSP has booted.
    pub(crate) ready_register: usize,
    /// The register that shows the modes of confidential computing, and their bits.
    pub(crate) confidential: (usize, u32),
    /// Whether FSP reports on its check of the fuses.
    pub(crate) checks_fuses: bool,
    /// The version of the chain-of-trust message.
    pub(crate) trust_version: u16,
    pub(crate) non_wpr_heap_size: u64,
    pub(crate) pmu_reserved_size: u32,
}

/// How the GSP is started.
#[derive(Clone, Copy)]
pub(crate) enum Boot {
    Booter(BooterBoot),
    Fsp(FspBoot),
}

/// A row of the chip table.
pub(crate) struct Family {
    /// The section of the GSP file that holds this family's signature.
    pub(crate) signature: &'static str,
    pub(crate) gsp_file: GspFile,
    pub(crate) boot: Boot,
    pub(crate) falcons: Falcons,
    pub(crate) libos: Libos,
    pub(crate) dma_bits: u32,
    pub(crate) vram_size: VramSize,
    /// NVIDIA's driver reads none on GA10x, Ada and Blackwell.
    pub(crate) ecc_counts: Option<EccCounts>,
    /// Another place for [`regs::WPR2_HIGH`], where NVIDIA's later drivers look.
    pub(crate) other_wpr2_high: Option<usize>,
    pub(crate) flush_page: &'static [FlushPage],
    /// Where PCI configuration space appears in BAR0.
    pub(crate) config_mirror: u32,
    /// Where the SR-IOV capability is in it, on a board that has one.
    pub(crate) sriov_capability: usize,
    /// Where the causes of a security fault are in it.
    pub(crate) security_fault_causes: Option<usize>,
    /// Words of interrupt vectors.
    pub(crate) interrupt_leaves: u32,
    /// Whether [`regs::RESET_MARKS`] has its second mark.
    pub(crate) has_drain_mark: bool,
    /// Whether [`regs::RESET_WITNESS`] may be used.
    pub(crate) has_reset_witness: bool,
    /// Whether a falcon can be told to raise its pending interrupts again.
    pub(crate) has_retrigger: bool,
    /// Whether the GSP has an interrupt for fatal errors of its hardware.
    pub(crate) has_fatal_interrupt: bool,
    /// Whether it has one for errors in its own memories.
    pub(crate) has_ecc_interrupt: bool,
    /// Whether [`regs::MSI_REARM`] exists.
    pub(crate) has_msi_rearm: bool,
    pub(crate) clock: Clock,
    /// The port of the GSP's EMEM that its firmware leaves to the host.
    pub(crate) emem_port: usize,
    /// The bits of an address that a DMEM port takes.
    pub(crate) dmem_mask: u32,
    /// The register that moves BAR0's window onto VRAM.
    pub(crate) vram_window: usize,
    pub(crate) bar1_block: Bar1Block,
    /// Whether the board remaps faulty rows. Its retired pages are then in another list.
    pub(crate) remaps_rows: bool,
    /// The register that reads 1 once the board has cleared VRAM after a reset.
    pub(crate) clear_flag: usize,
    /// The size of the queue for crash reports that the host provides, or 0.
    pub(crate) crash_queue_size: usize,
}

impl Family {
    /// Whether a reset may leave a part of VRAM for the firmware to clear.
    pub(crate) fn firmware_scrubs(&self) -> bool {
        matches!(self.boot, Boot::Booter(chip) if chip.scrubbed.is_some())
    }

    /// The width of coherent memory's addresses: the flush page must be within reach.
    pub(crate) fn coherent_dma_bits(&self) -> u32 {
        let narrow = self.flush_page.iter().find(|page| page.high.is_none());
        narrow.map_or(self.dma_bits, |page| 32 + page.shift)
    }
}

const TURING_BOOT: BooterBoot = BooterBoot {
    no_display_fuse: Some(0x21c04),
    has_frts: true,
    has_vram_lock: false,
    scrubbed: Some(256 << 20),
    shares_flash: false,
};

const AMPERE_BOOT: BooterBoot = BooterBoot {
    no_display_fuse: Some(0x820c04),
    ..TURING_BOOT
};

const TURING_ECC: EccCounts = EccCounts {
    dram: 0x900488,
    partitions: 16,
    parts: 2,
    has_poison: false,
};

const GA100_ECC: EccCounts = EccCounts {
    partitions: 24,
    has_poison: true,
    ..TURING_ECC
};

const TU10X: Family = Family {
    signature: ".fwsignature_tu10x",
    gsp_file: GspFile::Tu10x,
    boot: Boot::Booter(TURING_BOOT),
    falcons: Falcons::Turing,
    libos: Libos::V2,
    dma_bits: 47,
    vram_size: VramSize::Range,
    ecc_counts: Some(TURING_ECC),
    other_wpr2_high: None,
    flush_page: &[FlushPage::at(0x100c10, None, 8)],
    config_mirror: 0x88000,
    sriov_capability: 0xbcc,
    security_fault_causes: None,
    interrupt_leaves: 8,
    has_drain_mark: false,
    has_reset_witness: true,
    has_retrigger: false,
    has_fatal_interrupt: false,
    has_ecc_interrupt: false,
    has_msi_rearm: true,
    clock: Clock::Set,
    emem_port: 0,
    dmem_mask: 0xfffc,
    vram_window: 0x1700,
    bar1_block: Bar1Block {
        offset: 0x1704,
        // The mode and the target.
        mode_bits: 0xb000_0000,
    },
    remaps_rows: false,
    clear_flag: 0x100b20,
    crash_queue_size: 0,
};

const TU11X: Family = Family {
    signature: ".fwsignature_tu11x",
    ..TU10X
};

const GA100: Family = Family {
    signature: ".fwsignature_ga100",
    boot: Boot::Booter(BooterBoot {
        no_display_fuse: None,
        has_frts: false,
        has_vram_lock: true,
        scrubbed: None,
        ..AMPERE_BOOT
    }),
    ecc_counts: Some(GA100_ECC),
    flush_page: &[FlushPage::at(0x100c10, Some(0x100c40), 8)],
    has_drain_mark: true,
    remaps_rows: true,
    has_retrigger: true,
    emem_port: 2,
    dmem_mask: 0xfffffc,
    ..TU10X
};

const GA10X: Family = Family {
    signature: ".fwsignature_ga10x",
    gsp_file: GspFile::Ga10x,
    boot: Boot::Booter(AMPERE_BOOT),
    falcons: Falcons::Ampere,
    libos: Libos::V3,
    vram_size: VramSize::Mebibytes,
    ecc_counts: None,
    ..GA100
};

const AD10X: Family = Family {
    signature: ".fwsignature_ad10x",
    boot: Boot::Booter(BooterBoot {
        shares_flash: true,
        ..AMPERE_BOOT
    }),
    ..GA10X
};

const GH100: Family = Family {
    signature: ".fwsignature_gh100",
    boot: Boot::Fsp(FspBoot {
        ready_register: 0x200bc,
        // On, on for developers, and the protected PCIe of several GPUs.
        confidential: (0x1182cc, 0x63),
        checks_fuses: false,
        trust_version: 1,
        non_wpr_heap_size: 0x200000,
        pmu_reserved_size: 0,
    }),
    libos: Libos::V3Large,
    dma_bits: 52,
    ecc_counts: Some(EccCounts {
        dram: 0x9025a0,
        parts: 4,
        ..GA100_ECC
    }),
    flush_page: &[FlushPage::at(0x100a34, Some(0x100a38), 0)],
    config_mirror: 0x92000,
    sriov_capability: 0x250,
    security_fault_causes: Some(0x2b4),
    interrupt_leaves: 16,
    has_msi_rearm: false,
    clock: Clock::Offset { least_fsp: 0x44c },
    emem_port: 6,
    vram_window: 0x10fd40,
    bar1_block: Bar1Block {
        offset: 0xb80f60,
        // The target, the mode, and two bits that show a change under way.
        mode_bits: 0xe03,
    },
    ..GA10X
};

const BLACKWELL_BOOT: FspBoot = FspBoot {
    ready_register: 0x200bc,
    confidential: (0x590, 0x3),
    checks_fuses: true,
    trust_version: 2,
    non_wpr_heap_size: 0x200000,
    pmu_reserved_size: 0x1820000,
};

const GB10X: Family = Family {
    signature: ".fwsignature_gb10x",
    boot: Boot::Fsp(BLACKWELL_BOOT),
    has_reset_witness: false,
    clear_flag: 0x8a004c,
    clock: Clock::Offset { least_fsp: 0 },
    has_fatal_interrupt: true,
    has_ecc_interrupt: true,
    ecc_counts: None,
    other_wpr2_high: Some(0x88a828),
    sriov_capability: 0x300,
    security_fault_causes: Some(0xb04),
    flush_page: &[
        FlushPage::at(0x870e50, Some(0x870e54), 0),
        FlushPage::at(0x8706c0, Some(0x8706c4), 0),
    ],
    ..GH100
};

const GB20X: Family = Family {
    signature: ".fwsignature_gb20x",
    boot: Boot::Fsp(FspBoot {
        ready_register: 0xad00bc,
        checks_fuses: false,
        non_wpr_heap_size: 0x220000,
        ..BLACKWELL_BOOT
    }),
    has_ecc_interrupt: false,
    flush_page: &[FlushPage::at(0x8a1d58, Some(0x8a1d5c), 0)],
    crash_queue_size: 0x1000,
    sriov_capability: GH100.sriov_capability,
    security_fault_causes: GH100.security_fault_causes,
    ..GB10X
};

/// Each chip's id, the name of its firmware directory, and its family.
pub(crate) const CHIPS: &[(u32, &str, &Family)] = &[
    (0x162, "tu102", &TU10X),
    (0x164, "tu104", &TU10X),
    (0x166, "tu106", &TU10X),
    (0x167, "tu117", &TU11X),
    (0x168, "tu116", &TU11X),
    (0x170, "ga100", &GA100),
    (0x172, "ga102", &GA10X),
    (0x173, "ga103", &GA10X),
    (0x174, "ga104", &GA10X),
    (0x176, "ga106", &GA10X),
    (0x177, "ga107", &GA10X),
    (0x180, "gh100", &GH100),
    (0x192, "ad102", &AD10X),
    (0x193, "ad103", &AD10X),
    (0x194, "ad104", &AD10X),
    (0x196, "ad106", &AD10X),
    (0x197, "ad107", &AD10X),
    (0x1a0, "gb100", &GB10X),
    (0x1a2, "gb102", &GB10X),
    (0x1b2, "gb202", &GB20X),
    (0x1b3, "gb203", &GB20X),
    (0x1b5, "gb205", &GB20X),
    (0x1b6, "gb206", &GB20X),
    (0x1b7, "gb207", &GB20X),
];

/// The lowest id of a chip that has a GSP.
const FIRST_TURING: u32 = 0x160;

/// A supported chip. It displays as its name, such as `GA102`.
#[derive(Clone, Copy)]
pub(crate) struct Chip {
    pub(crate) id: u32,
    pub(crate) revision: u32,
    /// The name in lower case, which is that of its firmware directory.
    pub(crate) directory: &'static str,
    pub(crate) family: &'static Family,
}

impl Chip {
    /// Looks the chip up.
    pub(crate) fn identify(boot0: regs::BOOT_0) -> Result<Self, Unsupported> {
        CHIPS
            .iter()
            .find(|(id, ..)| *id == *boot0.chip_id() && !boot0.later_architecture())
            .map(|&(id, directory, family)| Self {
                id,
                revision: *boot0.revision(),
                directory,
                family,
            })
            .ok_or(Unsupported(boot0))
    }

    /// Whether its firmware may be asked for NVLinks. That of the small Turing chips may not.
    pub(crate) fn knows_nvlink(self) -> bool {
        !matches!(self.directory, "tu106" | "tu116" | "tu117")
    }

    /// Returns whether a function level reset leaves part of NVLink as it was.
    pub(crate) fn nvlink_needs_bus_reset(self) -> bool {
        matches!(self.directory, "ga100" | "gh100")
    }
}

impl fmt::Display for Chip {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.directory
            .chars()
            .try_for_each(|letter| write!(f, "{}", letter.to_ascii_uppercase()))
    }
}

/// Why a GPU is left alone.
pub(crate) struct Unsupported(regs::BOOT_0);

impl fmt::Display for Unsupported {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (raw, id) = (self.0.into_raw(), *self.0.chip_id());
        if id < FIRST_TURING && !self.0.later_architecture() {
            write!(f, "chip {id:#x} is older than Turing and has no GSP")?;
        } else {
            write!(
                f,
                "firmware {VERSION} does not support the unknown chip {id:#x}"
            )?;
        }
        write!(f, " (BOOT_0 reads {raw:#010x})")
    }
}

#[cfg(CONFIG_NVGSP_KUNIT_TEST)]
#[kernel::macros::kunit_tests(nvgsp_chip)]
mod tests {
    use super::*;

    fn directory(boot0: u32) -> Option<&'static str> {
        Chip::identify(boot0.into()).ok().map(|chip| chip.directory)
    }

    #[test]
    fn real_boot0_values_name_their_chips() {
        assert_eq!(directory(0x162000a1), Some("tu102"));
        assert_eq!(directory(0xb72000a1), Some("ga102"));
        assert_eq!(directory(0x1b2000a1), Some("gb202"));
    }

    #[test]
    fn other_values_are_refused() {
        for boot0 in [0, 0x140000a1, 0x175000a1, 0x172001a1, u32::MAX] {
            assert_eq!(directory(boot0), None);
        }
    }

    #[test]
    fn only_turing_narrows_coherent_memory() {
        assert_eq!(TU11X.coherent_dma_bits(), 40);
        assert_eq!(GA100.coherent_dma_bits(), 47);
        assert_eq!(GB10X.coherent_dma_bits(), 52);
    }
}
