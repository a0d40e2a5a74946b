/* SPDX-License-Identifier: GPL-2.0 */
/* Commands to the firmware itself, and its events. */
#ifndef NVGSP_R570_144_RPC_H
#define NVGSP_R570_144_RPC_H

#include <linux/types.h>

#define GSP_FN_FREE				10		/* NV: NV_VGPU_MSG_FUNCTION_FREE */
#define GSP_FN_UNLOAD				47		/* NV: NV_VGPU_MSG_FUNCTION_UNLOADING_GUEST_DRIVER */
#define GSP_FN_GET_STATIC_INFO			65		/* NV: NV_VGPU_MSG_FUNCTION_GET_GSP_STATIC_INFO */
#define GSP_FN_CONTINUATION			71		/* NV: NV_VGPU_MSG_FUNCTION_CONTINUATION_RECORD */
#define GSP_FN_SET_SYSTEM_INFO			72		/* NV: NV_VGPU_MSG_FUNCTION_GSP_SET_SYSTEM_INFO */
#define GSP_FN_SET_REGISTRY			73		/* NV: NV_VGPU_MSG_FUNCTION_SET_REGISTRY */
#define GSP_FN_CONTROL				76		/* NV: NV_VGPU_MSG_FUNCTION_GSP_RM_CONTROL */
#define GSP_FN_ALLOC				103		/* NV: NV_VGPU_MSG_FUNCTION_GSP_RM_ALLOC */
#define GSP_FN_ECC_ACK				202		/* NV: NV_VGPU_MSG_FUNCTION_ECC_NOTIFIER_WRITE_ACK */

#define GSP_EVENT_FIRST				0x1000		/* NV: NV_VGPU_MSG_EVENT_FIRST_EVENT */
#define GSP_EVENT_INIT_DONE			0x1001		/* NV: NV_VGPU_MSG_EVENT_GSP_INIT_DONE */
#define GSP_EVENT_RUN_SEQUENCER			0x1002		/* NV: NV_VGPU_MSG_EVENT_GSP_RUN_CPU_SEQUENCER */
#define GSP_EVENT_POST_EVENT			0x1003		/* NV: NV_VGPU_MSG_EVENT_POST_EVENT */
#define GSP_EVENT_RC_TRIGGERED			0x1004		/* NV: NV_VGPU_MSG_EVENT_RC_TRIGGERED */
#define GSP_EVENT_MMU_FAULT_QUEUED		0x1005		/* NV: NV_VGPU_MSG_EVENT_MMU_FAULT_QUEUED */
#define GSP_EVENT_ERROR_LOG			0x1006		/* NV: NV_VGPU_MSG_EVENT_OS_ERROR_LOG */
#define GSP_EVENT_LIBOS_PRINT			0x100c		/* NV: NV_VGPU_MSG_EVENT_UCODE_LIBOS_PRINT */
#define GSP_EVENT_NVLINK_DEGRADED		0x1019		/* NV: NV_VGPU_MSG_EVENT_NVLINK_IS_GPU_DEGRADED */
#define GSP_EVENT_NVLINK_FAULT			0x101b		/* NV: NV_VGPU_MSG_EVENT_NVLINK_FAULT_UP */
#define GSP_EVENT_LOCKDOWN_NOTICE		0x101c		/* NV: NV_VGPU_MSG_EVENT_GSP_LOCKDOWN_NOTICE */
#define GSP_EVENT_NVLINK_FATAL			0x101f		/* NV: NV_VGPU_MSG_EVENT_NVLINK_FATAL_ERROR_RECOVERY */
#define GSP_EVENT_NOCAT_RECORD			0x1020		/* NV: NV_VGPU_MSG_EVENT_GSP_POST_NOCAT_RECORD */
#define GSP_EVENT_RECOVERY_ACTION		0x1022		/* NV: NV_VGPU_MSG_EVENT_RECOVERY_ACTION */

/* The header is followed by @count entries and then their names. @size includes all three. */
struct gsp_registry_table {			/* NV: PACKED_REGISTRY_TABLE */
	__u32 size;				/* NV: size */
	__u32 count;				/* NV: numEntries */
};

#define GSP_REGISTRY_KIND_U32			1		/* NV: REGISTRY_TABLE_ENTRY_TYPE_DWORD */

/* @name_offset is from the start of the table. */
struct gsp_registry_entry {			/* NV: PACKED_REGISTRY_ENTRY */
	__u32 name_offset;			/* NV: nameOffset */
	__u8 kind;				/* NV: type */
	__u8 pad0[3];
	__u32 data;				/* NV: data */
	__u32 length;				/* NV: length */
};

struct gsp_unload {				/* NV: rpc_unloading_guest_driver_v1F_07 */
	__u8 in_pm_transition;			/* NV: bInPMTransition */
	__u8 entering_gc6;			/* NV: bGc6Entering */
	__u8 pad0[2];
	__u32 new_level;			/* NV: newLevel */
};

/* @text need not be terminated. */
struct gsp_error_log {				/* NV: rpc_os_error_log_v17_00 */
	__u32 xid;				/* NV: exceptType */
	__u32 runlist;				/* NV: runlistId */
	__u32 channel;				/* NV: chid */
	__u8 text[256];				/* NV: errString */
	__u8 opaque0[4];
};

struct gsp_lockdown_notice {			/* NV: rpc_gsp_lockdown_notice_v17_00 */
	__u8 engaged;				/* NV: bLockdownEngaging */
};

/*
 * As gsp_rc_triggered.xid, this value means that no channel was stopped and
 * that the firmware waits for GSP_FN_ECC_ACK.
 */
#define GSP_RC_AWAITS_ACK			141		/* NV, unlisted: ROBUST_CHANNEL_FAST_PATH_ERROR */

/* Reports that a channel was stopped after an error. Journal data follows the structure. */
struct gsp_rc_triggered {			/* NV: rpc_rc_triggered_v17_02 */
	__u32 engine;				/* NV: nv2080EngineType */
	__u32 channel;				/* NV: chid */
	__u32 gfid;				/* NV: gfid */
	__u32 level;				/* NV: exceptLevel */
	__u32 xid;				/* NV: exceptType */
	__u32 scope;				/* NV: scope */
	__u8 opaque0[4];
	__u32 fault_address_low;		/* NV: mmuFaultAddrLo */
	__u32 fault_address_high;		/* NV: mmuFaultAddrHi */
	__u32 fault_type;			/* NV: mmuFaultType */
	__u8 opaque1[8];
};

#define GSP_RECOVERY_REFRESH			0		/* NV, unlisted: GPU_RECOVERY_EVENT_TYPE_REFRESH */
#define GSP_RECOVERY_DRAIN_P2P			1		/* NV, unlisted: GPU_RECOVERY_EVENT_TYPE_GPU_DRAIN_P2P */
#define GSP_RECOVERY_REBOOT			2		/* NV, unlisted: GPU_RECOVERY_EVENT_TYPE_SYS_REBOOT */

struct gsp_recovery_action {			/* NV: rpc_recovery_action_v28_01 */
	__u32 kind;				/* NV: type */
	__u8 value;				/* NV: value */
	__u8 pad0[3];
};

/* GSP_EVENT_NVLINK_FAULT and GSP_EVENT_NVLINK_DEGRADED start with the link's number. */
#define GSP_NVLINK_DEGRADED_FLAG		4		/* ours: the offset of bIsGpuDegraded in the latter */

/* An entry of the firmware's journal of errors. The strings need not be terminated. */
struct gsp_nocat_record {			/* NV: NV2080CtrlNocatJournalInsertRecord */
	__u8 opaque0[16];
	__u8 kind;				/* NV: recType */
	__u8 pad0[3];
	__u32 bugcheck;				/* NV: bugcheck */
	__u8 source[65];			/* NV: source */
	__u8 pad1[3];
	__u32 subsystem;			/* NV: subsystem */
	__u64 code;				/* NV: errorCode */
	__u8 engine[65];			/* NV: faultingEngine */
	__u8 pad2[3];
	__u32 timeout_reason;			/* NV: tdrReason */
	__u32 data_size;			/* NV: diagBufferLen */
	__u8 data[1024];			/* NV: diagBuffer */
	__u8 pad3[4];
} __attribute__((packed));

#endif /* NVGSP_R570_144_RPC_H */
