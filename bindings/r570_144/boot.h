/* SPDX-License-Identifier: GPL-2.0 */
/* The structures that the host places in memory for the bootloaders and the firmware. */
#ifndef NVGSP_R570_144_BOOT_H
#define NVGSP_R570_144_BOOT_H

#include <linux/types.h>

#define GSP_PAGE_SIZE				0x1000		/* NV: LIBOS_MEMORY_REGION_RADIX_PAGE_SIZE */
#define GSP_PAGE_SHIFT				12		/* NV: LIBOS_MEMORY_REGION_RADIX_PAGE_LOG2 */

#define GSP_LIBOS_KIND_CONTIGUOUS		1		/* NV: LIBOS_MEMORY_REGION_CONTIGUOUS */
#define GSP_LIBOS_LOCATION_SYSMEM		1		/* NV: LIBOS_MEMORY_REGION_LOC_SYSMEM */

/* @name holds up to 8 letters, with the first letter in the most significant used byte. */
struct gsp_libos_region {			/* NV: LibosMemoryRegionInitArgument */
	__u64 name;				/* NV: id8 */
	__u64 address;				/* NV: pa */
	__u64 size;				/* NV: size */
	__u8 kind;				/* NV: kind */
	__u8 location;				/* NV: loc */
	__u8 pad0[6];
};

struct gsp_queue_arguments {			/* NV: MESSAGE_QUEUE_INIT_ARGUMENTS */
	__u64 address;				/* NV: sharedMemPhysAddr */
	__u32 page_count;			/* NV: pageTableEntryCount */
	__u8 pad0[4];
	__u64 command_offset;			/* NV: cmdQueueOffset */
	__u64 status_offset;			/* NV: statQueueOffset */
};

/* The contents of the LIBOS region "RMARGS", which locates the message queues. */
struct gsp_arguments {				/* NV: GSP_ARGUMENTS_CACHED */
	struct gsp_queue_arguments queues;	/* NV: messageQueueInitArguments */
	__u8 opaque0[12];
	__u32 gpu_instance;			/* NV: gpuInstance */
	__u8 stack_in_dmem;			/* NV: bDmemStack */
	__u8 opaque1[23];
};

#define GSP_WPR_META_REVISION			1		/* NV: GSP_FW_WPR_META_REVISION */
#define GSP_WPR_META_HAS_MARGIN			0x2		/* NV: GSP_FW_FLAGS_RECOVERY_MARGIN_PRESENT */
static const __u64 GSP_WPR_META_MAGIC = 0xdc3aae21371a60b3ULL; /* NV: GSP_FW_WPR_META_MAGIC */

/*
 * Fields named "address" are DMA addresses. From @reserved_start on, offsets
 * are VRAM addresses.
 */
struct gsp_wpr_meta {				/* NV: GspFwWprMeta */
	__u64 magic;				/* NV: magic */
	__u64 revision;				/* NV: revision */
	__u64 radix3_address;			/* NV: sysmemAddrOfRadix3Elf */
	__u64 image_size;			/* NV: sizeOfRadix3Elf */
	__u64 bootloader_address;		/* NV: sysmemAddrOfBootloader */
	__u64 bootloader_size;			/* NV: sizeOfBootloader */
	__u64 bootloader_code_offset;		/* NV: bootloaderCodeOffset */
	__u64 bootloader_data_offset;		/* NV: bootloaderDataOffset */
	__u64 bootloader_manifest_offset;	/* NV: bootloaderManifestOffset */
	__u64 signature_address;		/* NV: sysmemAddrOfSignature */
	__u64 signature_size;			/* NV: sizeOfSignature */
	__u64 reserved_start;			/* NV: gspFwRsvdStart */
	__u64 non_wpr_heap_offset;		/* NV: nonWprHeapOffset */
	__u64 non_wpr_heap_size;		/* NV: nonWprHeapSize */
	__u64 wpr_start;			/* NV: gspFwWprStart */
	__u64 heap_offset;			/* NV: gspFwHeapOffset */
	__u64 heap_size;			/* NV: gspFwHeapSize */
	__u64 image_offset;			/* NV: gspFwOffset */
	__u64 bootloader_offset;		/* NV: bootBinOffset */
	__u64 frts_offset;			/* NV: frtsOffset */
	__u64 frts_size;			/* NV: frtsSize */
	__u64 wpr_end;				/* NV: gspFwWprEnd */
	__u64 vram_size;			/* NV: fbSize */
	__u64 vga_workspace_offset;		/* NV: vgaWorkspaceOffset */
	__u64 vga_workspace_size;		/* NV: vgaWorkspaceSize */
	__u64 boot_count;			/* NV: bootCount */
	__u8 opaque0[16];
	__u64 crash_queue_address;		/* NV: sysmemAddrOfCrashReportQueue */
	__u32 crash_queue_size;			/* NV: sizeOfCrashReportQueue */
	__u8 opaque1[4];
	__u8 vf_partition_count;		/* NV: gspFwHeapVfPartitionCount */
	__u8 flags;				/* NV: flags */
	__u8 opaque2[2];
	__u32 pmu_reserved_size;		/* NV: pmuReservedSize */
	__u64 verified;				/* NV: verified */
};

#define GSP_TARGET_COHERENT_SYSMEM		1		/* NV: GSP_DMA_TARGET_COHERENT_SYSTEM */
#define GSP_TARGET_NONCOHERENT_SYSMEM		2		/* NV: GSP_DMA_TARGET_NONCOHERENT_SYSTEM */

struct gsp_fmc_wpr_meta {			/* NV: GSP_ACR_BOOT_GSP_RM_PARAMS */
	__u32 target;				/* NV: target */
	__u32 size;				/* NV: gspRmDescSize */
	__u64 address;				/* NV: gspRmDescOffset */
	__u8 opaque0[12];
	__u8 is_gsp_rm_boot;			/* NV: bIsGspRmBoot */
	__u8 pad0[3];
};

struct gsp_fmc_libos {				/* NV: GSP_RM_PARAMS */
	__u32 target;				/* NV: target */
	__u8 pad0[4];
	__u64 address;				/* NV: bootArgsOffset */
};

/* Tells the FMC where the WPR meta and the LIBOS table are. */
struct gsp_fmc_params {				/* NV: GSP_FMC_BOOT_PARAMS */
	__u32 registry_keys;			/* NV: initParams/GSP_FMC_INIT_PARAMS.regkeys */
	__u8 pad0[4];
	struct gsp_fmc_wpr_meta wpr_meta;	/* NV: bootGspRmParams */
	struct gsp_fmc_libos libos;		/* NV: gspRmParams */
	__u8 opaque0[24];
};

#endif /* NVGSP_R570_144_BOOT_H */
