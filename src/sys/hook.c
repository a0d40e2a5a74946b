// SPDX-License-Identifier: GPL-2.0
/*
 * The hook at which a BPF program can deny a request. It is written in C
 * because BPF programs attach by BTF, and the kernel's build generates no BTF
 * for Rust.
 */

#include <linux/bpf.h>
#include <linux/btf.h>
#include <linux/btf_ids.h>
#include <linux/device.h>
#include <linux/module.h>

#include "helpers.h"

/**
 * struct nvgsp_request - a request that has passed the driver's own checks
 * @dev: The GPU's PCI device.
 * @params: The kernel's copy of the parameters, which is what will be sent.
 * @size: Their size in bytes.
 * @control: The RM control id.
 * @scope: The &enum fwctl_rpc_scope that the caller gave.
 */
struct nvgsp_request {
	struct device *dev;
	const void *params;
	u32 size;
	u32 control;
	u32 scope;
};

__bpf_hook_start();

/*
 * An fmod_ret program on this function denies the request by returning anything
 * but 0. It is weak so that the compiler cannot assume the result.
 */
__weak noinline int nvgsp_check_request(const struct nvgsp_request *request)
{
	return 0;
}

__bpf_hook_end();

BTF_SET8_START(nvgsp_hook_ids)
BTF_ID_FLAGS(func, nvgsp_check_request)
BTF_SET8_END(nvgsp_hook_ids)

static const struct btf_kfunc_id_set nvgsp_hook_set __maybe_unused = {
	.owner = THIS_MODULE,
	.set = &nvgsp_hook_ids,
};

int nvgsp_hook_register(void)
{
#if defined(CONFIG_BPF_SYSCALL) && defined(CONFIG_DEBUG_INFO_BTF)
	/* If the module was built without BTF, this warns and succeeds. */
	return register_btf_fmodret_id_set(&nvgsp_hook_set);
#else
	return 0;
#endif
}

bool nvgsp_hook_allows(struct device *dev, u32 control, u32 scope, const void *params, u32 size)
{
	const struct nvgsp_request request = {
		.dev = dev,
		.params = params,
		.size = size,
		.control = control,
		.scope = scope,
	};

	return !nvgsp_check_request(&request);
}
