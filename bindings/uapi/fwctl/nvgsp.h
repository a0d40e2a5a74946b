/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * User-space interface of nvgsp. The ioctls themselves are in <fwctl/fwctl.h>.
 */
#ifndef _UAPI_FWCTL_NVGSP_H
#define _UAPI_FWCTL_NVGSP_H

#include <linux/types.h>

/* Private: upstream has not assigned a device type. */
#define FWCTL_DEVICE_TYPE_NVGSP 0x10de

/**
 * struct fwctl_rpc_nvgsp - input and output of FWCTL_RPC
 * @control: The raw RM control id.
 * @status: In: 0. Out: the firmware's NV_STATUS.
 * @params: Exactly that control's parameter structure. Unless @status comes
 *          back as 0, the output holds the parameters as they were sent.
 */
struct fwctl_rpc_nvgsp {
	__u32 control;
	__u32 status;
	__u8 params[];
};

/* The control changes nothing when it is sent at its least scope. */
#define NVGSP_CONTROL_READ_ONLY 0x1
/* Some values of its fields are refused, or need a higher scope. */
#define NVGSP_CONTROL_CONDITIONAL 0x2

/**
 * struct fwctl_info_nvgsp_control - a control that FWCTL_RPC accepts
 * @id: The raw RM control id.
 * @size: Exact size of its parameters.
 * @scope: The least &enum fwctl_rpc_scope that may send it.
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
 * @controls_offset: Where the table of controls starts, from this structure.
 * @control_size: Distance between the table's entries.
 * @num_controls: Number of entries.
 * @max_scope: The highest scope that the administrator allows.
 * @chip_id: Architecture and implementation, such as 0x172.
 * @chip_revision: Major and minor revision, such as 0xa1.
 * @vram_size: In bytes.
 * @uuid: All zero if the firmware reports none.
 * @chip: Such as "GA102".
 * @firmware: Version of the firmware image that the driver loaded.
 * @name: The board's name, as the firmware reports it.
 *
 * Strings are NUL-terminated printable ASCII. This structure and the table's
 * entries may both grow at the end, so walk the table by @controls_offset and
 * @control_size.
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

/* In &nvgsp_xid.xid: the numbers for which there was no record left. */
#define NVGSP_XID_OTHER 0xffffffff

/**
 * struct nvgsp_xid - the Xids of one number, in the sysfs file "xids"
 * @xid: The number.
 * @reserved: 0.
 * @count: How many there have been since the probe.
 * @count_since_boot: How many since the firmware last booted.
 * @first_ns: When the first came, in nanoseconds since 1970.
 * @last_ns: When the last came.
 * @text: That of the last: printable ASCII, NUL-terminated. A nonfatal report
 *        of Xids 144 to 150 does not replace the text of a fatal one.
 *
 * The file has one for each number, in order of first appearance. So has
 * "xids_since_reset", in which @count and @first_ns go back to the GPU's last
 * reset rather than to the probe.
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
 * @magic: NVGSP_DUMP_MAGIC, unterminated.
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
 * @name: NUL-padded. Readers skip names that they do not know.
 * @size: Bytes of data that follow, little-endian. Zeros then pad the data to
 *        a multiple of 8.
 * @reserved: 0.
 *
 * "state" is text, one "key: value" a line. "rpcs" is text, one message a line
 * as "key=value" words, oldest first. "crashes" is text of the same kind, one
 * crash report a line, and "crashcat" is those reports as the firmware wrote
 * them. "xids" is an array of &struct nvgsp_xid, little-endian. The sections
 * whose names start with "log" are the firmware's log buffers as they were.
 * "nocat" is the first and the latest entries of the firmware's journal of
 * errors, as "key=value" words; the value of "text" runs to the line's end.
 */
struct nvgsp_dump_section {
	char name[16];
	__u32 size;
	__u32 reserved;
};

#endif /* _UAPI_FWCTL_NVGSP_H */
