/* SPDX-License-Identifier: GPL-2.0 */
/* The controls that the driver itself sends to inspect and overwrite VRAM. */
#ifndef NVGSP_R570_144_VRAM_H
#define NVGSP_R570_144_VRAM_H

#include <linux/types.h>

/* This control takes one word of flags. */
#define RM_EVICT_L2				0x20800a6c	/* NV, unlisted: NV2080_CTRL_CMD_INTERNAL_MEMSYS_L2_INVALIDATE_EVICT */
#define RM_EVICT_L2_ALL				0x1		/* NV, unlisted: NV2080_CTRL_INTERNAL_MEMSYS_L2_INVALIDATE_EVICT_FLAGS_ALL */
#define RM_EVICT_L2_CLEAN			0x10		/* NV, unlisted: NV2080_CTRL_INTERNAL_MEMSYS_L2_INVALIDATE_EVICT_FLAGS_CLEAN */
#define RM_EVICT_L2_WAIT			0x20		/* NV, unlisted: NV2080_CTRL_INTERNAL_MEMSYS_L2_INVALIDATE_EVICT_FLAGS_WAIT_FB_PULL */

/* This control takes six words, of which the first is the status. */
#define RM_GET_SCRUBBER_STATUS			0x2080015f	/* NV, unlisted: NV2080_CTRL_CMD_GPU_QUERY_SCRUBBER_STATUS */
#define RM_SCRUBBER_IDLE			1		/* NV, unlisted: NV2080_CTRL_GPU_QUERY_SCRUBBER_STATUS_SCRUBBER_IDLE */

/* This control copies or fills memory. The driver uses it only to fill. */
#define RM_TRANSFER				0x20800afa	/* NV, unlisted: NV2080_CTRL_CMD_INTERNAL_MEMMGR_MEMORY_TRANSFER_WITH_GSP */
#define RM_TRANSFER_FILL			1		/* NV, unlisted: NV2080_CTRL_MEMMGR_MEMORY_OP_MEMSET */
#define RM_APERTURE_VRAM			2		/* NV, unlisted: ADDR_FBMEM */
#define RM_UNCACHED				1		/* NV, unlisted: NV_MEMORY_UNCACHED */

struct rm_fill {				/* NV, unlisted: NV2080_CTRL_INTERNAL_MEMMGR_MEMORY_TRANSFER_WITH_GSP_PARAMS */
	__u8 opaque0[48];
	__u64 address;				/* NV: dst.baseAddr */
	__u64 surface_size;			/* NV: dst.size */
	__u64 offset;				/* NV: dst.offset */
	__u32 aperture;				/* NV: dst.aperture */
	__u32 caching;				/* NV: dst.cpuCacheAttrib */
	__u64 size;				/* NV: transferSize */
	__u32 byte;				/* NV: value */
	__u32 operation;			/* NV: memop */
};

#define RM_RETIRED_PAGE_SIZE			4096		/* ours: the unit of the numbers of retired pages */

struct rm_retired_page {			/* NV: NV2080_CTRL_FB_OFFLINED_ADDRESS_INFO */
	__u64 with_ecc;				/* NV: pageAddressWithEccOn */
	__u64 without_ecc;			/* NV: pageAddressWithEccOff */
	__u8 opaque0[16];
};

#define RM_RETIREMENT_PENDING			0x3		/* ours: the bits for the two causes in @pending_causes */

struct rm_retired_pages {			/* NV: NV2080_CTRL_FB_GET_OFFLINED_PAGES_PARAMS */
	struct rm_retired_page pages[64];	/* NV: offlined */
	__u32 count;				/* NV: validEntries */
	__u8 pending;				/* NV: bRetirementPending */
	__u8 pending_causes;			/* NV: retirementPending */
	__u8 pad0[2];
};

#define RM_REMAP_PENDING			0x1		/* ours: the bit for that in @flags */

struct rm_remapped_rows {			/* NV: NV2080_CTRL_FB_GET_REMAPPED_ROWS_PARAMS */
	__u32 count;				/* NV: entryCount */
	__u8 flags;				/* NV: flags */
	__u8 opaque0[6147];
};

#endif /* NVGSP_R570_144_VRAM_H */
