/* SPDX-License-Identifier: GPL-2.0 */
/* The two rings in shared memory, and the framing of a message. */
#ifndef NVGSP_R570_144_QUEUE_H
#define NVGSP_R570_144_QUEUE_H

#include <linux/types.h>

#define GSP_QUEUE_VERSION			0		/* NV: MSGQ_VERSION */
#define GSP_QUEUE_SWAP_READ_POINTERS		0x1		/* NV: MSGQ_FLAGS_SWAP_RX */
#define GSP_QUEUE_HEADER_SIZE			0x1000		/* NV: GSP_MSG_QUEUE_HEADER_SIZE */
#define GSP_QUEUE_SLOT_SIZE			0x1000		/* NV: GSP_MSG_QUEUE_ELEMENT_SIZE_MIN */
#define GSP_QUEUE_SIZE				0x40000		/* ours: the size that all drivers pick */

/* The header that a ring's producer writes. The ring pointers are slot indices. */
struct gsp_queue_tx_header {			/* NV: msgqTxHeader */
	__u32 version;				/* NV: version */
	__u32 size;				/* NV: size */
	__u32 slot_size;			/* NV: msgSize */
	__u32 slot_count;			/* NV: msgCount */
	__u32 write_pointer;			/* NV: writePtr */
	__u32 flags;				/* NV: flags */
	__u32 rx_header_offset;			/* NV: rxHdrOff */
	__u32 slots_offset;			/* NV: entryOff */
};

struct gsp_queue_rx_header {			/* NV: msgqRxHeader */
	__u32 read_pointer;			/* NV: readPtr */
};

#define GSP_ELEMENT_HEADER_SIZE			48		/* NV: GSP_MSG_QUEUE_ELEMENT_HDR_SIZE */
#define GSP_ELEMENT_MAX_SIZE			0x10000		/* NV: GSP_MSG_QUEUE_ELEMENT_SIZE_MAX */
#define GSP_RPC_MAX_LENGTH			0xffd0		/* NV: GSP_MSG_QUEUE_RPC_SIZE_MAX */
#define GSP_RPC_SIGNATURE			0x43505256	/* NV: NV_VGPU_MSG_SIGNATURE_VALID */
#define GSP_RPC_VERSION_MAJOR			3		/* NV: NV_VGPU_MSG_HEADER_VERSION_MAJOR_TOT */
#define GSP_RPC_VERSION_MAJOR_SHIFT		24		/* NV: NV_VGPU_MSG_HEADER_VERSION_MAJOR:lo */
#define GSP_RPC_VERSION				0x03000000	/* ours: the major version, shifted */

/* @length counts this header and the payload. */
struct gsp_rpc_header {				/* NV: rpc_message_header_v03_00 */
	__u32 version;				/* NV: header_version */
	__u32 signature;			/* NV: signature */
	__u32 length;				/* NV: length */
	__u32 function;				/* NV: function */
	__u32 result;				/* NV: rpc_result */
	__u32 private_result;			/* NV: rpc_result_private */
	__u32 sequence;				/* NV: sequence */
	__u32 spare;				/* NV: u */
};

/*
 * The header that precedes every payload. The opaque bytes are only used for
 * encryption, and are 0.
 */
struct gsp_element {				/* NV: GSP_MSG_QUEUE_ELEMENT */
	__u8 opaque0[32];
	__u32 checksum;				/* NV: checkSum */
	__u32 sequence;				/* NV: seqNum */
	__u32 slot_count;			/* NV: elemCount */
	__u8 pad0[4];
	struct gsp_rpc_header rpc;		/* NV: rpc */
};

#define GSP_RESULT_OK				0		/* NV: NV_VGPU_MSG_RESULT_SUCCESS */
#define GSP_RESULT_PENDING			0xffffffff	/* NV: NV_VGPU_MSG_RESULT_RPC_PENDING */
#define GSP_RESULT_UNKNOWN_FUNCTION		0xff100001	/* NV: NV_VGPU_MSG_RESULT_RPC_UNKNOWN_FUNCTION */
#define GSP_RESULT_TRANSPORT_BASE		0xff000000	/* ours: results below it are an NV_STATUS */

#endif /* NVGSP_R570_144_QUEUE_H */
