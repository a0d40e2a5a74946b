// SPDX-License-Identifier: GPL-2.0
/* Wrappers for kernel macros and inline functions, which Rust cannot call directly. */

#include <linux/aperture.h>
#include <linux/devcoredump.h>
#include <linux/freezer.h>
#include <linux/pci.h>
#include <linux/pm_runtime.h>
#include <linux/sched/signal.h>
#include <linux/vgaarb.h>
#include <linux/wait.h>
#include <linux/workqueue.h>

#include "helpers.h"

bool nvgsp_fatal_signal_pending(void)
{
	return fatal_signal_pending(current);
}

bool nvgsp_current_is_freezing(void)
{
	return freezing(current);
}

void nvgsp_set_current_state(unsigned int state)
{
	set_current_state(state);
}

void nvgsp_wait_entry_init(struct wait_queue_entry *entry)
{
	init_waitqueue_entry(entry, current);
}

bool nvgsp_wait_entry_is_first(struct wait_queue_head *head, struct wait_queue_entry *entry)
{
	guard(spinlock_irqsave)(&head->lock);

	return list_is_first(&entry->entry, &head->head);
}

void nvgsp_lock_map_init(struct lockdep_map *map, const char *name, struct lock_class_key *key)
{
	lockdep_init_map_wait(map, name, key, 0, LD_WAIT_SLEEP);
}

void nvgsp_lock_map_acquire(struct lockdep_map *map)
{
	lock_map_acquire(map);
}

void nvgsp_lock_map_release(struct lockdep_map *map)
{
	lock_map_release(map);
}

struct workqueue_struct *nvgsp_alloc_workqueue(const char *name)
{
	return alloc_workqueue(KBUILD_MODNAME "/%s", WQ_UNBOUND | WQ_FREEZABLE, 0, name);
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

/*
 * pci_call_probe() may run the probe in a worker, while the task that holds the
 * device lock waits for that worker. Tell lockdep that the worker holds the
 * lock, or the lock assertion in a PCI reset would fail.
 */
bool nvgsp_device_borrow_lock(struct device *dev)
{
#ifdef CONFIG_LOCKDEP
	if (lockdep_is_held(&dev->mutex) == LOCK_STATE_NOT_HELD) {
		lock_map_acquire_try(&dev->mutex.dep_map);
		return true;
	}
#endif
	return false;
}

void nvgsp_device_return_lock(struct device *dev)
{
	lock_map_release(&dev->mutex.dep_map);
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

void nvgsp_pm_enable(struct device *dev, int delay_ms)
{
	pm_runtime_set_autosuspend_delay(dev, delay_ms);
	pm_runtime_use_autosuspend(dev);
	pm_runtime_mark_last_busy(dev);
	pm_runtime_put_noidle(dev);
}

void nvgsp_pm_disable(struct device *dev)
{
	pm_runtime_get_noresume(dev);
	pm_runtime_dont_use_autosuspend(dev);
}

int nvgsp_pm_resume_and_get(struct device *dev)
{
	return pm_runtime_resume_and_get(dev);
}

void nvgsp_pm_get_noresume(struct device *dev)
{
	pm_runtime_get_noresume(dev);
}

void nvgsp_pm_put(struct device *dev)
{
	pm_runtime_put_autosuspend(dev);
}

bool nvgsp_pci_is_frozen(struct pci_dev *pdev)
{
	return READ_ONCE(pdev->error_state) == pci_channel_io_frozen;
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
