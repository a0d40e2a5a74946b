/* SPDX-License-Identifier: GPL-2.0 */
/* Messages to and from the FSP: two MCTP header words, then a payload. */
#ifndef NVGSP_R570_144_FSP_H
#define NVGSP_R570_144_FSP_H

#include <linux/types.h>

/* The first header word. A message that fits in one packet sets both bits. */
#define FSP_MCTP_START_SHIFT			31		/* NV: MCTP_HEADER_SOM:lo */
#define FSP_MCTP_END_SHIFT			30		/* NV: MCTP_HEADER_EOM:lo */

/* The second header word. */
#define FSP_MCTP_TYPE_VENDOR_PCI		0x7e		/* NV: MCTP_MSG_HEADER_TYPE_VENDOR_PCI */
#define FSP_MCTP_VENDOR_NVIDIA			0x10de		/* NV: MCTP_MSG_HEADER_VENDOR_ID_NV */
#define FSP_MCTP_VENDOR_SHIFT			8		/* NV: MCTP_MSG_HEADER_VENDOR_ID:lo */
#define FSP_MESSAGE_SHIFT			24		/* NV: MCTP_MSG_HEADER_NVDM_TYPE:lo */
#define FSP_MESSAGE_COT				0x14		/* NV: NVDM_TYPE_COT */
#define FSP_MESSAGE_RESPONSE			0x15		/* NV: NVDM_TYPE_FSP_RESPONSE */

/* The chain-of-trust message. @frts_vram_offset counts back from the end of VRAM. */
struct fsp_cot {				/* NV: NVDM_PAYLOAD_COT */
	__u16 version;				/* NV: version */
	__u16 size;				/* NV: size */
	__u64 fmc_address;			/* NV: gspFmcSysmemOffset */
	__u64 frts_sysmem_address;		/* NV: frtsSysmemOffset */
	__u32 frts_sysmem_size;			/* NV: frtsSysmemSize */
	__u64 frts_vram_offset;			/* NV: frtsVidmemOffset */
	__u32 frts_vram_size;			/* NV: frtsVidmemSize */
	__u8 hash[48];				/* NV: hash384 */
	__u8 public_key[384];			/* NV: publicKey */
	__u8 signature[384];			/* NV: signature */
	__u64 fmc_params_address;		/* NV: gspBootArgsSysmemOffset */
} __attribute__((packed));

#define FSP_SUCCESS				0		/* NV: FSP_OK */

struct fsp_response {				/* NV: NVDM_PAYLOAD_COMMAND_RESPONSE */
	__u32 task;				/* NV: taskId */
	__u32 message;				/* NV: commandNvdmType */
	__u32 error;				/* NV: errorCode */
};

#endif /* NVGSP_R570_144_FSP_H */
