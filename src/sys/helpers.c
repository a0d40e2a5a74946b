// SPDX-License-Identifier: GPL-2.0
/*
 * Macros and inline functions, which Rust cannot call, as plain functions.
 */

#include <linux/aperture.h>
#include <linux/devcoredump.h>
#include <linux/freezer.h>
#include <linux/kthread.h>
#include <linux/pci.h>
#include <linux/sched/signal.h>
#include <linux/vgaarb.h>

#include "helpers.h"

bool nvgsp_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

struct task_struct *nvgsp_thread_run(int (*fn)(void *), void *data, const char *name)
{
	struct task_struct *task = kthread_create(fn, data, KBUILD_MODNAME "/%s", name);

	if (!IS_ERR(task)) {
		/* The thread may end before it is stopped. */
		get_task_struct(task);
		wake_up_process(task);
	}
	return task;
}

void nvgsp_thread_stop(struct task_struct *task)
{
	kthread_stop_put(task);
}

void nvgsp_set_freezable(void)
{
	set_freezable();
}

unsigned long nvgsp_user_address_limit(void)
{
	return TASK_SIZE_MAX;
}

bool nvgsp_device_trylock(struct device *dev)
{
	return device_trylock(dev);
}

void nvgsp_device_unlock(struct device *dev)
{
	device_unlock(dev);
}

bool nvgsp_device_has_override(struct device *dev)
{
	return device_has_driver_override(dev);
}

bool nvgsp_device_is_primary(struct device *dev)
{
	return to_pci_dev(dev) == vga_default_device();
}

void nvgsp_coredump(struct device *dev, void *data, size_t len)
{
	dev_coredumpv(dev, data, len, GFP_KERNEL);
}

bool nvgsp_pci_is_vf(struct pci_dev *pdev)
{
	return pdev->is_virtfn;
}

int nvgsp_pci_num_vf(struct pci_dev *pdev)
{
	return pci_num_vf(pdev);
}

int nvgsp_pci_evict_framebuffer(struct pci_dev *pdev)
{
	return aperture_remove_conflicting_pci_devices(pdev, KBUILD_MODNAME);
}

int nvgsp_pci_domain(struct pci_dev *pdev)
{
	return pci_domain_nr(pdev->bus);
}
