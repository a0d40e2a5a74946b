/* SPDX-License-Identifier: GPL-2.0 */
/* The page to which the firmware writes temperatures, power, clocks and load. */
#ifndef NVGSP_R570_144_TELEMETRY_H
#define NVGSP_R570_144_TELEMETRY_H

#include <linux/types.h>

#define RM_ATTACH_TELEMETRY			0x20800afe	/* NV: NV2080_CTRL_CMD_INTERNAL_INIT_USER_SHARED_DATA */

/* Address 0 detaches the page. */
struct rm_attach_telemetry {			/* NV: NV2080_CTRL_INTERNAL_INIT_USER_SHARED_DATA_PARAMS */
	__u64 address;				/* NV: physAddr */
};

#define RM_POLL_TELEMETRY			0x20800aff	/* NV: NV2080_CTRL_CMD_INTERNAL_USER_SHARED_DATA_SET_DATA_POLL */
#define RM_POLL_CLOCK				0x1		/* NV: NV00DE_RUSD_POLL_CLOCK */
#define RM_POLL_PERF				0x2		/* NV: NV00DE_RUSD_POLL_PERF */
#define RM_POLL_POWER				0x8		/* NV: NV00DE_RUSD_POLL_POWER */
#define RM_POLL_THERMAL				0x10		/* NV: NV00DE_RUSD_POLL_THERMAL */

struct rm_poll_telemetry {			/* NV: NV2080_CTRL_INTERNAL_USER_SHARED_DATA_SET_DATA_POLL_PARAMS */
	__u64 mask;				/* NV: polledDataMask */
	__u32 period_ms;			/* NV: pollFrequencyMs */
	__u8 pad0[4];
};

/*
 * Each section starts with a stamp, which is 0 until the first write. A stamp
 * below RM_STAMP_SEQUENCE_BASE is a time. A higher stamp is a sequence count,
 * which is odd while the section is being written.
 */
static const __u64 RM_STAMP_SEQUENCE_BASE = 0xff00000000000000ULL; /* NV: RUSD_SEQ_START */
static const __u64 RM_STAMP_WRITING = 0xffffffffffffffffULL; /* NV: RUSD_TIMESTAMP_WRITE_IN_PROGRESS */

#define RM_CLOCK_GRAPHICS			0		/* NV: RUSD_CLK_PUBLIC_DOMAIN_GRAPHICS */
#define RM_CLOCK_MEMORY				1		/* NV: RUSD_CLK_PUBLIC_DOMAIN_MEMORY */
#define RM_CLOCK_VIDEO				2		/* NV: RUSD_CLK_PUBLIC_DOMAIN_VIDEO */
#define RM_CLOCK_SM				3		/* NV: RUSD_CLK_PUBLIC_DOMAIN_SM */

struct rm_clocks {				/* NV: RUSD_CLK_PUBLIC_DOMAIN_INFOS */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 target_mhz[4];			/* NV: info */
};

struct rm_throttle {				/* NV: RUSD_CLK_THROTTLE_REASON */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 reasons;				/* NV: reasonMask */
	__u8 pad0[4];
};

#define RM_LOAD_ENCODER				0		/* NV: RUSD_ENG_UTILIZATION_VID_ENG_NVENC */
#define RM_LOAD_DECODER				1		/* NV: RUSD_ENG_UTILIZATION_VID_ENG_NVDEC */

struct rm_engine_load {				/* NV: RUSD_ENG_UTILIZATION */
	__u32 percent;				/* NV: clkPercentBusy */
	__u32 period_us;			/* NV: samplingPeriodUs */
};

struct rm_load {				/* NV: RUSD_PERF_DEVICE_UTILIZATION */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 gpu_percent;			/* NV: info/RUSD_PERF_DEVICE_UTILIZATION_INFO.gpuPercentBusy */
	__u32 memory_percent;			/* NV: info/RUSD_PERF_DEVICE_UTILIZATION_INFO.memoryPercentBusy */
	struct rm_engine_load engines[4];	/* NV: info/RUSD_PERF_DEVICE_UTILIZATION_INFO.engUtil */
};

/* Bit n of @mask stands for performance state Pn. */
struct rm_pstate {				/* NV: RUSD_PERF_CURRENT_PSTATE */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 mask;				/* NV: currentPstate */
	__u8 pad0[4];
};

struct rm_power_limit {				/* NV: RUSD_POWER_LIMITS */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 requested_mw;			/* NV: info/RUSD_POWER_LIMIT_INFO.requestedmW */
	__u32 enforced_mw;			/* NV: info/RUSD_POWER_LIMIT_INFO.enforcedmW */
};

#define RM_TEMPERATURE_GPU			0		/* NV: RUSD_TEMPERATURE_TYPE_GPU */
#define RM_TEMPERATURE_MEMORY			1		/* NV: RUSD_TEMPERATURE_TYPE_HBM */

/* @value is in 1/256 of a degree Celsius. */
struct rm_temperature {				/* NV: RUSD_TEMPERATURE */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__s32 value;				/* NV: temperature */
	__u8 pad0[4];
};

struct rm_average_power {			/* NV: RUSD_AVG_POWER_USAGE */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 gpu_mw;				/* NV: info/RUSD_AVG_POWER_INFO.averageGpuPower */
	__u32 module_mw;			/* NV: info/RUSD_AVG_POWER_INFO.averageModulePower */
	__u32 memory_mw;			/* NV: info/RUSD_AVG_POWER_INFO.averageMemoryPower */
	__u8 pad0[4];
};

struct rm_instant_power {			/* NV: RUSD_INST_POWER_USAGE */
	__u64 stamp;				/* NV: lastModifiedTimestamp */
	__u32 gpu_mw;				/* NV: info/RUSD_INST_POWER_INFO.instGpuPower */
	__u32 module_mw;			/* NV: info/RUSD_INST_POWER_INFO.instModulePower */
	__u32 cpu_mw;				/* NV: info/RUSD_INST_POWER_INFO.instCpuPower */
	__u8 pad0[4];
};

struct rm_telemetry {				/* NV: NV00DE_SHARED_DATA */
	__u8 opaque0[72];
	struct rm_clocks clocks;		/* NV: clkPublicDomainInfos */
	struct rm_throttle throttle;		/* NV: clkThrottleReason */
	struct rm_load load;			/* NV: perfDevUtil */
	__u8 opaque1[104];
	struct rm_pstate pstate;		/* NV: perfCurrentPstate */
	struct rm_power_limit power_limit;	/* NV: powerLimitGpu */
	struct rm_temperature temperatures[2];	/* NV: temperatures */
	__u8 opaque2[40];
	struct rm_average_power average_power;	/* NV: avgPowerUsage */
	struct rm_instant_power instant_power;	/* NV: instPowerUsage */
	__u8 opaque3[48];
};

struct rm_ecc_lifetime {			/* NV: NV2080_CTRL_ECC_GET_CLIENT_EXPOSED_COUNTERS_PARAMS */
	__u64 sram_parity;			/* NV: sramParityUncorrectedUnique */
	__u64 sram_secded;			/* NV: sramSecDedUncorrectedUnique */
	__u8 opaque0[8];
	__u64 dram_uncorrected;			/* NV: dramUncorrectedTotal */
	__u8 opaque1[64];
};

#endif /* NVGSP_R570_144_TELEMETRY_H */
