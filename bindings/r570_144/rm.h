/* SPDX-License-Identifier: GPL-2.0 */
/* The resource manager's objects, and the interrupt table. */
#ifndef NVGSP_R570_144_RM_H
#define NVGSP_R570_144_RM_H

#include <linux/types.h>

#define RM_OK					0		/* NV: NV_OK */
#define RM_ERR_BUSY_RETRY			0x3		/* NV: NV_ERR_BUSY_RETRY */
#define RM_ERR_GPU_IS_LOST			0xf		/* NV: NV_ERR_GPU_IS_LOST */
#define RM_ERR_INSUFFICIENT_RESOURCES		0x1a		/* NV: NV_ERR_INSUFFICIENT_RESOURCES */
#define RM_ERR_INSUFFICIENT_PERMISSIONS		0x1b		/* NV: NV_ERR_INSUFFICIENT_PERMISSIONS */
#define RM_ERR_INSUFFICIENT_POWER		0x1c		/* NV: NV_ERR_INSUFFICIENT_POWER */
#define RM_ERR_INVALID_ARGUMENT			0x1f		/* NV: NV_ERR_INVALID_ARGUMENT */
#define RM_ERR_NO_MEMORY			0x51		/* NV: NV_ERR_NO_MEMORY */
#define RM_ERR_NOT_READY			0x55		/* NV: NV_ERR_NOT_READY */
#define RM_ERR_NOT_SUPPORTED			0x56		/* NV: NV_ERR_NOT_SUPPORTED */
#define RM_ERR_OBJECT_NOT_FOUND			0x57		/* NV: NV_ERR_OBJECT_NOT_FOUND */
#define RM_ERR_RESET_REQUIRED			0x62		/* NV: NV_ERR_RESET_REQUIRED */
#define RM_ERR_TIMEOUT				0x65		/* NV: NV_ERR_TIMEOUT */
#define RM_ERR_TIMEOUT_RETRY			0x66		/* NV: NV_ERR_TIMEOUT_RETRY */

/* Each of the next two headers is followed by @params_size bytes of parameters. */
struct rm_control {				/* NV: rpc_gsp_rm_control_v03_00 */
	__u32 client;				/* NV: hClient */
	__u32 object;				/* NV: hObject */
	__u32 control;				/* NV: cmd */
	__u32 status;				/* NV: status */
	__u32 params_size;			/* NV: paramsSize */
	__u32 flags;				/* NV: flags */
};

struct rm_alloc {				/* NV: rpc_gsp_rm_alloc_v03_00 */
	__u32 client;				/* NV: hClient */
	__u32 parent;				/* NV: hParent */
	__u32 object;				/* NV: hObject */
	__u32 class_id;				/* NV: hClass */
	__u32 status;				/* NV: status */
	__u32 params_size;			/* NV: paramsSize */
	__u32 flags;				/* NV: flags */
	__u32 reserved;				/* NV: reserved */
};

struct rm_free {				/* NV: NVOS00_PARAMETERS_v03_00 */
	__u32 client;				/* NV: hRoot */
	__u32 parent;				/* NV: hObjectParent */
	__u32 object;				/* NV: hObjectOld */
	__u32 status;				/* NV: status */
};

#define RM_CLASS_CLIENT				0		/* NV: NV01_ROOT */
#define RM_CLASS_DEVICE				0x80		/* NV: NV01_DEVICE_0 */
#define RM_CLASS_SUBDEVICE			0x2080		/* NV: NV20_SUBDEVICE_0 */

#define RM_CLIENT_HANDLE_BASE			0xc1d00000	/* NV: RS_CLIENT_HANDLE_BASE */
#define RM_CLIENT_HANDLE_COUNT			0x100000	/* NV: RS_CLIENT_HANDLE_MAX */
#define RM_KERNEL_PID				0xffffffff	/* NV: KERNEL_PID */

struct rm_client_params {			/* NV: NV0000_ALLOC_PARAMETERS */
	__u32 client;				/* NV: hClient */
	__u32 pid;				/* NV: processID */
	__u8 opaque0[112];
};

struct rm_device_params {			/* NV: NV0080_ALLOC_PARAMETERS */
	__u32 index;				/* NV: deviceId */
	__u32 share_client;			/* NV: hClientShare */
	__u8 opaque0[48];
};

struct rm_subdevice_params {			/* NV: NV2080_ALLOC_PARAMETERS */
	__u32 index;				/* NV: subDeviceId */
};

#define RM_GET_INTERRUPT_TABLE			0x20800a5c	/* NV: NV2080_CTRL_CMD_INTERNAL_INTR_GET_KERNEL_TABLE */
#define RM_INTERRUPT_TABLE_LEN			128		/* NV: NV2080_CTRL_INTERNAL_INTR_MAX_TABLE_SIZE */
#define RM_ENGINE_GSP				50		/* NV: MC_ENGINE_IDX_GSP */

struct rm_interrupt {				/* NV: NV2080_CTRL_INTERNAL_INTR_GET_KERNEL_TABLE_ENTRY */
	__u16 engine;				/* NV: engineIdx */
	__u8 pad0[2];
	__u32 mask;				/* NV: pmcIntrMask */
	__u32 stall_vector;			/* NV: vectorStall */
	__u32 nonstall_vector;			/* NV: vectorNonStall */
};

struct rm_interrupt_table {			/* NV: NV2080_CTRL_INTERNAL_INTR_GET_KERNEL_TABLE_PARAMS */
	__u32 count;				/* NV: tableLen */
	struct rm_interrupt entries[RM_INTERRUPT_TABLE_LEN];	/* NV: table */
	__u8 opaque0[16];
};

#define RM_GET_NVLINK_DEVICE_INFO		0x20800a87	/* NV, unlisted: NV2080_CTRL_CMD_INTERNAL_NVLINK_GET_NVLINK_DEVICE_INFO */
#define RM_NVLINK_DEVICE_INFO_SIZE		1056		/* ours: the size of its parameters */
#define RM_NVLINK_DEVICE_INFO_LINKS		16		/* ours: the offset of discoveredLinks in them */

#define RM_SYNC_NVLINK_MASKS			0x20803039	/* NV, unlisted: NV2080_CTRL_CMD_NVLINK_SYNC_LINK_MASKS_AND_VBIOS_INFO */
#define RM_NVLINK_MASKS_SIZE			48		/* ours: the size of its parameters */
#define RM_NVLINK_MASKS_DISCOVERED		0		/* ours: the offset of discoveredLinks, of 64 bits */
#define RM_NVLINK_MASKS_CONNECTED		8		/* ours: that of connectedLinksMask, of 32 */
#define RM_NVLINK_MASKS_SENSABLE		16		/* ours: that of bridgeSensableLinks, of 64 */
#define RM_NVLINK_MASKS_VBIOS_DISABLED		32		/* ours: that of vbiosDisabledLinkMask, of 64 */

/* This control takes two words, of which the first is a mask of links. */
#define RM_PROCESS_DISABLED_NVLINKS		0x2080303b	/* NV, unlisted: NV2080_CTRL_CMD_NVLINK_PROCESS_INIT_DISABLED_LINKS */

#define RM_MIG_UNSUPPORTED			0		/* NV: NV2080_CTRL_GPU_INFO_GPU_SMC_MODE_UNSUPPORTED */
#define RM_MIG_ENABLED				1		/* NV: NV2080_CTRL_GPU_INFO_GPU_SMC_MODE_ENABLED */
#define RM_MIG_DISABLE_PENDING			4		/* NV: NV2080_CTRL_GPU_INFO_GPU_SMC_MODE_DISABLE_PENDING */

#endif /* NVGSP_R570_144_RM_H */
