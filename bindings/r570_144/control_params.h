/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The control parameters that the fwctl policy inspects. They are packed so
 * that the policy can read them in place, however the buffer is aligned.
 */
#ifndef NVGSP_R570_144_CONTROL_PARAMS_H
#define NVGSP_R570_144_CONTROL_PARAMS_H

#include <linux/types.h>

#define RM_ECC_ENABLE				1		/* NV: NV2080_CTRL_GPU_ECC_CONFIGURATION_ENABLE */

struct rm_ecc_setting {				/* NV: NV2080_CTRL_GPU_SET_ECC_CONFIGURATION_PARAMS */
	__u32 setting;				/* NV: newConfiguration */
} __attribute__((packed));

#define RM_ECC_STATUS_RAW			1		/* NV, unlisted: NV2080_CTRL_GPU_QUERY_ECC_STATUS_FLAGS_TYPE_RAW */

struct rm_ecc_unit {				/* NV: NV2080_CTRL_GPU_QUERY_ECC_UNIT_STATUS */
	__u8 enabled;				/* NV: enabled */
	__u8 opaque0[1];
	__u8 supported;				/* NV: supported */
	__u8 pad0[5];
	__u64 uncorrected;			/* NV: dbe */
	__u8 opaque1[24];
} __attribute__((packed));

struct rm_ecc_status {				/* NV: NV2080_CTRL_GPU_QUERY_ECC_STATUS_PARAMS */
	struct rm_ecc_unit units[36];		/* NV: units */
	__u8 fatal_poison;			/* NV: bFatalPoisonError */
	__u8 opaque0[3];
	__u32 flags;				/* NV: flags */
	__u8 route[16];				/* NV: grRouteInfo */
} __attribute__((packed));

#define RM_ECC_RESET_VOLATILE			0x1		/* NV: NV2080_CTRL_GPU_ECC_ERROR_STATUS_VOLATILE */
#define RM_ECC_RESET_AGGREGATE			0x2		/* NV: NV2080_CTRL_GPU_ECC_ERROR_STATUS_AGGREGATE */
#define RM_ECC_RESET_PURGE			1		/* NV: NV2080_CTRL_GPU_RESET_ECC_ERROR_STATUS_FLAGS_FORCE_PURGE_TRUE */

struct rm_ecc_reset {				/* NV: NV2080_CTRL_GPU_RESET_ECC_ERROR_STATUS_PARAMS */
	__u32 counters;				/* NV: statuses */
	__u8 flags;				/* NV: flags */
	__u8 pad0[3];
} __attribute__((packed));

#define RM_OFFLINED_PAGES_MAX			512		/* NV, unlisted: NV2080_CTRL_FB_DYNAMIC_BLACKLIST_MAX_PAGES */

struct rm_offlined_page {			/* NV: NV2080_CTRL_FB_DYNAMIC_OFFLINED_ADDRESS_INFO */
	__u64 number;				/* NV: pageNumber */
	__u8 opaque0[8];
} __attribute__((packed));

struct rm_offlined_pages {			/* NV: NV2080_CTRL_FB_GET_DYNAMIC_OFFLINED_PAGES_PARAMS */
	struct rm_offlined_page pages[64];	/* NV: offlined */
	__u32 count;				/* NV: validEntries */
	__u32 first;				/* NV: baseIndex */
	__u8 more;				/* NV: bMore */
	__u8 pad0[7];
} __attribute__((packed));

/* In the next two structures, bit n of @mask requests @counters[n]. */
struct rm_pcie_errors {				/* NV: NV2080_CTRL_BUS_GET_PEX_COUNTERS_PARAMS */
	__u32 mask;				/* NV: pexCounterMask */
	__u8 opaque0[10];
	__u16 counters[31];			/* NV: pexCounters */
} __attribute__((packed));

struct rm_pcie_traffic {			/* NV: NV2080_CTRL_BUS_GET_PEX_UTIL_COUNTERS_PARAMS */
	__u32 mask;				/* NV: pexCounterMask */
	__u32 counters[7];			/* NV: pexCounters */
} __attribute__((packed));

#define RM_PCIE_SPEED_MAX			6		/* NV: NV2080_CTRL_BUS_SET_PCIE_SPEED_64000MBPS */

struct rm_pcie_speed {				/* NV: NV2080_CTRL_BUS_SET_PCIE_SPEED_PARAMS */
	__u32 speed;				/* NV: busSpeed */
} __attribute__((packed));

#define RM_NVLINK_LINKS				32		/* NV: NV2080_CTRL_NVLINK_MAX_LINKS */

struct rm_nvlink_state {			/* NV: NV2080_CTRL_INTERNAL_NVLINK_GET_LINK_AND_CLOCK_INFO_PARAMS */
	__u64 links;				/* NV: linkMask */
	__u8 opaque0[4];
	__u8 instantaneous;			/* NV: bSublinkStateInst */
	__u8 opaque1[3587];
} __attribute__((packed));

struct rm_nvlink_counters {			/* NV: NV2080_CTRL_NVLINK_GET_COUNTERS_PARAMS */
	__u8 opaque0[8];
	__u64 links;				/* NV: linkMask */
	__u8 opaque1[16896];
} __attribute__((packed));

#define RM_NVLINK_COUNTERS			107		/* NV, unlisted: NV2080_CTRL_NVLINK_COUNTERS_MAX */
#define RM_NVLINK_COUNTERS_PER_CALL		28		/* NV, unlisted: NV2080_CTRL_NVLINK_COUNTER_MAX_COUNTERS_PER_LINK_IN_REQ */

struct rm_nvlink_counters_v2 {			/* NV: NV2080_CTRL_NVLINK_GET_COUNTERS_V2_PARAMS */
	__u64 links;				/* NV: linkMask */
	__u64 mask[2];				/* NV: counterMask */
	__u8 opaque0[28672];
} __attribute__((packed));

struct rm_nvlink_fatal_errors {			/* NV: NV2080_CTRL_NVLINK_GET_LINK_FATAL_ERROR_COUNTS_PARAMS */
	__u32 link;				/* NV: linkId */
	__u8 opaque0[76];
} __attribute__((packed));

struct rm_nvlink_clear {			/* NV: NV2080_CTRL_NVLINK_CLEAR_COUNTERS_PARAMS */
	__u8 opaque0[8];
	__u64 links;				/* NV: linkMask */
} __attribute__((packed));

#define RM_NVLINK_ERROR_KINDS			5		/* NV, unlisted: NV2080_CTRL_NVLINK_HW_ERROR_INJECT_ERR_TYPE_MAX */

struct rm_nvlink_error {			/* NV: NV2080_CTRL_NVLINK_HW_ERROR_INJECT_CFG */
	__u32 kind;				/* NV: errType */
	__u8 opaque0[12];
} __attribute__((packed));

struct rm_nvlink_inject {			/* NV: NV2080_CTRL_NVLINK_SET_HW_ERROR_INJECT_PARAMS */
	__u64 links;				/* NV: linkMask */
	struct rm_nvlink_error errors[64];	/* NV: errCfg */
} __attribute__((packed));

#define RM_PERF_LAST_PSTATE			0x8000		/* NV: NV2080_CTRL_PERF_PSTATES_MAX */
#define RM_PERF_CLOCKS				32		/* NV, unlisted: NV2080_CTRL_PERF_CLK_MAX_DOMAINS */
#define RM_PERF_LEVEL_FLAGS			0x7		/* ours: the fields TYPE and MODE */

struct rm_perf_level {				/* NV: NV2080_CTRL_PERF_GET_LEVEL_INFO_V2_PARAMS */
	__u32 level;				/* NV: level */
	__u32 flags;				/* NV: flags */
	__u8 opaque0[768];
	__u32 clock_count;			/* NV: perfGetClkInfoListSize */
} __attribute__((packed));

#define RM_VIDEO_LAST_ENGINE			4		/* NV, unlisted: NV2080_CTRL_CMD_PERF_VID_ENG_NVOFA */

struct rm_video_load {				/* NV: NV2080_CTRL_PERF_GET_VID_ENG_PERFMON_SAMPLE_PARAMS */
	__u32 engine;				/* NV: engineType */
	__u8 opaque0[8];
} __attribute__((packed));

struct rm_engine_sample {			/* NV: NV2080_CTRL_PERF_GPUMON_ENGINE_UTIL_SAMPLE */
	__u8 opaque0[8];
	__u32 pid;				/* NV: procId */
	__u32 subprocess;			/* NV: subProcessID */
	__u8 subprocess_name[100];		/* NV: subProcessName */
	__u8 pad0[4];
	__u64 pid_pointer;			/* NV: pOsPidInfo */
} __attribute__((packed));

struct rm_load_sample {				/* NV: NV2080_CTRL_PERF_GPUMON_PERFMON_UTIL_SAMPLE */
	__u8 opaque0[8];
	struct rm_engine_sample memory;		/* NV: fb */
	struct rm_engine_sample graphics;	/* NV: gr */
	struct rm_engine_sample encoder;	/* NV: nvenc */
	struct rm_engine_sample decoder;	/* NV: nvdec */
	struct rm_engine_sample jpeg;		/* NV: nvjpg */
	struct rm_engine_sample optical_flow;	/* NV: nvofa */
} __attribute__((packed));

#define RM_SAMPLE_KIND_LOAD			2		/* NV, unlisted: NV2080_CTRL_GPUMON_SAMPLE_TYPE_PERFMON_UTIL */

/* @size is the size of @samples in bytes. */
struct rm_load_history {			/* NV: NV2080_CTRL_PERF_GET_GPUMON_PERFMON_UTIL_SAMPLES_V2_PARAMS */
	__u8 kind;				/* NV: type */
	__u8 pad0[3];
	__u32 size;				/* NV: bufSize */
	__u32 count;				/* NV: count */
	__u32 tail;				/* NV: tracker */
	struct rm_load_sample samples[72];	/* NV: samples */
} __attribute__((packed));

struct rm_heap_stats {				/* NV: NV2080_CTRL_GSP_GET_RM_HEAP_STATS_PARAMS */
	__u32 gfid;				/* NV: gfid */
	__u8 opaque0[84];
} __attribute__((packed));

struct rm_mig_profiles {			/* NV: NV2080_CTRL_INTERNAL_STATIC_MIGMGR_GET_PROFILES_PARAMS */
	__u32 count;				/* NV: count */
	__u8 opaque0[4324];
} __attribute__((packed));

#define RM_MIG_PROFILE_BITS			0xc00000ff	/* ours: all PARTITION_FLAG fields */

struct rm_mig_capacity {			/* NV: NV2080_CTRL_GPU_GET_PARTITION_CAPACITY_PARAMS */
	__u32 profile;				/* NV: partitionFlag */
	__u8 opaque0[272];
	__u8 totals_only;			/* NV: bStaticInfo */
	__u8 pad0[3];
} __attribute__((packed));

#define RM_VGPU_MAX_INSTANCES			32		/* NV, unlisted: NVA081_MAX_VGPU_PER_PGPU */

struct rm_vgpu_type {				/* NV: NVA081_CTRL_VGPU_INFO */
	__u8 opaque0[4];
	__u8 name[32];				/* NV: vgpuName */
	__u8 class_name[32];			/* NV: vgpuClass */
	__u8 opaque1[128];
	__u8 license[128];			/* NV: license */
	__u32 max_instances;			/* NV: maxInstance */
	__u8 opaque2[56];
	__u64 profile_size;			/* NV: profileSize */
	__u64 vram_size;			/* NV: fbLength */
	__u64 heap_size;			/* NV: gspHeapSize */
	__u64 reserved_size;			/* NV: fbReservation */
	__u64 mappable_size;			/* NV: mappableVideoSize */
	__u8 opaque3[20];
	__u8 adapter_name[64];			/* NV: adapterName */
	__u16 adapter_name_utf16[64];		/* NV: adapterName_Unicode */
	__u8 short_name[64];			/* NV: shortGpuNameString */
	__u8 product_name[128];			/* NV: licensedProductName */
	__u8 extra_params[4096];		/* NV: vgpuExtraParams */
	__u8 opaque4[32];
	__u32 uniform_placements;		/* NV: homogeneousPlacementCount */
	__u8 opaque5[128];
	__u32 mixed_placements;			/* NV: heterogeneousPlacementCount */
	__u8 opaque6[132];
} __attribute__((packed));

struct rm_vgpu_types {				/* NV: NV2080_CTRL_VGPU_MGR_INTERNAL_PGPU_ADD_VGPU_TYPE_PARAMS */
	__u8 discard;				/* NV: discardVgpuTypes */
	__u8 pad0[3];
	__u32 count;				/* NV: vgpuInfoCount */
	struct rm_vgpu_type types[64];		/* NV: vgpuInfo */
} __attribute__((packed));

struct rm_vgpu_usage {				/* NV: NV2080_CTRL_VGPU_MGR_INTERNAL_GET_VGPU_FB_USAGE_PARAMS */
	__u32 count;				/* NV: vgpuCount */
	__u8 opaque0[516];
} __attribute__((packed));

#endif /* NVGSP_R570_144_CONTROL_PARAMS_H */
