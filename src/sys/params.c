// SPDX-License-Identifier: GPL-2.0
/*
 * The module parameters. They are declared in C because Rust module parameters
 * cannot be strings, do not appear in sysfs, and cannot be given twice, as
 * happens when one file in modprobe.d overrides another.
 */

#include <linux/ctype.h>
#include <linux/module.h>
#include <linux/moduleparam.h>
#include <linux/pci.h>
#include <linux/string.h>
#include <linux/sysfs.h>

#include "helpers.h"

/* Rust's module! macro has no key for a version. */
MODULE_VERSION(NVGSP_VERSION);

static unsigned int max_scope = 3;
module_param(max_scope, uint, 0444);
MODULE_PARM_DESC(max_scope, "Highest fwctl scope that user space may use, 0 to 3 (default 3)");

static unsigned int rpc_timeout_ms = 10000;
module_param(rpc_timeout_ms, uint, 0444);
MODULE_PARM_DESC(rpc_timeout_ms,
		 "Time after which a silent firmware counts as hung, 1 to 60000 (default 10000)");

static bool auto_recover = true;
module_param(auto_recover, bool, 0444);
MODULE_PARM_DESC(auto_recover,
		 "Reset a GPU whose firmware has failed, and boot it again (default 1)");

static bool auto_bind = true;
module_param(auto_bind, bool, 0444);
MODULE_PARM_DESC(auto_bind,
		 "Take every free GPU, and not only those in gpus or with driver_override (default 1)");

/*
 * Searches the comma-separated PCI addresses from @list to @end for @pdev.
 * Returns 1 if it is listed, 0 if it is not listed or is NULL, and -EINVAL if
 * the list is malformed.
 */
static int find_address(const char *list, const char *end, struct pci_dev *pdev)
{
	while (list < end) {
		unsigned int domain, bus, slot, function;
		int len;

		if (sscanf(list, "%8x:%2x:%2x.%1x%n", &domain, &bus, &slot, &function, &len) != 4 ||
		    slot > 31 || function > 7 || (list + len != end && list[len] != ','))
			return -EINVAL;
		if (pdev && domain == pci_domain_nr(pdev->bus) &&
		    PCI_DEVID(bus, PCI_DEVFN(slot, function)) == pci_dev_id(pdev))
			return 1;
		list += len + (list[len] == ',');
	}
	return 0;
}

static char gpus[1024 + 1];

/* This must not allocate: in a built-in driver it runs before the allocator is ready. */
static int set_gpus(const char *value, const struct kernel_param *param)
{
	const char *list = skip_spaces(value);
	size_t len = strlen(list);

	while (len && isspace(list[len - 1]))
		len--;
	if (len >= sizeof(gpus)) {
		pr_err(KBUILD_MODNAME ": gpus is longer than %zu bytes\n", sizeof(gpus) - 1);
		return -ENOSPC;
	}
	if (find_address(list, list + len, NULL)) {
		pr_err(KBUILD_MODNAME ": gpus must be a list such as 0000:01:00.0,0000:02:00.0\n");
		return -EINVAL;
	}
	memcpy(gpus, list, len);
	gpus[len] = '\0';
	return 0;
}

static int get_gpus(char *buffer, const struct kernel_param *param)
{
	return sysfs_emit(buffer, "%s\n", gpus);
}

static const struct kernel_param_ops gpus_ops = {
	.set = set_gpus,
	.get = get_gpus,
};

module_param_cb(gpus, &gpus_ops, NULL, 0644);
MODULE_PARM_DESC(gpus, "PCI addresses of GPUs to take even with auto_bind=0, separated by commas");

bool nvgsp_params_select(struct pci_dev *pdev)
{
	bool listed;

	kernel_param_lock(THIS_MODULE);
	listed = find_address(gpus, gpus + strlen(gpus), pdev) == 1;
	kernel_param_unlock(THIS_MODULE);
	return auto_bind || listed;
}

u32 nvgsp_params_max_scope(void)
{
	return max_scope;
}

u32 nvgsp_params_rpc_timeout_ms(void)
{
	return rpc_timeout_ms;
}

bool nvgsp_params_auto_recover(void)
{
	return auto_recover;
}
