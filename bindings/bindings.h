/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The input to bindgen: the uAPI header and the ABI of firmware 570.144.
 *
 * The firmware's structures have no implicit padding, union or bitfield, so any
 * bytes are a valid value. "padN" is padding, and "opaqueN" stands for fields
 * that the driver does not use. Every other declaration ends with one of these
 * comments, which the host tests use to compare the declaration with layouts
 * measured from NVIDIA's headers:
 *
 *   NV: name              NVIDIA's name for the structure, field or constant
 *   NV: outer/TYPE.inner  a field within the field "outer", which is a TYPE
 *   NV, unlisted: name    a constant or structure that the measurements lack
 *   ours: reason          a constant that NVIDIA does not name
 *
 * A 64-bit constant is a variable, because bindgen takes such a macro as signed.
 */

#include "uapi/fwctl/nvgsp.h"

#include "r570_144/boot.h"
#include "r570_144/control_ids.h"
#include "r570_144/control_lists.h"
#include "r570_144/control_params.h"
#include "r570_144/fsp.h"
#include "r570_144/info.h"
#include "r570_144/queue.h"
#include "r570_144/rm.h"
#include "r570_144/rpc.h"
#include "r570_144/telemetry.h"
#include "r570_144/vram.h"

/*
 * struct fwctl_rpc_nvgsp without its flexible array member, for which zerocopy
 * cannot derive its traits.
 */
struct nvgsp_rpc_header {
	__u32 control;
	__u32 status;
};

_Static_assert(sizeof(struct nvgsp_rpc_header) ==
	       __builtin_offsetof(struct fwctl_rpc_nvgsp, params), "uAPI header size");
_Static_assert(__builtin_offsetof(struct nvgsp_rpc_header, status) ==
	       __builtin_offsetof(struct fwctl_rpc_nvgsp, status), "uAPI header layout");
