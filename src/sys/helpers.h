/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The C functions that the Rust code calls. bindgen reads this header with only
 * the kernel's uAPI types available.
 */
#ifndef NVGSP_HELPERS_H
#define NVGSP_HELPERS_H

#include <linux/types.h>

struct device;
struct lock_class_key;
struct lockdep_map;
struct pci_dev;
struct wait_queue_entry;
struct wait_queue_head;
struct workqueue_struct;
struct nvgsp_dir;
struct nvgsp_hwmon;

/* helpers.c */
bool nvgsp_fatal_signal_pending(void);
bool nvgsp_current_is_freezing(void);
void nvgsp_set_current_state(unsigned int state);
void nvgsp_wait_entry_init(struct wait_queue_entry *entry);
bool nvgsp_wait_entry_is_first(struct wait_queue_head *head, struct wait_queue_entry *entry);
void nvgsp_lock_map_init(struct lockdep_map *map, const char *name, struct lock_class_key *key);
void nvgsp_lock_map_acquire(struct lockdep_map *map);
void nvgsp_lock_map_release(struct lockdep_map *map);
struct workqueue_struct *nvgsp_alloc_workqueue(const char *name);
unsigned long nvgsp_user_address_limit(void);
bool nvgsp_device_trylock(struct device *dev);
void nvgsp_device_unlock(struct device *dev);
bool nvgsp_device_borrow_lock(struct device *dev);
void nvgsp_device_return_lock(struct device *dev);
bool nvgsp_device_has_override(struct device *dev);
bool nvgsp_device_is_primary(struct device *dev);
void nvgsp_coredump(struct device *dev, void *data, size_t len);
void nvgsp_pm_enable(struct device *dev, int delay_ms);
void nvgsp_pm_disable(struct device *dev);
int nvgsp_pm_resume_and_get(struct device *dev);
void nvgsp_pm_get_noresume(struct device *dev);
void nvgsp_pm_put(struct device *dev);
bool nvgsp_pci_is_vf(struct pci_dev *pdev);
bool nvgsp_pci_is_frozen(struct pci_dev *pdev);
int nvgsp_pci_num_vf(struct pci_dev *pdev);
int nvgsp_pci_evict_framebuffer(struct pci_dev *pdev);
int nvgsp_pci_domain(struct pci_dev *pdev);

/* files.c */
typedef long (*nvgsp_show_t)(const void *data, size_t file, __u8 *buf, size_t size);
typedef int (*nvgsp_store_t)(const void *data, size_t file, const __u8 *buf, size_t len);

struct nvgsp_dir *nvgsp_dir_alloc(const void *data, nvgsp_show_t show, nvgsp_store_t store,
				  size_t count);
void nvgsp_dir_describe_file(struct nvgsp_dir *dir, size_t file, const char *name, __u16 mode,
			     size_t size);
int nvgsp_dir_add_sysfs(struct nvgsp_dir *dir, struct device *dev);
void nvgsp_dir_add_debugfs(struct nvgsp_dir *dir, struct device *dev);
void nvgsp_dir_free(struct nvgsp_dir *dir);

/* hook.c */
int nvgsp_hook_register(void);
bool nvgsp_hook_allows(struct device *dev, __u32 control, __u32 scope, const void *params,
		       __u32 size);

/* hwmon.c */
typedef int (*nvgsp_sensor_t)(const void *data, unsigned int sensor, long *value);

struct nvgsp_hwmon *nvgsp_hwmon_register(struct device *dev, const void *data,
					 nvgsp_sensor_t read);
void nvgsp_hwmon_unregister(struct nvgsp_hwmon *hwmon);

/* params.c */
bool nvgsp_params_select(struct pci_dev *pdev);
__u32 nvgsp_params_max_scope(void);
__u32 nvgsp_params_rpc_timeout_ms(void);
bool nvgsp_params_auto_recover(void);

#endif /* NVGSP_HELPERS_H */
