// SPDX-License-Identifier: GPL-2.0
/*
 * The hwmon device. It is written in C because the kernel's Rust bindings lack
 * the hwmon structures.
 */

#include <linux/device.h>
#include <linux/hwmon.h>
#include <linux/slab.h>

#include "helpers.h"

/* These values must match enum Sensor in hwmon.rs. */
enum { GPU_TEMPERATURE, MEMORY_TEMPERATURE, POWER, AVERAGE_POWER, POWER_LIMIT };

struct nvgsp_hwmon {
	struct device *dev;
	const void *data;
	nvgsp_sensor_t read;
};

static int read_value(struct device *dev, enum hwmon_sensor_types type, u32 attr, int channel,
		      long *value)
{
	struct nvgsp_hwmon *hwmon = dev_get_drvdata(dev);
	unsigned int sensor = POWER;
	int err;

	if (type == hwmon_temp)
		sensor = channel ? MEMORY_TEMPERATURE : GPU_TEMPERATURE;
	else if (attr == hwmon_power_average)
		sensor = AVERAGE_POWER;
	else if (attr == hwmon_power_cap)
		sensor = POWER_LIMIT;

	/*
	 * A read may wait for the first sample. Drop the hwmon core's mutex
	 * meanwhile, so that other readers do not block on it unkillably. The
	 * driver does not rely on that mutex.
	 */
	hwmon_unlock(dev);
	err = hwmon->read(hwmon->data, sensor, value);
	hwmon_lock(dev);
	return err;
}

static int read_label(struct device *dev, enum hwmon_sensor_types type, u32 attr, int channel,
		      const char **label)
{
	*label = channel ? "memory" : "gpu";
	return 0;
}

static const struct hwmon_ops ops = {
	.visible = 0444,
	.read = read_value,
	.read_string = read_label,
};

static const struct hwmon_channel_info *const channels[] = {
	HWMON_CHANNEL_INFO(temp, HWMON_T_INPUT | HWMON_T_LABEL, HWMON_T_INPUT | HWMON_T_LABEL),
	HWMON_CHANNEL_INFO(power, HWMON_P_INPUT | HWMON_P_AVERAGE | HWMON_P_CAP),
	NULL
};

static const struct hwmon_chip_info chip = {
	.ops = &ops,
	.info = channels,
};

/* Returns NULL in a kernel without hwmon. */
struct nvgsp_hwmon *nvgsp_hwmon_register(struct device *dev, const void *data, nvgsp_sensor_t read)
{
	struct nvgsp_hwmon *hwmon __free(kfree) = NULL;

	if (!IS_REACHABLE(CONFIG_HWMON))
		return NULL;

	hwmon = kzalloc(sizeof(*hwmon), GFP_KERNEL);
	if (!hwmon)
		return ERR_PTR(-ENOMEM);
	hwmon->data = data;
	hwmon->read = read;
	hwmon->dev = hwmon_device_register_with_info(dev, KBUILD_MODNAME, hwmon, &chip, NULL);
	if (IS_ERR(hwmon->dev))
		return ERR_CAST(hwmon->dev);
	return_ptr(hwmon);
}

void nvgsp_hwmon_unregister(struct nvgsp_hwmon *hwmon)
{
	if (IS_REACHABLE(CONFIG_HWMON) && hwmon)
		hwmon_device_unregister(hwmon->dev);
	kfree(hwmon);
}
