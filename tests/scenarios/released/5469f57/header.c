// SPDX-License-Identifier: GPL-2.0
/* Compiles only while the header keeps the released names, types, offsets and values. */

#include <fwctl/nvgsp.h>
#include <stddef.h>

#define HOLDS(condition) _Static_assert(condition, #condition)
#define FIELD(name, field, type, offset)					\
	HOLDS(offsetof(struct name, field) == (offset) &&			\
	      __builtin_types_compatible_p(__typeof__(((struct name *)0)->field), type))

HOLDS(FWCTL_DEVICE_TYPE_NVGSP == 0x10de);
HOLDS(NVGSP_CONTROL_READ_ONLY == 1);
HOLDS(NVGSP_CONTROL_CONDITIONAL == 2);
HOLDS(NVGSP_DUMP_VERSION == 1);
HOLDS(__builtin_strcmp(NVGSP_DUMP_MAGIC, "NVGSPDMP") == 0);

HOLDS(sizeof(struct fwctl_rpc_nvgsp) == 8);
FIELD(fwctl_rpc_nvgsp, control, __u32, 0);
FIELD(fwctl_rpc_nvgsp, status, __u32, 4);
FIELD(fwctl_rpc_nvgsp, params, __u8[], 8);

/* These two may grow at the end. */
FIELD(fwctl_info_nvgsp_control, id, __u32, 0);
FIELD(fwctl_info_nvgsp_control, size, __u32, 4);
FIELD(fwctl_info_nvgsp_control, scope, __u32, 8);
FIELD(fwctl_info_nvgsp_control, flags, __u32, 12);

FIELD(fwctl_info_nvgsp, controls_offset, __u32, 0);
FIELD(fwctl_info_nvgsp, control_size, __u32, 4);
FIELD(fwctl_info_nvgsp, num_controls, __u32, 8);
FIELD(fwctl_info_nvgsp, max_scope, __u32, 12);
FIELD(fwctl_info_nvgsp, chip_id, __u32, 16);
FIELD(fwctl_info_nvgsp, chip_revision, __u32, 20);
FIELD(fwctl_info_nvgsp, vram_size, __u64, 24);
FIELD(fwctl_info_nvgsp, uuid, __u8[16], 32);
FIELD(fwctl_info_nvgsp, chip, char[16], 48);
FIELD(fwctl_info_nvgsp, firmware, char[32], 64);
FIELD(fwctl_info_nvgsp, name, char[64], 96);

HOLDS(sizeof(struct nvgsp_dump_header) == 16);
FIELD(nvgsp_dump_header, magic, char[8], 0);
FIELD(nvgsp_dump_header, version, __u32, 8);
FIELD(nvgsp_dump_header, num_sections, __u32, 12);

HOLDS(sizeof(struct nvgsp_dump_section) == 24);
FIELD(nvgsp_dump_section, name, char[16], 0);
FIELD(nvgsp_dump_section, size, __u32, 16);
FIELD(nvgsp_dump_section, reserved, __u32, 20);
