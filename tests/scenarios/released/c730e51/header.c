// SPDX-License-Identifier: GPL-2.0
/* What this release added to the header. */

#include "../5469f57/header.c"

HOLDS(NVGSP_XID_OTHER == 0xffffffff);

HOLDS(sizeof(struct nvgsp_xid) == 256);
FIELD(nvgsp_xid, xid, __u32, 0);
FIELD(nvgsp_xid, reserved, __u32, 4);
FIELD(nvgsp_xid, count, __u64, 8);
FIELD(nvgsp_xid, count_since_boot, __u64, 16);
FIELD(nvgsp_xid, first_ns, __u64, 24);
FIELD(nvgsp_xid, last_ns, __u64, 32);
FIELD(nvgsp_xid, text, char[216], 40);
