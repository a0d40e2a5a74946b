// SPDX-License-Identifier: GPL-2.0

//! The table of supported chips, with every property that differs between them.

use core::fmt;

use super::regs;
use crate::abi::VERSION;

/// The generation of a chip's falcons.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Falcons {
    /// The host writes programs into the falcon word by word. After a reset, either core can start.
    Turing,
    /// The falcon fetches programs by DMA, and the driver must select which of the two cores runs.
    Ampere,
}

/// The version of LIBOS, the firmware's operating system. It determines the size of the firmware's
/// heap.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Libos {
    V2,
    V3,
    /// Version 3 with the larger heap that the firmware needs on Hopper and later.
    V3Large,
}

/// Identifies one of the two GSP firmware files. Each chip's firmware directory has a link to the
/// file for its family.
#[derive(Clone, Copy)]
pub(crate) enum GspFile {
    Tu10x,
    Ga10x,
}

impl GspFile {
    /// Returns the file's size in firmware 570.144, rounded up.
    pub(crate) fn max_size(self) -> usize {
        match self {
            Self::Tu10x => 28 << 20,
            Self::Ga10x => 61 << 20,
        }
    }
}

/// The registers in which a chip counts uncorrectable VRAM errors.
#[derive(Clone, Copy)]
pub(crate) struct EccCounts {
    /// The offset of the first counter of the first memory partition
    /// (`NV_PFB_FBPA_0_ECC_DED_COUNT`).
    pub(crate) dram: usize,
    pub(crate) partitions: usize,
    /// The number of counters in each partition.
    pub(crate) parts: usize,
    /// Whether the chip raises an interrupt when an engine reads corrupt (poisoned) data.
    pub(crate) has_poison: bool,
}

/// The register from which the size of VRAM is read.
#[derive(Clone, Copy)]
pub(crate) enum VramSize {
    /// [`regs::MEMORY_RANGE`].
    Range,
    /// [`regs::VRAM_MIB`].
    Mebibytes,
}

/// The way in which the driver sets a chip's clock.
#[derive(Clone, Copy)]
pub(crate) enum Clock {
    /// The driver writes the time directly to the timer.
    Set,
    /// The driver writes the timer's offset from a secure timer. FSP versions below `least_fsp`
    /// mishandle that offset.
    Offset { least_fsp: u32 },
}

/// The registers that hold the address of the flush page. The GPU reads this page of host memory to
/// flush its earlier writes.
#[derive(Clone, Copy)]
pub(crate) struct FlushPage {
    /// The register for 32 bits of the address, starting at bit `shift`.
    pub(crate) low: usize,
    /// The register for the remaining high bits of the address, if the chip has one.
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

/// The properties that differ between the chips that boot through FWSEC and Booter.
#[derive(Clone, Copy)]
pub(crate) struct BooterBoot {
    /// The fuse register whose lowest bit is set if the display engine is disabled. This is `None`
    /// on chips that never have a display engine.
    pub(crate) no_display_fuse: Option<usize>,
    /// Whether FWSEC sets up the firmware's runtime tables, FRTS.
    pub(crate) has_frts: bool,
    /// Whether the VBIOS may lock the top of VRAM.
    pub(crate) has_vram_lock: bool,
    /// How many bytes at the top of VRAM a reset clears, or `None` if it clears all of VRAM.
    pub(crate) scrubbed: Option<u64>,
    /// Whether the driver may have to request access to the flash from the board's root of trust.
    pub(crate) shares_flash: bool,
}

/// The properties that differ between the chips that boot through FSP.
#[derive(Clone, Copy)]
pub(crate) struct FspBoot {
    /// The register that reads 0xff once FSP has booted.
    pub(crate) ready_register: usize,
    /// The register that shows the confidential computing mode, and the mask of its mode bits.
    pub(crate) confidential: (usize, u32),
    /// Whether FSP reports the result of its fuse check.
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

/// The properties that all chips of one family share.
pub(crate) struct Family {
    /// The section of the GSP file that holds this family's signature.
    pub(crate) signature: &'static str,
    pub(crate) gsp_file: GspFile,
    pub(crate) boot: Boot,
    pub(crate) falcons: Falcons,
    pub(crate) libos: Libos,
    pub(crate) dma_bits: u32,
    pub(crate) vram_size: VramSize,
    /// The counters of uncorrectable errors. NVIDIA's driver reads none on GA10x, Ada and
    /// Blackwell.
    pub(crate) ecc_counts: Option<EccCounts>,
    /// A second address of [`regs::WPR2_HIGH`], which NVIDIA's later drivers read.
    pub(crate) other_wpr2_high: Option<usize>,
    pub(crate) flush_page: &'static [FlushPage],
    /// The offset at which BAR0 mirrors PCI configuration space.
    pub(crate) config_mirror: u32,
    /// The offset of the SR-IOV capability in configuration space, on boards that have it.
    pub(crate) sriov_capability: usize,
    /// The offset in configuration space of the register with the causes of a security fault.
    pub(crate) security_fault_causes: Option<usize>,
    /// The number of leaves in the interrupt tree. Each leaf has 32 vectors.
    pub(crate) interrupt_leaves: u32,
    /// Whether [`regs::RESET_MARKS`] has the `drain_and_reset` bit.
    pub(crate) has_drain_mark: bool,
    /// Whether [`regs::RESET_WITNESS`] may be used.
    pub(crate) has_reset_witness: bool,
    /// Whether a falcon can be told to raise its pending interrupts again.
    pub(crate) has_retrigger: bool,
    /// Whether the GSP has an interrupt for fatal errors of its hardware.
    pub(crate) has_fatal_interrupt: bool,
    /// Whether the GSP has an interrupt for ECC errors in its own memories.
    pub(crate) has_ecc_interrupt: bool,
    /// Whether [`regs::MSI_REARM`] exists.
    pub(crate) has_msi_rearm: bool,
    pub(crate) clock: Clock,
    /// The index of the port to the GSP's EMEM that the firmware reserves for the host.
    pub(crate) emem_port: usize,
    /// The mask of the address bits that a DMEM port accepts.
    pub(crate) dmem_mask: u32,
    /// The register that sets the position of the VRAM window in BAR0.
    pub(crate) vram_window: usize,
    pub(crate) bar1_block: Bar1Block,
    /// Whether the board remaps faulty rows. Such boards list their retired pages through a
    /// different control.
    pub(crate) remaps_rows: bool,
    /// The register that reads 1 once the board has cleared VRAM after a reset.
    pub(crate) clear_flag: usize,
    /// The size of the crash report queue that the host must provide, or 0 if it provides none.
    pub(crate) crash_queue_size: usize,
}

impl Family {
    /// Returns whether a reset may clear only part of VRAM, and leave the rest to the firmware.
    pub(crate) fn firmware_scrubs(&self) -> bool {
        matches!(self.boot, Boot::Booter(chip) if chip.scrubbed.is_some())
    }

    /// Returns the DMA address width for coherent memory. It is narrower than `dma_bits` if the
    /// flush page's register cannot hold a full address.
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
        // The bits that select the mode and the target memory.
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
        // The bits for normal mode, developer mode and multi-GPU protected PCIe.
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
        // The bits for the target memory and the mode, and two that show a pending change.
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
    /// The chip's name in lower case, which is also the name of its firmware directory.
    pub(crate) directory: &'static str,
    pub(crate) family: &'static Family,
}

impl Chip {
    /// Looks up the chip from the value of its `BOOT_0` register.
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

    /// Returns whether the firmware may be queried for NVLinks. It must not be on TU106, TU116 and
    /// TU117.
    pub(crate) fn knows_nvlink(self) -> bool {
        !matches!(self.directory, "tu106" | "tu116" | "tu117")
    }

    /// Returns whether only a bus reset fully resets NVLink on this chip.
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

/// The error for a chip that the driver does not support. Holds its `BOOT_0` register.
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
