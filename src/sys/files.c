// SPDX-License-Identifier: GPL-2.0
/*
 * A directory of sysfs or debugfs files whose contents come from Rust.
 */

#include <linux/debugfs.h>
#include <linux/device.h>
#include <linux/module.h>
#include <linux/slab.h>

#include "helpers.h"

struct nvgsp_file {
	struct device_attribute attr;
	/* Used in sysfs instead of @attr if the file has a nonzero @size. */
	struct bin_attribute bin;
	struct nvgsp_dir *dir;
	/* The maximum size of the contents, or 0 for one page of text. */
	size_t size;
};

struct nvgsp_dir {
	const void *data;
	nvgsp_show_t show;
	nvgsp_store_t store;
	/* Set once the files are in sysfs. */
	struct device *dev;
	struct attribute_group group;
	/* Set once the files are in debugfs. */
	struct dentry *dentry;
	size_t count;
	struct nvgsp_file files[];
};

/* A copy of a file's contents. A debugfs file takes one copy each time that it is opened. */
struct nvgsp_snapshot {
	size_t len;
	u8 bytes[];
};

static DEFINE_MUTEX(debugfs_root_lock);
static struct dentry *debugfs_root;
static unsigned int debugfs_root_users;

static ssize_t file_show(struct nvgsp_file *file, u8 *buf, size_t size)
{
	return file->dir->show(file->dir->data, file - file->dir->files, buf, size);
}

static ssize_t attr_show(struct device *dev, struct device_attribute *attr, char *buf)
{
	return file_show(container_of(attr, struct nvgsp_file, attr), buf, PAGE_SIZE - 1);
}

static ssize_t attr_store(struct device *dev, struct device_attribute *attr, const char *buf,
			  size_t len)
{
	struct nvgsp_file *file = container_of(attr, struct nvgsp_file, attr);

	return file->dir->store(file->dir->data, file - file->dir->files, buf, len) ?: len;
}

static struct nvgsp_snapshot *take_snapshot(struct nvgsp_file *file)
{
	size_t size = file->size ?: PAGE_SIZE;
	struct nvgsp_snapshot *snapshot __free(kvfree) =
		kvzalloc(struct_size(snapshot, bytes, size), GFP_KERNEL);
	ssize_t len;

	if (!snapshot)
		return ERR_PTR(-ENOMEM);
	len = file_show(file, snapshot->bytes, size);
	if (len < 0)
		return ERR_PTR(len);
	snapshot->len = len;
	return_ptr(snapshot);
}

static ssize_t bin_read(struct file *filp, struct kobject *kobj, const struct bin_attribute *attr,
			char *buf, loff_t pos, size_t len)
{
	struct nvgsp_snapshot *snapshot __free(kvfree) =
		take_snapshot(container_of(attr, struct nvgsp_file, bin));

	if (IS_ERR(snapshot))
		return PTR_ERR(snapshot);
	return memory_read_from_buffer(buf, len, &pos, snapshot->bytes, snapshot->len);
}

static int snapshot_open(struct inode *inode, struct file *filp)
{
	filp->private_data = take_snapshot(inode->i_private);
	return PTR_ERR_OR_ZERO(filp->private_data);
}

static ssize_t snapshot_read(struct file *filp, char __user *buf, size_t len, loff_t *pos)
{
	struct nvgsp_snapshot *snapshot = filp->private_data;

	return simple_read_from_buffer(buf, len, pos, snapshot->bytes, snapshot->len);
}

static int snapshot_release(struct inode *inode, struct file *filp)
{
	kvfree(filp->private_data);
	return 0;
}

static const struct file_operations snapshot_fops = {
	.owner = THIS_MODULE,
	.open = snapshot_open,
	.read = snapshot_read,
	.llseek = default_llseek,
	.release = snapshot_release,
};

struct nvgsp_dir *nvgsp_dir_alloc(const void *data, nvgsp_show_t show, nvgsp_store_t store,
				  size_t count)
{
	struct nvgsp_dir *dir = kzalloc(struct_size(dir, files, count), GFP_KERNEL);

	if (dir) {
		dir->data = data;
		dir->show = show;
		dir->store = store;
		dir->count = count;
	}
	return dir;
}

void nvgsp_dir_describe_file(struct nvgsp_dir *dir, size_t index, const char *name, u16 mode,
			     size_t size)
{
	struct nvgsp_file *file = &dir->files[index];

	file->dir = dir;
	file->size = size;
	sysfs_attr_init(&file->attr.attr);
	file->attr.attr.name = name;
	file->attr.attr.mode = mode;
	file->attr.show = attr_show;
	file->attr.store = attr_store;
	file->bin.attr = file->attr.attr;
	file->bin.read = bin_read;
}

int nvgsp_dir_add_sysfs(struct nvgsp_dir *dir, struct device *dev)
{
	const struct bin_attribute **bins = kcalloc(dir->count + 1, sizeof(*bins), GFP_KERNEL);
	struct attribute **attrs = kcalloc(dir->count + 1, sizeof(*attrs), GFP_KERNEL);
	int err;

	dir->group.name = KBUILD_MODNAME;
	dir->group.attrs = attrs;
	dir->group.bin_attrs = bins;
	if (!attrs || !bins)
		return -ENOMEM;
	for (size_t i = 0; i < dir->count; i++) {
		if (dir->files[i].size)
			*bins++ = &dir->files[i].bin;
		else
			*attrs++ = &dir->files[i].attr.attr;
	}

	err = device_add_group(dev, &dir->group);
	if (!err)
		dir->dev = get_device(dev);
	return err;
}

void nvgsp_dir_add_debugfs(struct nvgsp_dir *dir, struct device *dev)
{
	guard(mutex)(&debugfs_root_lock);

	if (!debugfs_root_users++)
		debugfs_root = debugfs_create_dir(KBUILD_MODNAME, NULL);
	dir->dentry = debugfs_create_dir(dev_name(dev), debugfs_root);
	for (size_t i = 0; i < dir->count; i++)
		debugfs_create_file(dir->files[i].attr.attr.name, 0400, dir->dentry,
				    &dir->files[i], &snapshot_fops);
}

void nvgsp_dir_free(struct nvgsp_dir *dir)
{
	if (dir->dev) {
		device_remove_group(dir->dev, &dir->group);
		put_device(dir->dev);
	}
	if (dir->dentry) {
		guard(mutex)(&debugfs_root_lock);

		debugfs_remove(dir->dentry);
		if (!--debugfs_root_users)
			debugfs_remove(debugfs_root);
	}
	kfree(dir->group.bin_attrs);
	kfree(dir->group.attrs);
	kfree(dir);
}
