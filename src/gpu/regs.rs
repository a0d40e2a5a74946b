// SPDX-License-Identifier: GPL-2.0

//! The BAR0 registers that do not belong to a falcon. Registers whose address depends on the chip
//! are in the chip table instead.

use kernel::io::register;

register! {
    /// Identifies the chip (`NV_PMC_BOOT_0`).
    pub(crate) BOOT_0(u32) @ 0x0 {
        /// Architecture and implementation.
        28:20 chip_id;
        /// A sixth bit of the architecture number, which is 0 on every supported chip.
        8:8 later_architecture => bool;
        /// Major and minor revision.
        7:0 revision;
    }

    /// Shows whether the GPU is physical or virtual (`NV_PMC_BOOT_1`).
    pub(crate) BOOT_1(u32) @ 0x4 {
        /// 1 for a paravirtual GPU, 2 for a virtual function.
        17:16 vgpu;
    }

    /// Arbitrates access to the flash between the host and the external root of trust on Ada boards
    /// (`NV_PBUS_SW_GLOBAL_EROT_GRANT`).
    pub(crate) FLASH_GRANT(u32) @ 0x1400 {
        /// The host may read the flash.
        5:5 allowed => bool;
        /// The host requests access to the flash.
        4:4 requested => bool;
        /// The board has a root of trust that controls access to the flash.
        3:3 valid => bool;
    }

    /// The result of FWSEC's FRTS command, which creates WPR2 (`NV_PBUS_VBIOS_SCRATCH(0xe)`).
    pub(crate) FRTS_RESULT(u32) @ 0x1438 {
        /// The error code, or 0 for success.
        31:16 error;
    }

    /// The result of FWSEC's SB command, which runs at unload (`NV_PBUS_VBIOS_SCRATCH(0x15)`).
    pub(crate) SB_RESULT(u32) @ 0x1454 {
        /// The error code, or 0 for success.
        15:0 error;
    }

    /// A scratch register that keeps its value until the GPU is reset
    /// (`NV_PBUS_VBIOS_SCRATCH(0x16)`).
    pub(crate) RESET_WITNESS(u32) @ 0x1458 {}

    /// Flags with which the firmware or a driver records that the GPU needs a reset
    /// (`NV_PBUS_SW_SCRATCH(30)`).
    pub(crate) RESET_MARKS(u32) @ 0x1478 {
        /// The GPU needs a reset once its running work has finished.
        1:1 drain_and_reset => bool;
        /// The GPU needs a reset.
        0:0 reset => bool;
    }

    /// The low word of the GPU's time in nanoseconds. Writing it sets both words
    /// (`NV_PTIMER_TIME_0`).
    pub(crate) TIME_LOW(u32) @ 0x9400 {}

    /// The high word of the GPU's time in nanoseconds (`NV_PTIMER_TIME_1`).
    pub(crate) TIME_HIGH(u32) @ 0x9410 {}

    /// The access rights to the GPU's timer (`NV_PTIMER_TIME_PRIV_LEVEL_MASK`).
    pub(crate) TIME_ACCESS(u32) @ 0x9430 {
        /// The host may set the time.
        4:4 host_writes => bool;
    }

    /// Any write allows the next MSI, before Hopper (`NV_XVE_CYA_2`).
    pub(crate) MSI_REARM(u32) @ 0x88704 {}

    /// The size of VRAM on Turing and GA100 (`NV_PFB_PRI_MMU_LOCAL_MEMORY_RANGE`).
    pub(crate) MEMORY_RANGE(u32) @ 0x100ce0 {
        /// ECC uses a sixteenth of the size.
        30:30 ecc => bool;
        /// The size in MiB is `magnitude << scale`.
        9:4 magnitude;
        /// The power of two by which `magnitude` is multiplied.
        3:0 scale;
    }

    /// Any write tells the GSP that a command is queued (`NV_PGSP_QUEUE_HEAD(0)`).
    pub(crate) DOORBELL(u32) @ 0x110c00 {}

    /// SEC2's progress in starting the GSP (`NV_PGC6_BSI_SECURE_SCRATCH_14`).
    pub(crate) HANDOFF(u32) @ 0x1180f8 {
        /// The GSP has been started.
        26:26 done => bool;
    }

    /// The access rights to [`BOARD_PROGRESS`]
    /// (`NV_PGC6_AON_SECURE_SCRATCH_GROUP_05_PRIV_LEVEL_MASK`).
    pub(crate) BOARD_PROGRESS_ACCESS(u32) @ 0x118128 {
        /// The host may read the register.
        0:0 host_reads => bool;
    }

    /// The progress of the board's boot firmware, GFW (`NV_PGC6_AON_SECURE_SCRATCH_GROUP_05`).
    pub(crate) BOARD_PROGRESS(u32) @ 0x118234 {
        /// This is 0xff once the boot firmware has finished.
        7:0 progress;
    }

    /// The size of VRAM in MiB, from GA10x on (`NV_USABLE_FB_SIZE_IN_MB`).
    pub(crate) VRAM_MIB(u32) @ 0x1183a4 {}

    /// The low word of the offset from the secure timer to the GPU's time
    /// (`NV_PGC6_SCI_SYS_TIMER_OFFSET_0`).
    pub(crate) TIME_OFFSET_LOW(u32) @ 0x118df4 {
        /// Applies both words of the offset.
        0:0 update => bool;
    }

    /// The high word of the offset from the secure timer to the GPU's time
    /// (`NV_PGC6_SCI_SYS_TIMER_OFFSET_1`).
    pub(crate) TIME_OFFSET_HIGH(u32) @ 0x118df8 {}

    /// The low word of the secure timer, which counts nanoseconds and which the host cannot set
    /// (`NV_PGC6_SCI_SEC_TIMER_TIME_0`).
    pub(crate) SECURE_TIME_LOW(u32) @ 0x118f54 {}

    /// The high word of the secure timer (`NV_PGC6_SCI_SEC_TIMER_TIME_1`).
    pub(crate) SECURE_TIME_HIGH(u32) @ 0x118f58 {}

    /// The access rights to [`LOCK_LOW`] and [`LOCK_HIGH`]
    /// (`NV_PFB_PRI_MMU_LOCK_CFG_PRIV_LEVEL_MASK`).
    pub(crate) LOCK_ACCESS(u32) @ 0x1fa7c8 {
        /// The host may read the registers.
        0:0 host_reads => bool;
    }

    /// The start of WPR2 (`NV_PFB_PRI_MMU_WPR2_ADDR_LO`).
    pub(crate) WPR2_LOW(u32) @ 0x1fa824 {
        /// The address in units of 4 KiB.
        31:4 page;
    }

    /// The end of WPR2 (`NV_PFB_PRI_MMU_WPR2_ADDR_HI`).
    pub(crate) WPR2_HIGH(u32) @ 0x1fa828 {
        /// The address in units of 4 KiB, or 0 if there is no WPR2.
        31:4 page;
    }

    /// The start of the VRAM that GA100's VBIOS has locked (`NV_PFB_PRI_MMU_LOCK_ADDR_LO`).
    pub(crate) LOCK_LOW(u32) @ 0x1fa82c {
        /// The address in units of 4 KiB.
        31:4 page;
    }

    /// The end of the VRAM that GA100's VBIOS has locked (`NV_PFB_PRI_MMU_LOCK_ADDR_HI`).
    pub(crate) LOCK_HIGH(u32) @ 0x1fa830 {
        /// The address in units of 4 KiB. It is below the start if nothing is locked.
        31:4 page;
    }

    /// The VRAM that the display engine reserves for VGA (`NV_PDISP_VGA_WORKSPACE_BASE`).
    pub(crate) VGA_WORKSPACE(u32) @ 0x625f04 {
        /// The start address in units of 64 KiB.
        31:8 base;
        /// The workspace exists.
        3:3 valid => bool;
    }

    /// The version of the board's FSP firmware (`NV_GFW_FSP_UCODE_VERSION`).
    pub(crate) FSP_VERSION(u32) @ 0x8f0334 {
        /// Major and minor version.
        11:0 version;
    }

    /// Enables subtrees of the interrupt tree, with one bit for each subtree.
    pub(crate) SUBTREE_ENABLE(u32) @ 0xb81608 {}

    /// Disables subtrees of the interrupt tree, with one bit for each subtree.
    pub(crate) SUBTREE_DISABLE(u32) @ 0xb81610 {}
}

/// The first of the registers that show pending interrupt vectors. Writing 1 clears a vector.
pub(crate) const LEAF_PENDING: usize = 0xb81000;
/// The first of the registers that enable interrupt vectors. Writing 1 enables a vector.
pub(crate) const LEAF_ENABLE: usize = 0xb81200;
/// The first of the registers that disable interrupt vectors. Writing 1 disables a vector.
pub(crate) const LEAF_DISABLE: usize = 0xb81400;

/// The offset in BAR0 at which the board's flash is mapped (`NV_PROM`).
pub(crate) const ROM: usize = 0x300000;
