// SPDX-License-Identifier: GPL-2.0

//! Builds crash reports in the firmware's CrashCat format, which NVIDIA's `nv-crashcat.h` defines.

/// The signature, with version 1, that starts each packet. It also starts the wayfinder, which is
/// the set of registers that tell the driver where the reports are.
pub(crate) const MARK: u32 = 0x1_dead;

pub(crate) const TASK: u32 = 3;
pub(crate) const UNCONTAINED: u32 = 15;

const MACHINE_MODE: u64 = 1;
const USER_MODE: u64 = 3;
const PC: u64 = 0x13b_d4a8;
const STACK: [u64; 4] = [PC, 0x13b_c210, 0x101_f5c4, 0x100_0a3c];
const LOAD_ACCESS_FAULT: u64 = 5;

/// Returns whether a crash with this containment level stops the firmware's resource manager.
pub(crate) fn is_fatal(containment: u32) -> bool {
    matches!(containment, 1 | 4 | UNCONTAINED)
}

fn packet(kind: u64, meta: u64, payload: &[u64]) -> Vec<u64> {
    let size = payload.len() as u64 - 1;
    [
        &[meta << 40 | kind << 32 | size << 22 | u64::from(MARK)],
        payload,
    ]
    .concat()
}

/// Builds the report of a load fault in task 2. On LIBOS 2, a fatal crash is reported as a panic of
/// the firmware's kernel instead.
pub(crate) fn report(is_libos2: bool, containment: u32, seconds: u32) -> Vec<u8> {
    let (implementer, version) = match is_libos2 {
        true => (b"LIBOS2.0", 0x20),
        false => (b"LIBOS3.1", 0x31),
    };
    // The reports of LIBOS 2 have no field for the containment level.
    let (mode, cause, data) = match (is_libos2, is_fatal(containment)) {
        (true, true) => (MACHINE_MODE, 1 << 32 | 2, 0),
        (true, false) => (USER_MODE, 0, LOAD_ACCESS_FAULT),
        _ => (
            USER_MODE,
            u64::from(containment & 15) << 4,
            LOAD_ACCESS_FAULT,
        ),
    };
    let id = |task: u64, mode: u64| task << 24 | mode << 16 | 2;
    let head = [
        u64::from_be_bytes(*implementer),
        id(0xff, MACHINE_MODE),
        u64::from(seconds) << 32 | version << 24 | 1234,
        id(2, mode),
        cause,
        PC,
        data,
    ];
    let csrs = [0x1e00_0000, 0x220, 0, PC, 0x10, LOAD_ACCESS_FAULT, 0];
    let gprs: Vec<_> = (1..32).map(|index| 0x1000 + index).collect();
    let packets = [
        packet(0, 0, &head),
        packet(1, MACHINE_MODE, &csrs),
        packet(2, mode, &gprs),
        packet(3, mode, &STACK),
        packet(4, 1, &[0x40 << 32, 0x44 << 32]),
    ];
    let quads = packets.concat().into_iter();
    quads.flat_map(u64::to_le_bytes).collect()
}
