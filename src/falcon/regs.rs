// SPDX-License-Identifier: GPL-2.0

//! A falcon's registers. Each offset is relative to the falcon's base address.

use kernel::io::register;

register! {
    /// Clears pending interrupts (`NV_PFALCON_FALCON_IRQSCLR`).
    pub(super) IRQ_CLEAR(u32) @ 0x4 {
        /// The firmware has a message (`SWGEN0`).
        6:6 message => bool;
        /// The core has halted.
        4:4 halt => bool;
    }

    /// Shows the pending interrupts (`NV_PFALCON_FALCON_IRQSTAT`).
    pub(super) IRQ_STATUS(u32) @ 0x8 {
        /// The hardware has stopped the core to contain a fault (Blackwell only).
        24:24 fatal => bool;
        /// One of the falcon's memories has an ECC error (`EXTIRQ7`, GB10x only).
        14:14 ecc => bool;
        /// The core has halted.
        4:4 halt => bool;
    }

    /// Passes the first argument to a falcon program, and returns the program's result.
    pub(super) MAILBOX0(u32) @ 0x40 {}

    /// Passes the second argument to a falcon program.
    pub(super) MAILBOX1(u32) @ 0x44 {}

    /// The version of the application that runs on the falcon (`NV_PFALCON_FALCON_OS`).
    pub(super) APP_VERSION(u32) @ 0x80 {}

    /// Passes the value of the chip's `BOOT_0` register to programs (`NV_PFALCON_FALCON_RM`).
    pub(super) CHIP_ID(u32) @ 0x84 {}

    /// The state and features of the falcon as a whole (`NV_PFALCON_FALCON_HWCFG2`).
    pub(super) ENGINE_STATE(u32) @ 0xf4 {
        /// The falcon is ready to be reset. Some chips never set this bit.
        31:31 reset_ready => bool;
        /// The boot ROM blocks the host's access to most registers.
        13:13 lockdown => bool;
        /// The falcon's memories are being cleared (GA10x and later).
        12:12 scrubbing => bool;
        /// The falcon has a RISC-V core.
        10:10 riscv => bool;
    }

    /// Control of the falcon core (`NV_PFALCON_FALCON_CPUCTL`).
    pub(super) CPU_CONTROL(u32) @ 0x100 {
        /// The core can be started only through [`CPU_CONTROL_ALIAS`].
        6:6 use_alias => bool;
        /// The core has halted.
        4:4 halted => bool;
        /// Starts the core.
        1:1 start => bool;
    }

    /// The code address at which the falcon core starts (`NV_PFALCON_FALCON_BOOTVEC`).
    pub(super) BOOT_VECTOR(u32) @ 0x104 {}

    /// The sizes of the falcon's memories (`NV_PFALCON_FALCON_HWCFG`).
    pub(super) MEMORY_SIZES(u32) @ 0x108 {
        /// The size of IMEM in blocks of 256 bytes.
        8:0 imem_blocks;
    }

    /// Controls the falcon's DMA engine (`NV_PFALCON_FALCON_DMACTL`).
    pub(super) DMA_CONTROL(u32) @ 0x10c {
        /// Nonzero while DMEM or IMEM is being cleared (before GA10x).
        2:1 scrubbing;
    }

    /// Bits 39:8 of a DMA transfer's base address (`NV_PFALCON_FALCON_DMATRFBASE`).
    pub(super) DMA_BASE_LOW(u32) @ 0x110 {}

    /// A DMA transfer's destination offset in IMEM or DMEM (`NV_PFALCON_FALCON_DMATRFMOFFS`).
    pub(super) DMA_DESTINATION(u32) @ 0x114 {}

    /// A write queues a DMA transfer, and a read shows the state of the transfer queue
    /// (`NV_PFALCON_FALCON_DMATRFCMD`).
    pub(super) DMA_COMMAND(u32) @ 0x118 {
        /// The transfer has `4 << size` bytes.
        10:8 size;
        /// The transfer goes to IMEM, not to DMEM.
        4:4 imem => bool;
        /// The transferred block is secure code.
        2:2 secure => bool;
        /// All transfers are done.
        1:1 idle => bool;
        /// The queue is full. Writing any DMA register now would corrupt a transfer.
        0:0 full => bool;
    }

    /// A DMA transfer's source offset from the base address. For a block of code, this offset is
    /// also the block's code address (`NV_PFALCON_FALCON_DMATRFFBOFFS`).
    pub(super) DMA_SOURCE(u32) @ 0x11c {}

    /// Bits 48:40 of a DMA transfer's base address (`NV_PFALCON_FALCON_DMATRFBASE1`).
    pub(super) DMA_BASE_HIGH(u32) @ 0x128 {}

    /// Starts a core whose [`CPU_CONTROL`] is locked (`NV_PFALCON_FALCON_CPUCTL_ALIAS`).
    pub(super) CPU_CONTROL_ALIAS(u32) @ 0x130 {
        /// Starts the core.
        1:1 start => bool;
    }

    /// Selects the offset in IMEM that [`IMEM_DATA`] writes to (`NV_PFALCON_FALCON_IMEMC`).
    pub(super) IMEM_PORT(u32) @ 0x180 {
        /// Marks the written blocks as secure code.
        28:28 secure => bool;
        /// Each write advances the offset.
        24:24 advance => bool;
        /// The offset in bytes.
        23:0 offset;
    }

    /// Writes one word to IMEM (`NV_PFALCON_FALCON_IMEMD`).
    pub(super) IMEM_DATA(u32) @ 0x184 {}

    /// The tag (code address divided by 256) of the next block written (`NV_PFALCON_FALCON_IMEMT`).
    pub(super) IMEM_TAG(u32) @ 0x188 {}

    /// Selects the offset in DMEM that [`DMEM_DATA`] writes to (`NV_PFALCON_FALCON_DMEMC`).
    pub(super) DMEM_PORT(u32) @ 0x1c0 {
        /// Each write advances the offset.
        24:24 advance => bool;
        /// The offset in bytes.
        23:0 offset;
    }

    /// Writes one word to DMEM (`NV_PFALCON_FALCON_DMEMD`).
    pub(super) DMEM_DATA(u32) @ 0x1c4 {}

    /// Resets the falcon (`NV_PGSP_FALCON_ENGINE`).
    pub(super) ENGINE_RESET(u32) @ 0x3c0 {
        /// Holds the falcon in reset while it is set.
        0:0 asserted => bool;
    }

    /// Raises the pending interrupts again (`NV_PFALCON_FALCON_INTR_RETRIGGER`).
    pub(super) IRQ_RETRIGGER(u32) @ 0x3e8 {
        /// Writing 1 raises the pending interrupts again.
        0:0 trigger => bool;
    }

    /// Selects the memory that DMA context 0 accesses. The registers of the other contexts follow
    /// this one (`NV_PFALCON_FBIF_TRANSCFG`).
    pub(super) DMA_CONTEXT(u32) @ 0x600 {
        /// The context uses physical addresses.
        2:2 physical => bool;
        /// The memory to access, where 1 is coherent host memory.
        1:0 target;
    }

    /// Controls the falcon's interface to external memory (`NV_PFALCON_FBIF_CTL`).
    pub(super) MEMORY_INTERFACE(u32) @ 0x624 {
        /// Allows DMA to physical addresses while no channel is bound.
        7:7 physical_without_channel => bool;
    }

    /// Shows which of the GSP's memories have ECC errors, on GB10x (`NV_PGSP_FALCON_ECC_STATUS`).
    pub(super) ECC_STATUS(u32) @ 0x878 {
        /// Clears all the errors.
        31:31 clear => bool;
        /// EMEM, which the GSP shares with the host, has an uncorrectable error.
        13:13 emem => bool;
    }

    /// Why the ECC interrupt is raised (`NV_PGSP_ECC_INTR_STATUS`).
    pub(super) ECC_INTERRUPT(u32) @ 0x888 {
        /// An uncorrectable error raised the interrupt.
        1:1 uncorrected => bool;
    }

    /// How the boot ROM checks a signature (`NV_PFALCON2_FALCON_MOD_SEL`).
    pub(super) BOOT_ROM_ALGORITHM(u32) @ 0x1180 {
        /// The algorithm, where 1 is RSA with 3072 bits.
        7:0 algorithm;
    }

    /// The ucode ID of the program to verify (`NV_PFALCON2_FALCON_BROM_CURR_UCODE_ID`).
    pub(super) BOOT_ROM_UCODE_ID(u32) @ 0x1198 {}

    /// The mask of the engines that may run the program (`NV_PFALCON2_FALCON_BROM_ENGIDMASK`).
    pub(super) BOOT_ROM_ENGINES(u32) @ 0x119c {}

    /// The offset of the program's signature in DMEM (`NV_PFALCON2_FALCON_BROM_PARAADDR`).
    pub(super) BOOT_ROM_SIGNATURE(u32) @ 0x1210 {}

    /// The RISC-V core's state before GA10x (`NV_PRISCV_RISCV_CORE_SWITCH_RISCV_STATUS`).
    pub(super) RISCV_STATUS(u32) @ 0x1240 {
        /// The core is running.
        0:0 active => bool;
    }

    /// The RISC-V core's state on GA10x and later (`NV_PRISCV_RISCV_CPUCTL`).
    pub(super) RISCV_CONTROL(u32) @ 0x1388 {
        /// The core is running.
        7:7 active => bool;
        /// The core has halted.
        4:4 halted => bool;
    }

    /// Selects the falcon core or the RISC-V core (`NV_PRISCV_RISCV_BCR_CTRL`).
    pub(super) CORE_SELECT(u32) @ 0x1668 {
        /// The boot ROM fetches the program.
        8:8 fetch => bool;
        /// Selects the RISC-V core when set, and the falcon core when clear.
        4:4 riscv => bool;
        /// The selection has taken effect.
        0:0 valid => bool;
    }

    /// Shows which faults made the hardware stop the core
    /// (`NV_PGSP_RISCV_FAULT_CONTAINMENT_SRCSTAT`).
    pub(super) FAULT_SOURCES(u32) @ 0x1700 {
        /// A read of VRAM returned data that is marked as corrupt (poisoned).
        0:0 poison => bool;
    }
}

/// The offsets of the RISC-V core's interrupt mask and routing registers before GA10x. Both
/// registers have the layout of [`IRQ_STATUS`].
pub(super) const TURING_IRQ_ROUTE: [usize; 2] = [0x12b4, 0x12b8];
/// The offsets of the RISC-V core's interrupt mask and routing registers on GA10x and later
/// (`NV_PRISCV_RISCV_IRQMASK`, `NV_PRISCV_RISCV_IRQDEST`).
pub(super) const AMPERE_IRQ_ROUTE: [usize; 2] = [0x1528, 0x152c];
