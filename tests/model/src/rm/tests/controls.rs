// SPDX-License-Identifier: GPL-2.0

use super::*;
use crate::{
    rm::{controls::TABLE, equipment::Feature},
    Chip,
};

#[test]
fn sizes_and_targets_are_exact() {
    let mut host = Host::new("gb100");
    for &(id, size, ..) in TABLE {
        assert_eq!(host.control(id, &vec![0; size + 1]).0, 0x3a);
        host.complained(&format!("must be {size}"));
        assert_eq!(host.control_on(CLIENT, CLIENT, id, &vec![0; size]).0, 0x56);
        host.complained("sent to a Client");
    }
    assert_eq!(host.control(0x2080_0122, &[0; 48]).0, 0x56);
    let arrived = host.rm.report().controls;
    assert_eq!(arrived.len(), TABLE.len() + 1);
    assert_eq!(arrived[&0x2080_3601].calls, 2);
    assert_eq!(arrived[&0x2080_0122].last_client, CLIENT);
}

#[test]
fn no_parameters_cause_a_panic() {
    let mut noise = 1u32;
    let others = Chip::OTHER_BOARDS.map(|(name, _)| name);
    for board in Chip::ALL.map(Chip::name).into_iter().chain(others) {
        let mut host = Host::new(board);
        for &(id, size, feature, _) in TABLE {
            let fitted = host.rm.state.board.has(feature);
            for keep in [0, 0x3, 0x3f, u32::MAX] {
                let mut params = vec![0; size];
                for word in params.chunks_exact_mut(4).take(400) {
                    noise = noise.wrapping_mul(1_664_525).wrapping_add(1_013_904_223);
                    word.copy_from_slice(&(noise.rotate_left(9) & keep).to_le_bytes());
                }
                if feature == Feature::Nvlink && fitted {
                    host.boot();
                    host.synchronise();
                }
                assert_eq!(host.control(id, &params).1.len(), size);
                assert!(host.rm.take_complaints().is_empty() || keep != 0 || !fitted);
            }
        }
    }
}

#[test]
fn an_ecc_setting_lasts_and_goes_live_at_a_reset() {
    let stored_and_live = |host: &mut Host| {
        let stored = host.ask(0x2080_0133, 8, &[])[0];
        (stored, host.ask(0x2080_012f, 1464, &[])[80])
    };
    let mut host = Host::new("ga100");
    assert_eq!(stored_and_live(&mut host), (1, 1));
    host.ask(0x2080_0134, 4, &[0]);
    host.rm.unload();
    host.boot();
    assert_eq!(stored_and_live(&mut host), (0, 1));
    host.rm.reset();
    host.boot();
    assert_eq!(stored_and_live(&mut host), (0, 0));
}

#[test]
fn counters_clear() {
    let mut host = Host::new("ga100");
    host.inject("link-errors");
    // Two of the link's error counters; clearing the first; both again.
    let list = host.ask(
        0x2080_1823,
        420,
        &[5, 0x24, 0, 0x1c, 0, 0x28, 0, 0x24, 0, 0x1c],
    );
    assert_eq!([8, 16, 32, 40].map(|at| word(&list, at)), [7, 4, 0, 4]);

    host.ask(0x2080_1814, 4, &[0b01]);
    assert_eq!(host.ask(0x2080_1813, 76, &[0b11])[14..18], [0, 0, 2, 0]);

    host.ask(0x2080_3005, 16, &[1, 0, 0b01]);
    let links = host.ask(0x2080_3004, 16_912, &[1, 0, 0b11]);
    assert_eq!([24, 288].map(|at| word(&links, at)), [0, 2000]);

    let dram_errors = |host: &mut Host| {
        let volatile = host.ask(0x2080_3401, 40, &[])[24];
        (volatile, host.ask(0x2080_3400, 96, &[])[32])
    };
    assert_eq!(dram_errors(&mut host), (3, 42));
    host.ask(0x2080_0136, 8, &[1]);
    assert_eq!(dram_errors(&mut host), (0, 42));
    host.ask(0x2080_0136, 8, &[2]);
    assert_eq!(dram_errors(&mut host), (0, 0));
}

#[test]
fn what_the_kernel_must_stop_is_a_complaint() {
    let mut host = Host::new("ga100");
    for (id, size, at, value, text) in [
        (0x2080_1303, 460, 0, 58, "exceeds the 57"),
        (0x2080_0810, 124, 0, 16, "exceeds the 15"),
        (0x2080_1823, 420, 0, 53, "exceeds the 52"),
        (0x2080_0134, 4, 0, 2, "stored on the board"),
        (0x2080_012f, 1464, 1460, 1, "grRouteInfo"),
        (0x2080_3602, 88, 0, 1, "gfid"),
        (0x2080_4003, 334_344, 4, 65, "exceeds the 64"),
    ] {
        let mut params = vec![0; size];
        params[at] = value;
        assert_eq!(host.control(id, &params).0, 0x1f);
        host.complained(text);
    }
}

#[test]
fn an_upload_is_checked_hashed_and_echoed() {
    let mut host = Host::new("ga100");
    host.ask(0x2080_4003, 334_344, &[]);
    // From sha256sum.
    assert_eq!(
        host.rm.report().uploads,
        ["8ec6855807595cfe8e3d5a3da9d75a9c0f7b6cb5639fb98481af652ddd66c76b"]
    );

    let mut params = words(334_344, &[0, 1]);
    params[8 + 5224..].fill(b'x');
    assert!(host.control(0x2080_4003, &params) == (0, params.clone()));
    params[4] = 2;
    assert_eq!(host.control(0x2080_4003, &params).0, 0x1f);
    host.complained("type 1: vgpuName has no terminator");
}

#[test]
fn the_firmware_holds_64_vgpu_types() {
    let upload = |host: &mut Host, discard, count| {
        let params = words(334_344, &[discard, count]);
        host.control(0x2080_4003, &params).0
    };
    let mut host = Host::new("l40s");
    assert_eq!([40, 24, 1].map(|n| upload(&mut host, 0, n)), [0, 0, 0x1f]);
    host.complained("65 vGPU types");
    assert_eq!(upload(&mut host, 1, 63), 0);
    assert_eq!([2, 1].map(|n| upload(&mut host, 0, n)), [0x1f, 0]);
    host.complained("65 vGPU types");
    host.rm.unload();
    host.boot();
    assert_eq!(upload(&mut host, 0, 64), 0);
}

#[test]
fn the_load_history_holds_secrets() {
    let reply = Host::new("ga102").ask(0x2080_2096, 55_888, &[2]);
    let last_engine = &reply[55_888 - 128..];
    assert_eq!(word(last_engine, 8), 4242);
    assert_eq!(word(last_engine, 124), 0xffff_8881);
}

#[test]
fn l2_is_written_back_only_as_nvidias_driver_asks() {
    let mut host = Host::new("ga102");
    for (client, subdevice, flags, status, text) in [
        (CLIENT, SUBDEVICE, 0x31, 0x23, "only the internal client"),
        (INTERNAL_CLIENT, INTERNAL_SUBDEVICE, 0x01, 0x1f, "are 0x1,"),
        (INTERNAL_CLIENT, INTERNAL_SUBDEVICE, 0x11, 0x1f, "are 0x11,"),
    ] {
        let reply = host.control_on(client, subdevice, 0x2080_0a6c, &words(4, &[flags]));
        assert_eq!((reply.0, host.rm.memory_system().evicted), (status, false));
        host.complained(text);
    }
}
