// SPDX-License-Identifier: GPL-2.0

use super::*;

#[test]
fn freeing_an_object_frees_its_children() {
    let mut host = Host::new("ga102");
    host.open(CLIENT + 1);
    assert_eq!(host.rm.report().live_handles, 6);
    assert_eq!(host.free(CLIENT, DEVICE), 0);
    assert_eq!(host.rm.report().live_handles, 4);
    assert_eq!(host.control(0x2080_2a08, &[0; 4]).0, 0x57);
    host.complained("no object 0x5d1d0000");

    assert_eq!(host.free(CLIENT + 1, CLIENT + 1), 0);
    assert_eq!(host.free(CLIENT + 1, CLIENT + 1), 0x23);
    host.complained("no client");

    host.rm.unload();
    let report = host.rm.report();
    assert_eq!((report.live_handles, report.leaked_handles), (0, 1));
}

#[test]
fn handles_follow_the_rules() {
    let mut host = Host::new("ga102");
    let internal = INTERNAL_CLIENT;
    for (header, size, status, text) in [
        ([CLIENT, 0, 0, 0], 120, 0x19, "exists already"),
        ([0xc1e0_0009, 0, 0, 0], 120, 0x33, "handle for a client"),
        ([9, 8, 9, 0], 120, 0x1f, "do not match"),
        ([9, 0, 0, 0], 108, 0x3a, "108 bytes"),
        ([9, 9, 1, 0x80], 56, 0x23, "no client"),
        ([internal, internal, 1, 0x80], 56, 0x23, "internal client"),
        ([CLIENT, CLIENT, DEVICE, 0x80], 56, 0x19, "exists already"),
        ([CLIENT, CLIENT, 0, 0x80], 56, 0x33, "handle for an object"),
        (
            [CLIENT, CLIENT, CLIENT, 0x80],
            56,
            0x33,
            "handle for an object",
        ),
        (
            [CLIENT, CLIENT, 0xcaf0_0001, 0x80],
            56,
            0x33,
            "handle for an object",
        ),
        ([CLIENT, CLIENT, 1, 0x2080], 4, 0x36, "cannot hold"),
    ] {
        let own_handle = if header[3] == 0 { header[0] } else { 0 };
        assert_eq!(host.alloc(header, &words(size, &[own_handle])), status);
        host.complained(text);
    }
    assert_eq!(host.alloc([CLIENT, DEVICE, 1, 0xde], &[0; 8]), 0x22);
    assert_eq!(host.free(internal, INTERNAL_SUBDEVICE), 0x23);
    host.complained("must not be freed");
    assert_eq!(host.rm.report().live_handles, 3);
}

#[test]
fn one_allocation_can_be_made_to_fail() {
    let mut host = Host::new("ga102");
    host.rm.fail_allocation_after(1);
    let statuses = [1, 2, 3].map(|space| host.alloc([CLIENT, DEVICE, space, 0x90f1], &[0; 48]));
    assert_eq!(statuses, [0, 0x51, 0]);
}
