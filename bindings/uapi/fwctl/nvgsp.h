/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * User-space interface of nvgsp. The ioctls themselves are in <fwctl/fwctl.h>.
 */
#ifndef _UAPI_FWCTL_NVGSP_H
#define _UAPI_FWCTL_NVGSP_H

#include <linux/types.h>

/* A private value, because upstream Linux has not assigned a device type. */
#define FWCTL_DEVICE_TYPE_NVGSP 0x10de

/**
 * struct fwctl_rpc_nvgsp - input and output of FWCTL_RPC
 * @control: NVIDIA's id for the resource manager (RM) control to send.
 * @status: Must be 0 on input. On output, the firmware's NV_STATUS result.
 * @params: The control's parameter structure, of exactly its size. If @status
 *          comes back nonzero, the parameters are returned unchanged.
 */
struct fwctl_rpc_nvgsp {
	__u32 control;
	__u32 status;
	__u8 params[];
};

/* The control changes nothing when it is sent at its minimum scope. */
#define NVGSP_CONTROL_READ_ONLY 0x1
/* Some values of the control's parameters are refused, or need a higher scope. */
#define NVGSP_CONTROL_CONDITIONAL 0x2

/**
 * struct fwctl_info_nvgsp_control - a control that FWCTL_RPC accepts
 * @id: NVIDIA's id for the control.
 * @size: Exact size of the control's parameters, in bytes.
 * @scope: The lowest &enum fwctl_rpc_scope at which the control may be sent.
 * @flags: NVGSP_CONTROL_* bits.
 */
struct fwctl_info_nvgsp_control {
	__u32 id;
	__u32 size;
	__u32 scope;
	__u32 flags;
};

/**
 * struct fwctl_info_nvgsp - device data of FWCTL_INFO
 * @controls_offset: Offset of the table of controls from this structure's start.
 * @control_size: Size of each entry in the table, in bytes.
 * @num_controls: Number of entries in the table.
 * @max_scope: The highest scope that the administrator allows.
 * @chip_id: Architecture and implementation, such as 0x172.
 * @chip_revision: Major and minor revision, such as 0xa1.
 * @vram_size: Size of VRAM in bytes.
 * @uuid: The GPU's UUID, or all zero if the firmware reports none.
 * @chip: The chip's name, such as "GA102".
 * @firmware: Version of the firmware image that the driver loaded.
 * @name: The board's name, as the firmware reports it.
 *
 * Strings are NUL-terminated printable ASCII. This structure and the table's
 * entries may both grow at the end, so use @controls_offset and @control_size
 * to find the entries.
 */
struct fwctl_info_nvgsp {
	__u32 controls_offset;
	__u32 control_size;
	__u32 num_controls;
	__u32 max_scope;
	__u32 chip_id;
	__u32 chip_revision;
	__aligned_u64 vram_size;
	__u8 uuid[16];
	char chip[16];
	char firmware[32];
	char name[64];
};

/* The &nvgsp_xid.xid of the record that counts all Xids without their own. */
#define NVGSP_XID_OTHER 0xffffffff

/**
 * struct nvgsp_xid - the record of one Xid number in the sysfs file "xids"
 * @xid: The Xid number, which is NVIDIA's code for a kind of GPU error.
 * @reserved: 0.
 * @count: How often this Xid has occurred since the probe.
 * @count_since_boot: How often it has occurred since the firmware last booted.
 * @first_ns: Time of the first occurrence, in nanoseconds since 1970.
 * @last_ns: Time of the latest occurrence, in nanoseconds since 1970.
 * @text: Message of the latest occurrence, as NUL-terminated printable ASCII.
 *        For Xids 144 to 150, a nonfatal report does not replace the message of
 *        a fatal report.
 *
 * The file has one record for each Xid number, in order of first occurrence.
 * The file "xids_since_reset" has the same format, but its @count and @first_ns
 * cover the time since the GPU's last reset instead of since the probe.
 */
struct nvgsp_xid {
	__u32 xid;
	__u32 reserved;
	__aligned_u64 count;
	__aligned_u64 count_since_boot;
	__aligned_u64 first_ns;
	__aligned_u64 last_ns;
	char text[216];
};

#define NVGSP_DUMP_MAGIC "NVGSPDMP"
#define NVGSP_DUMP_VERSION 1

/**
 * struct nvgsp_dump_header - start of a device coredump
 * @magic: NVGSP_DUMP_MAGIC, without a terminating NUL.
 * @version: NVGSP_DUMP_VERSION, little-endian.
 * @num_sections: How many sections follow, little-endian.
 */
struct nvgsp_dump_header {
	char magic[8];
	__u32 version;
	__u32 num_sections;
};

/**
 * struct nvgsp_dump_section - start of one section of a device coredump
 * @name: The section's name, padded with NULs. Readers skip unknown sections.
 * @size: Bytes of data that follow, little-endian. Zeros then pad the data to
 *        a multiple of 8.
 * @reserved: 0.
 *
 * A dump has these sections:
 *
 * - "state" is text with one "key: value" pair on each line.
 * - "rpcs" is text with one line of "key=value" pairs for each recent message
 *   to or from the firmware, oldest first.
 * - "crashes" is text with one line of "key=value" pairs for each crash report.
 * - "crashcat" holds the same crash reports in the firmware's binary format.
 * - "xids" is an array of &struct nvgsp_xid, little-endian.
 * - Each section whose name starts with "log" is a copy of a firmware log.
 * - "nocat" is text with one line of "key=value" pairs for each of the first
 *   and the latest entries in the firmware's error journal. The value of the
 *   key "text" extends to the end of the line.
 */
struct nvgsp_dump_section {
	char name[16];
	__u32 size;
	__u32 reserved;
};

#endif /* _UAPI_FWCTL_NVGSP_H */
