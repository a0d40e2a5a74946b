// SPDX-License-Identifier: GPL-2.0

//! Registers of BAR0 that belong to no falcon. Those whose address depends on the chip are in the
//! chip table.

use kernel::io::register;

register! {
    /// Identifies the chip (`NV_PMC_BOOT_0`).
    pub(crate) BOOT_0(u32) @ 0x0 {
        /// Architecture and implementation.
        28:20 chip_id;
        /// A sixth bit of the architecture, which no supported chip sets.
        8:8 later_architecture => bool;
        /// Major and minor revision.
        7:0 revision;
    }

    /// Says whether the GPU is real (`NV_PMC_BOOT_1`).
    pub(crate) BOOT_1(u32) @ 0x4 {
        /// 1 for a paravirtual GPU, 2 for a virtual function.
        17:16 vgpu;
    }

    /// Shares the flash with Ada's external root of trust (`NV_PBUS_SW_GLOBAL_EROT_GRANT`).
    pub(crate) FLASH_GRANT(u32) @ 0x1400 {
        /// The host may read the flash.
        5:5 allowed => bool;
        /// The host asks to.
        4:4 requested => bool;
        /// The board has a root of trust to ask.
        3:3 valid => bool;
    }

    /// Where FWSEC reports on its FRTS command (`NV_PBUS_VBIOS_SCRATCH(0xe)`).
    pub(crate) FRTS_RESULT(u32) @ 0x1438 {
        /// 0 for success.
        31:16 error;
    }

    /// Where FWSEC reports on its SB command (`NV_PBUS_VBIOS_SCRATCH(0x15)`).
    pub(crate) SB_RESULT(u32) @ 0x1454 {
        /// 0 for success.
        15:0 error;
    }

    /// Holds what is written to it until a reset (`NV_PBUS_VBIOS_SCRATCH(0x16)`).
    pub(crate) RESET_WITNESS(u32) @ 0x1458 {}

    /// What the GPU needs, as whoever found that out has noted it (`NV_PBUS_SW_SCRATCH(30)`).
    pub(crate) RESET_MARKS(u32) @ 0x1478 {
        /// A reset, once its work has ended.
        1:1 drain_and_reset => bool;
        /// A reset.
        0:0 reset => bool;
    }

    /// Nanoseconds, low word. Writing it loads both words (`NV_PTIMER_TIME_0`).
    pub(crate) TIME_LOW(u32) @ 0x9400 {}

    /// Nanoseconds, high word (`NV_PTIMER_TIME_1`).
    pub(crate) TIME_HIGH(u32) @ 0x9410 {}

    /// Who may use the timer (`NV_PTIMER_TIME_PRIV_LEVEL_MASK`).
    pub(crate) TIME_ACCESS(u32) @ 0x9430 {
        /// The host may set it.
        4:4 host_writes => bool;
    }

    /// Any write allows the next MSI, before Hopper (`NV_XVE_CYA_2`).
    pub(crate) MSI_REARM(u32) @ 0x88704 {}

    /// The size of VRAM on Turing and GA100 (`NV_PFB_PRI_MMU_LOCAL_MEMORY_RANGE`).
    pub(crate) MEMORY_RANGE(u32) @ 0x100ce0 {
        /// ECC takes a sixteenth.
        30:30 ecc => bool;
        /// MiB, before scaling.
        9:4 magnitude;
        /// A power of two.
        3:0 scale;
    }

    /// Any write tells the GSP that a command is queued (`NV_PGSP_QUEUE_HEAD(0)`).
    pub(crate) DOORBELL(u32) @ 0x110c00 {}

    /// SEC2's progress in starting the GSP (`NV_PGC6_BSI_SECURE_SCRATCH_14`).
    pub(crate) HANDOFF(u32) @ 0x1180f8 {
        /// The GSP has been started.
        26:26 done => bool;
    }

    /// Who may read [`BOARD_PROGRESS`] (`NV_PGC6_AON_SECURE_SCRATCH_GROUP_05_PRIV_LEVEL_MASK`).
    pub(crate) BOARD_PROGRESS_ACCESS(u32) @ 0x118128 {
        /// The host may.
        0:0 host_reads => bool;
    }

    /// How far the board's own firmware, GFW, has come (`NV_PGC6_AON_SECURE_SCRATCH_GROUP_05`).
    pub(crate) BOARD_PROGRESS(u32) @ 0x118234 {
        /// 0xff once it has finished.
        7:0 progress;
    }

    /// The size of VRAM in MiB, from GA10x on (`NV_USABLE_FB_SIZE_IN_MB`).
    pub(crate) VRAM_MIB(u32) @ 0x1183a4 {}

    /// How far the timer is ahead of the secure one, low word (`NV_PGC6_SCI_SYS_TIMER_OFFSET_0`).
    pub(crate) TIME_OFFSET_LOW(u32) @ 0x118df4 {
        /// Loads both words.
        0:0 update => bool;
    }

    /// Its high word (`NV_PGC6_SCI_SYS_TIMER_OFFSET_1`).
    pub(crate) TIME_OFFSET_HIGH(u32) @ 0x118df8 {}

    /// Nanoseconds that the host cannot set, low word (`NV_PGC6_SCI_SEC_TIMER_TIME_0`).
    pub(crate) SECURE_TIME_LOW(u32) @ 0x118f54 {}

    /// Their high word (`NV_PGC6_SCI_SEC_TIMER_TIME_1`).
    pub(crate) SECURE_TIME_HIGH(u32) @ 0x118f58 {}

    /// Who may read GA100's VRAM lock (`NV_PFB_PRI_MMU_LOCK_CFG_PRIV_LEVEL_MASK`).
    pub(crate) LOCK_ACCESS(u32) @ 0x1fa7c8 {
        /// The host may.
        0:0 host_reads => bool;
    }

    /// The start of WPR2 (`NV_PFB_PRI_MMU_WPR2_ADDR_LO`).
    pub(crate) WPR2_LOW(u32) @ 0x1fa824 {
        /// In units of 4 KiB.
        31:4 page;
    }

    /// The end of WPR2 (`NV_PFB_PRI_MMU_WPR2_ADDR_HI`).
    pub(crate) WPR2_HIGH(u32) @ 0x1fa828 {
        /// In units of 4 KiB; 0 while there is no WPR2.
        31:4 page;
    }

    /// The start of the VRAM that GA100's VBIOS has locked (`NV_PFB_PRI_MMU_LOCK_ADDR_LO`).
    pub(crate) LOCK_LOW(u32) @ 0x1fa82c {
        /// In units of 4 KiB.
        31:4 page;
    }

    /// Its end (`NV_PFB_PRI_MMU_LOCK_ADDR_HI`).
    pub(crate) LOCK_HIGH(u32) @ 0x1fa830 {
        /// In units of 4 KiB; below the start if nothing is locked.
        31:4 page;
    }

    /// The VRAM that the display keeps for VGA (`NV_PDISP_VGA_WORKSPACE_BASE`).
    pub(crate) VGA_WORKSPACE(u32) @ 0x625f04 {
        /// In units of 64 KiB.
        31:8 base;
        /// There is such a workspace.
        3:3 valid => bool;
    }

    /// Describes the board's FSP (`NV_GFW_FSP_UCODE_VERSION`).
    pub(crate) FSP_VERSION(u32) @ 0x8f0334 {
        /// Major and minor version.
        11:0 version;
    }

    /// Enables subtrees of the interrupt tree, a bit for each.
    pub(crate) SUBTREE_ENABLE(u32) @ 0xb81608 {}

    /// Disables them.
    pub(crate) SUBTREE_DISABLE(u32) @ 0xb81610 {}
}

/// The first word of pending interrupt vectors. Writing a bit clears it.
pub(crate) const LEAF_PENDING: usize = 0xb81000;
/// The first word of the vectors' enables. Writing a bit sets it.
pub(crate) const LEAF_ENABLE: usize = 0xb81200;
/// The same, but writing a bit clears it.
pub(crate) const LEAF_DISABLE: usize = 0xb81400;

/// The window onto the board's flash (`NV_PROM`).
pub(crate) const ROM: usize = 0x300000;
