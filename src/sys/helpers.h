/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The C that src/sys/helpers.rs declares to Rust. Keep the two in step.
 */
#ifndef NVGSP_HELPERS_H
#define NVGSP_HELPERS_H

#include <linux/types.h>

struct device;
struct pci_dev;
struct task_struct;
struct nvgsp_dir;
struct nvgsp_hwmon;

/* helpers.c */
bool nvgsp_fatal_signal_pending(void);
struct task_struct *nvgsp_thread_run(int (*fn)(void *), void *data, const char *name);
void nvgsp_thread_stop(struct task_struct *task);
void nvgsp_set_freezable(void);
unsigned long nvgsp_user_address_limit(void);
bool nvgsp_device_trylock(struct device *dev);
void nvgsp_device_unlock(struct device *dev);
bool nvgsp_device_has_override(struct device *dev);
bool nvgsp_device_is_primary(struct device *dev);
void nvgsp_coredump(struct device *dev, void *data, size_t len);
bool nvgsp_pci_is_vf(struct pci_dev *pdev);
int nvgsp_pci_num_vf(struct pci_dev *pdev);
int nvgsp_pci_evict_framebuffer(struct pci_dev *pdev);
int nvgsp_pci_domain(struct pci_dev *pdev);

/* files.c */
typedef ssize_t (*nvgsp_show_t)(const void *data, size_t file, u8 *buf, size_t size);
typedef int (*nvgsp_store_t)(const void *data, size_t file, const u8 *buf, size_t len);

struct nvgsp_dir *nvgsp_dir_alloc(const void *data, nvgsp_show_t show, nvgsp_store_t store,
				  size_t count);
void nvgsp_dir_name_file(struct nvgsp_dir *dir, size_t file, const char *name, bool write_only);
int nvgsp_dir_add_sysfs(struct nvgsp_dir *dir, struct device *dev);
void nvgsp_dir_add_debugfs(struct nvgsp_dir *dir, struct device *dev);
void nvgsp_dir_free(struct nvgsp_dir *dir);

/* hwmon.c */
typedef int (*nvgsp_sensor_t)(const void *data, unsigned int sensor, long *value);

struct nvgsp_hwmon *nvgsp_hwmon_register(struct device *dev, const void *data,
					 nvgsp_sensor_t read);
void nvgsp_hwmon_unregister(struct nvgsp_hwmon *hwmon);

#endif /* NVGSP_HELPERS_H */
