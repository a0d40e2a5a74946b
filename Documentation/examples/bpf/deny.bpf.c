// SPDX-License-Identifier: GPL-2.0
/* Traces each request, hides the board's serial number, and keeps ECC on. */

#include <linux/errno.h>
#include <linux/types.h>
#include <bpf/bpf_helpers.h>
#include <bpf/bpf_tracing.h>

#define GPU_SET_ECC_CONFIGURATION	0x20800134
#define GPU_GET_OEM_BOARD_INFO		0x2080013f

/* The loader finds these fields by name in the running kernel. */
#pragma clang attribute push(__attribute__((preserve_access_index)), apply_to = record)
struct kobject {
	const char *name;
};

struct device {
	struct kobject kobj;
};

struct nvgsp_request {
	struct device *dev;
	const void *params;
	__u32 size;
	__u32 control;
	__u32 scope;
};
#pragma clang attribute pop

SEC("fmod_ret/nvgsp_check_request")
int BPF_PROG(deny, const struct nvgsp_request *request)
{
	__u32 enable;

	bpf_printk("%s: control %x, scope %u, %u bytes", request->dev->kobj.name,
		   request->control, request->scope, request->size);

	switch (request->control) {
	case GPU_GET_OEM_BOARD_INFO:
		return -EACCES;
	case GPU_SET_ECC_CONFIGURATION:
		if (bpf_probe_read_kernel(&enable, sizeof(enable), request->params) || !enable)
			return -EACCES;
		return 0;
	default:
		return 0;
	}
}

char LICENSE[] SEC("license") = "GPL";
